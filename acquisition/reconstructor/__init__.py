"""The daemon that turns tallies into images."""
