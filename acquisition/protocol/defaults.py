"""Defaults that the command line shows without importing the stream."""

PORT = 5570
LOOPBACK = "127.0.0.1"
WINDOW_BYTES = 256 << 20
TIMEOUT_SECONDS = 60.0
STALL_SECONDS = 30.0
BATCH_FRAMES = 128
