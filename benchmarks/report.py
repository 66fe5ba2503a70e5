"""Timing, memory and tables."""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np


def table(title, headings, rows):
    """Print Markdown."""
    print(f"\n{title}\n")
    for row in (headings, ["---"] * len(headings), *rows):
        print("|", " | ".join(map(number, row)), "|", flush=True)


def number(value, digits=3):
    if value is None or isinstance(value, str):
        return value or "–"
    return f"{value:,.0f}" if abs(value) >= 100 or value == int(value) else f"{value:.{digits}g}"


def timed(work, *arguments):
    """Returns the seconds taken and the result."""
    start = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - start, result


def median_seconds(work, repeats=15):
    return float(np.median([timed(work)[0] for _ in range(repeats)]))


def isolated(work, *arguments):
    """Run in a fresh process. Returns the seconds taken, the peak memory in GB and the result."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measured, work, *arguments).result()


def _measured(work, *arguments):
    seconds, result = timed(work, *arguments)
    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9, result
