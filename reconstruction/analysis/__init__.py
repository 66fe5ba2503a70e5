"""Numbers from images: regions, curves and scores."""
