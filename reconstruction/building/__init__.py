"""The steps of a build: its plan, the rules for readings, the weights, and the reduction."""
