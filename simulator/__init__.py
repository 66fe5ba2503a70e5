"""A simulated scanner, and replay of recorded scans. See docs/python.md."""

from simulator.scanner import SimulatedScanner

__all__ = ["SimulatedScanner"]
