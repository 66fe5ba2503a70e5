"""One reader for each mesh format, and what they share. `formats.read_mesh` is the way in."""
