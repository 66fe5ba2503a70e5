"""The formats of CT and label volumes."""
