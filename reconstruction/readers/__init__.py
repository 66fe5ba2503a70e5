"""Other programs' files: meshes, volumes, tables and readings."""
