"""The daemon that folds frames into tallies."""
