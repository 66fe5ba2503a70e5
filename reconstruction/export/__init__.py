"""Pictures and volumes for people and for other programs."""
