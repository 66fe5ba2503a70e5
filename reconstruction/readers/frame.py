"""One frame of a camera, before its pixels are read."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Frame:
    """A picture in a file, with what the camera's program noted about it.

    `channel` is a name, or a number from 1. `series` names a run of frames that may or may not be
    a channel. `position` is the stage's (x, y).
    """

    file: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[], NDArray[Any]]
    channel: str = ""
    series: str = ""
    exposure_ms: float | None = None
    position: tuple[float, float] | None = None


def frames_in_memory(file: Path, stack: NDArray[Any]) -> list[Frame]:
    stack = stack.astype(stack.dtype.newbyteorder("="), copy=False)
    return [Frame(file, pixels.shape, pixels.dtype, pixels.view) for pixels in stack]
