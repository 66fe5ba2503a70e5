"""Frames that stay in their files until they are needed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Stack:
    """A matrix of pixels × sources, of which `[:, sources]` reads only those frames."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    read: Callable[[int], NDArray[Any]]

    def __getitem__(self, key: tuple[slice, int | slice]) -> NDArray[Any]:
        pixels, columns = key
        sources = range(self.shape[1])[columns]
        if isinstance(sources, int):
            return self.read(sources).ravel()[pixels]
        frames = np.empty((len(sources), self.shape[0]), self.dtype)
        for row, source in enumerate(sources):
            frames[row] = self.read(source).ravel()
        return frames.T[pixels]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[:, :], dtype)


Readings = NDArray[Any] | Stack
