"""What a model expects of a scan, and how an array of another layout is brought to that."""

import warnings
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.core.shapes import (
    Shape,
    check_shape,
    fits_frame,
    shape_text,
    source_axis,
    stack_as_matrix,
)
from reconstruction.readers.links import Pairs


@dataclass(frozen=True)
class FrameOptions:
    """What a user says about a scan's frames, in place of their metadata.

    A channel is a name, or a number from 1. An exposure is in ms, or a file with one for each
    source.
    """

    channel: str | None = None
    excitation_channel: str | None = None
    exposure: float | Path | None = None
    excitation_exposure: float | Path | None = None


@dataclass(frozen=True)
class Expected:
    """The form that readings must have: detectors × sources, and a camera's rows × columns.

    `pairs` are the linked pairs, which are known to be in the order of their file if `ordered`.
    `excitation` is set for a file that is given for its excitation readings. `beams` are the
    sources' places along the stage's axes.
    """

    shape: Shape
    frame: Shape | None = None
    pairs: Pairs | None = None
    ordered: bool = False
    excitation: bool = False
    options: FrameOptions = FrameOptions()
    beams: Floats | None = None

    def is_matrix(self, found: tuple[int, ...]) -> bool:
        """Whether an array could be the matrix or its stack of frames, perhaps turned."""
        if len(found) == 3 and prod(found) == prod(self.shape):
            return self.shape[1] in (found[0], found[2])
        return found in (self.shape, self.shape[::-1])

    def is_vector(self, found: tuple[int, ...]) -> bool:
        size = prod(found)
        return len(found) < 3 and size in found and (size == prod(self.shape) or self._listed(size))

    def _listed(self, size: int) -> bool:
        return self.pairs is not None and size in (len(self.pairs), self.pairs.active.sum())

    def check(self, found: tuple[int, ...], name: str) -> None:
        """Refuse an array by its shape, and name the layout that it seems to have."""
        if found == self.shape or self.is_vector(found) or self._is_one_frame(found):
            return
        if len(found) == 3:
            source_axis(found, self.shape, self.frame, name)
            return
        start = f"{name}: the shape is {shape_text(found)}"
        if len(found) in (1, 2) and prod(found) in found and found != self.shape[::-1]:
            linked = f", or its {self.pairs.active.sum()} linked ones" if self.pairs else ""
            raise FluostreamError(
                f"{start}, a vector, but the model has {self.shape[0]} detectors × "
                f"{self.shape[1]} sources. A vector must list all {prod(self.shape)} pairs{linked}."
            )
        if self.frame and found in (self.frame, self.frame[::-1]):
            raise FluostreamError(
                f"{start}, a single frame. Give one for each of the {self.shape[1]} sources."
            )
        check_shape(found, self.shape, name)

    def _is_one_frame(self, found: tuple[int, ...]) -> bool:
        return (
            self.shape[1] == 1 and len(found) == 2 and fits_frame(found, self.shape[0], self.frame)
        )

    def matrix(self, values: NDArray[Any], name: str, *, matlab: bool = False) -> NDArray[Any]:
        """Detectors × sources, as a view where that can be."""
        self.check(values.shape, name)
        if values.shape == self.shape:
            return values
        if values.ndim == 3:
            axis = source_axis(values.shape, self.shape, self.frame, name, matlab=matlab)
            return stack_as_matrix(np.moveaxis(values, axis, 0))
        listed = self._listed(values.size) and self.is_vector(values.shape)
        # MATLAB's own order, that of M(:), is source by source.
        certain = self.ordered if listed else matlab or 1 in self.shape
        if not certain:
            warnings.warn(
                f"{name} is a vector, and is read source by source: the detectors of the first "
                "source in ascending order, then those of the second. A matrix would leave no "
                "doubt.",
                stacklevel=2,
            )
        if listed and self.pairs is not None:
            return self.pairs.matrix(values, self.shape)
        return values.reshape(self.shape[::-1]).T
