"""Our own HDF5 files: models, scans and results."""
