"""How a camera's pixels are grouped into the detectors that are fitted."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats, Ints


@dataclass(frozen=True)
class Binning:
    """A grid of bins over a frame. The last ones may be smaller.

    `frame` and a bin's `size` are (rows, columns) of pixels.
    """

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
        return self.sums(np.ones((1, self.pixels), bool)).ravel()

    def sums(self, frames: NDArray[Any]) -> Floats:
        """(n, pixels) to (n, bins)."""
        images = frames.reshape(len(frames), *self.frame)
        (rows, columns), (height, width) = self.frame, self.size
        # Adding whole rows first leaves only a fraction of the data to be turned into floats.
        counts = frames.dtype.kind in "bu" and frames.itemsize <= 2 and height <= 2**16
        exact = np.uint32 if counts else np.float64
        whole = rows // height
        tall = images[:, : whole * height].reshape(len(frames), whole, height, columns)
        strips = np.zeros((len(frames), self.shape[0], self.shape[1] * width))
        strips[:, :whole, :columns] = np.einsum("nbrc->nbc", tall, dtype=exact, casting="unsafe")
        if rest := rows % height:
            strips[:, whole, :columns] = images[:, -rest:].sum(axis=1, dtype=exact)
        return (strips.reshape(-1, width) @ np.ones(width)).reshape(len(frames), -1)

    def bins_of(self, pixels: Ints) -> Ints:
        """For pixels that are numbered through several frames, their bins numbered likewise."""
        frames, rest = np.divmod(pixels, self.pixels)
        rows, columns = np.divmod(rest, self.frame[1])
        height, width = self.shape
        return np.asarray(
            (frames * height + rows // self.size[0]) * width + columns // self.size[1]
        )

    def means(self, frames: NDArray[Any]) -> Floats:
        return self.sums(frames) / self.counts
