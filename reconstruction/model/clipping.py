"""Find saturated pixels: at a known level, or from the plateau that they leave in a frame.

Each frame is judged alone, so that the order and the batches in which they come do not matter.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats, Ints

# The top counts of most cameras, also where they are shifted to fill 16 bits.
_FULL_SCALES = (255, 1023, 4095, 16383, 65472, 65520, 65532)
_SPARSE = 0.04  # pixels to a count, below which three are hardly ever equal by chance
_ROWS = 32  # that are searched for the levels below a plateau


def saturated_pixels(images: NDArray[Any], ceiling: float, *, plateaus: bool) -> Ints:
    """The flat indices of the saturated pixels in `images` (n, rows, columns).

    Whatever reaches `ceiling` is saturated, and with `plateaus` so is a frame's flat top.
    """
    peaks = np.fmax.reduce(images, axis=2)
    levels = _levels(images, peaks, ceiling) if plateaus else np.full(len(images), ceiling, float)
    frames, rows = np.nonzero(peaks >= levels[:, None])
    least = levels[frames, None]
    if images.dtype.kind != "f":
        # This spares the conversion of every count to a float.
        least = np.ceil(least).astype(images.dtype)
    _, height, width = images.shape
    lines, columns = np.divmod(np.flatnonzero(images[frames, rows] >= least), width)
    return np.asarray((frames * height + rows)[lines] * width + columns)


def _levels(images: NDArray[Any], peaks: NDArray[Any], ceiling: float) -> Floats:
    """The least saturated value in each image, or else infinity. `peaks` are those of its rows."""
    tops = np.fmax.reduce(peaks, axis=1)
    levels = np.where(tops == 65535, 65535, np.inf)
    levels[tops >= np.float64(ceiling)] = ceiling
    doubtful = levels == np.inf
    if len(images) > 1:
        # Of many small frames, this rules out most at once.
        doubtful &= np.count_nonzero(images.reshape(len(images), -1) == tops[:, None], axis=1) > 2
    for number in np.flatnonzero(doubtful):
        rows = np.flatnonzero(peaks[number] == tops[number])
        if _is_plateau(images[number], tops[number].item(), rows):
            levels[number] = tops[number]
    return levels


def _is_plateau(image: NDArray[Any], top: float, rows: Ints) -> bool:
    """Clipping heaps at a frame's `top`, which these `rows` reach, all that lay above it."""
    sample = image[rows[:: 1 + len(rows) // _ROWS]]
    heap = np.count_nonzero(sample == top)
    if top in _FULL_SCALES:
        return bool(heap > 2)
    if heap < 3:
        return False
    levels, counts = np.unique(sample[sample < top], return_counts=True)
    if len(levels) < 8:
        # A flat frame has no slope that leads up to its top.
        return False
    near = np.flatnonzero(levels > 0.75 * top + 0.25 * levels[0])[-16:]
    usual = counts[near].max(initial=1)
    foot = levels[near].min(initial=top)
    few = _SPARSE * (top - foot)
    if len(near) < few and np.count_nonzero(image >= foot) - heap < few:
        return bool(heap > 2 * usual)
    # Each row holds the top once because it was chosen for that, and noise adds some by chance.
    return bool(heap - len(sample) >= 3 * usual)
