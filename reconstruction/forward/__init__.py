"""The full finite element model: optics, optodes, assembly and sparse solves."""
