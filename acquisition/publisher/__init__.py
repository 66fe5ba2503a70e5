"""The scanner's side of the stream."""
