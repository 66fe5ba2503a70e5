"""Models, results, and the one place where raw readings are cleaned and compressed."""
