"""How a camera's pixels are grouped into the detectors that are fitted."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats


@dataclass(frozen=True)
class Binning:
    """`frame` and a bin's `size` are (rows, columns) of pixels. The last bins may be smaller."""

    frame: tuple[int, int]
    size: tuple[int, int] = (1, 1)

    @property
    def trivial(self) -> bool:
        return self.size == (1, 1)

    @property
    def pixels(self) -> int:
        return self.frame[0] * self.frame[1]

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of bins."""
        return -(-self.frame[0] // self.size[0]), -(-self.frame[1] // self.size[1])

    @cached_property
    def counts(self) -> Floats:
        """The number of pixels in each bin."""
        return self.sums(np.ones((1, self.pixels))).ravel()

    def sums(self, frames: NDArray[Any]) -> Floats:
        """(n, pixels) to (n, bins)."""
        images = frames.reshape(len(frames), *self.frame)
        height, width = self.size
        # Adding whole rows first leaves the slow sum along a row only a fraction of the data.
        wide_enough = np.min_scalar_type(height) if frames.dtype == bool else np.dtype(float)
        strips = images[:, ::height].astype(wide_enough)
        for offset in range(1, height):
            rows = images[:, offset::height]
            strips[:, : rows.shape[1]] += rows
        starts = np.arange(0, self.frame[1], width)
        binned = np.add.reduceat(strips, starts, axis=2, dtype=float)
        return binned.reshape(len(frames), -1)

    def means(self, frames: NDArray[Any]) -> Floats:
        return self.sums(frames) / self.counts
