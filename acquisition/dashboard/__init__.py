"""The terminal dashboard: what it knows, and how it draws that."""
