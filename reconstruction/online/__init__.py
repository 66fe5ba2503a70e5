"""From readings to an image: compression, the reduced fit and the choice of alpha."""
