"""A camera's unsigned counts that a program has stored as signed 16-bit numbers."""

import warnings
from pathlib import Path

import numpy as np

from reconstruction.core.stack import Readings, Stack

OFFSET = np.uint16(32768)


def unsigned_counts(readings: Readings, path: Path | str) -> Readings:
    """`readings`, pixels × frames, as uint16 if they go further below zero than noise does."""
    if (readings.dtype.kind, readings.dtype.itemsize) != ("i", 2):
        return readings
    pixels, count = readings.shape
    edges = [-32768, -28672, -4096, -256, -1, 0]
    histograms = [np.histogram(readings[:, frame], edges)[0] for frame in range(count)]
    lowest, low, _, noise, _ = np.sum(histograms, axis=0)
    if lowest + low <= noise:
        return readings
    # A shift takes the dark pixels, which are most, to the bottom. A wrap takes only the brightest.
    shifted = lowest > 0 and 2 * (lowest + low) > pixels * count
    reading = "32768 is added to each" if shifted else "the negative ones are taken to exceed 32767"
    warnings.warn(
        f"{path} holds signed 16-bit counts that go far below zero, so {reading}. Save them as "
        "unsigned.",
        stacklevel=2,
    )
    offset = OFFSET if shifted else np.uint16(0)
    return Stack((pixels, count), np.dtype("u2"), lambda n: readings[:, n].astype("u2") + offset)
