"""Timing, memory and tables."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from benchmarks.fresh import peak_gb
from benchmarks.fresh import timed as timed


def table(title, headings, rows):
    """Print Markdown."""
    print(f"\n{title}\n")
    for row in (headings, ["---"] * len(headings), *rows):
        print("|", " | ".join(map(number, row)), "|", flush=True)


def number(value, digits=3):
    if value is None or isinstance(value, str):
        return value or "–"
    return f"{value:,.0f}" if abs(value) >= 100 or value == int(value) else f"{value:.{digits}g}"


def median_seconds(work, repeats=15):
    return float(np.median([timed(work)[0] for _ in range(repeats)]))


def isolated(work, *arguments):
    """Run in a fresh process. Returns the seconds taken, the peak memory in GB and the result."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measured, work, *arguments).result()


def _measured(work, *arguments):
    seconds, result = timed(work, *arguments)
    return seconds, peak_gb(), result
