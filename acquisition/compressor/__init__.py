"""The daemon that folds frames into compressed scans."""
