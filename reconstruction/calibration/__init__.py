"""Fit absorption to the excitation readings, or say why nothing fits them."""
