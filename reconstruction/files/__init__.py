"""Reading and writing: our own formats and those of other tools."""
