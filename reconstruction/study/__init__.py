"""Many scans at once: their measures, their exports, and batches of them."""
