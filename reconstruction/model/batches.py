"""A whole scan's raw frames, a few at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from reconstruction.core.arrays import Ints, blocks
from reconstruction.core.shapes import check_frame, check_shape, checked_matrix
from reconstruction.core.stack import Readings, Stack
from reconstruction.model.cleaning import as_float
from reconstruction.model.preprocessing import Preprocessing


def checked_readings(rules: Preprocessing, readings: ArrayLike, name: str) -> Readings:
    """`readings` as a real matrix of pixels × sources. An array of frames becomes one."""
    if isinstance(readings, Stack):
        check_shape(readings.shape, rules.shape, name)
        return readings
    array = readings if isinstance(readings, np.ma.MaskedArray) else np.asarray(readings)
    pixels, sources = rules.shape
    if array.ndim == 3 and len(array) == sources:
        check_frame(array.shape[1:], pixels, rules.frame_shape, name)
        array = array.reshape(sources, pixels).T
    return checked_matrix(array, rules.shape, name)


def batches(
    rules: Preprocessing, readings: ArrayLike, excitation: ArrayLike | None
) -> Iterator[tuple[Ints, NDArray[Any], NDArray[Any] | None]]:
    """Sources with their frames (n, pixels) of both channels."""
    emission = checked_readings(rules, readings, "The readings")
    other = None
    if excitation is not None:
        other = checked_readings(rules, excitation, "The excitation readings")
    pixels, count = rules.shape
    for columns in blocks(count, 2**19 // pixels):
        light = None if other is None else _frames(other[:, columns])
        yield np.arange(count)[columns], _frames(emission[:, columns]), light


def _frames(columns: NDArray[Any]) -> NDArray[Any]:
    if not np.ma.is_masked(columns):
        return np.ascontiguousarray(columns.T)
    frames = np.empty(columns.shape[::-1])
    as_float(columns.T, frames)
    return frames
