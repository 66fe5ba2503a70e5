"""Find the level at which a camera saturates, from the plateau that it leaves in a frame.

Each frame is judged alone, so that the order and the batches in which they come do not matter.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats

# The top counts of most cameras, also where they are shifted to fill 16 bits.
_FULL_SCALES = (255, 1023, 4095, 16383, 65472, 65520, 65532)
_SPARSE = 0.04  # pixels to a count, below which three are hardly ever equal by chance
_ROWS = 32  # that are searched for the levels below a plateau


def clipping_levels(images: NDArray[Any], ceiling: float) -> Floats:
    """The least saturated value in each of `images` (n, rows, columns), or else infinity.

    Whatever reaches `ceiling` is saturated in any case.
    """
    flat = images.reshape(len(images), -1)
    tops = np.fmax.reduce(flat, axis=1)
    levels = np.where(tops == 65535, 65535, np.inf)
    levels[tops >= np.float64(ceiling)] = ceiling
    doubtful = levels == np.inf
    if len(images) > 1:
        # Of many small frames, this rules out most at once.
        doubtful &= np.count_nonzero(flat == tops[:, None], axis=1) > 2
    for number in np.flatnonzero(doubtful):
        if _is_plateau(images[number], tops[number].item()):
            levels[number] = tops[number]
    return levels


def _is_plateau(image: NDArray[Any], top: float) -> bool:
    """Clipping heaps at a frame's `top` all that lay above it."""
    rows = np.flatnonzero(np.fmax.reduce(image, axis=1) == top)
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
