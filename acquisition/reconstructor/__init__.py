"""The daemon that turns compressed scans into images."""
