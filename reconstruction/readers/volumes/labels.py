"""From stored values to labels, if they are a segmentation."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Ints, blocks
from reconstruction.core.errors import FluostreamError
from reconstruction.readers.volumes.voxels import Voxels

# Labels that were stored in single precision are this close to whole.
_ROUNDING = 0.01
# Grey values are many and change from voxel to voxel. Labels may do one, but not both.
_MANY_LABELS, _RESTLESS = 24, 0.4
_REMEDY = (
    'For a CT, give [mesh] threshold = "auto". Or segment it first, into 0 for air and a whole '
    "number for each tissue."
)


def labels_of(voxels: Voxels, path: Path) -> Ints:
    stored, slope, intercept = voxels.stored, voxels.slope, voxels.intercept
    if (slope, intercept) == (1, 0):
        return _labels(stored, _ROUNDING, path)
    whole = stored.dtype.kind in "iu"
    # A writer that spreads labels over the range of its type moves each by up to half a step.
    tolerance = max(_ROUNDING, 0.51 * abs(slope)) if whole and abs(slope) < 0.5 else _ROUNDING
    # Programs also copy the slope and intercept of the CT into the header of its labels.
    small = whole and stored.min() >= 0 and stored.max() < 255
    if small and (intercept < 0 or abs(slope) * stored.max() < 0.5):
        return _labels(stored, _ROUNDING, path)
    try:
        return _labels(stored * np.float32(slope) + np.float32(intercept), tolerance, path)
    except FluostreamError:
        if not small:
            raise
    return _labels(stored, _ROUNDING, path)


def _labels(values: NDArray[Any], tolerance: float, path: Path) -> Ints:
    low, high = float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None))
    # One negative value all around positive labels, such as -1, is air.
    if low < -tolerance and values[0, 0, 0] == low and high < 256:
        tissue = values != low
        if not (tissue & (values < 1 - tolerance)).any():
            values, low = values * tissue, 0
    if low < -tolerance or high >= 2**31:
        raise FluostreamError(
            f"{path} has values from {low:g} to {high:g}, which look like grey values and not "
            f"like labels. {_REMEDY}"
        )
    if not high > tolerance:
        raise FluostreamError(f"{path} holds only air (0). Is it the right file?")
    narrowest = np.min_scalar_type(round(high))
    if values.dtype.kind == "f":
        values = _whole(values, tolerance, narrowest, path)
    labels = values.astype(narrowest, copy=False)
    _refuse_grey_values(labels, path)
    return labels


def _whole(values: NDArray[Any], tolerance: float, dtype: np.dtype[Any], path: Path) -> Ints:
    if values.flags.f_contiguous and not values.flags.c_contiguous:
        return _whole(values.T, tolerance, dtype, path).T
    labels = np.empty(values.shape, dtype)
    for rows in blocks(len(values), 2**22 // values[0].size):
        # Resampling leaves NaN outside the scanned field.
        slab = np.nan_to_num(values[rows])
        whole = np.rint(slab)
        if len(between := slab[np.abs(slab - whole) > tolerance]):
            raise FluostreamError(
                f"{path} has values such as {between[0]:g}, and labels are whole numbers. If they "
                "were resampled, do it by nearest neighbour. For grey values or probabilities, "
                'give [mesh] threshold, as a number or "auto".'
            )
        labels[rows] = whole
    return labels


def _refuse_grey_values(labels: Ints, path: Path) -> None:
    sample = labels[:, :: -(-labels.shape[1] // 64), :: -(-labels.shape[2] // 64)]
    before, after = sample[:-1], sample[1:]
    within = (before != 0) & (after != 0)
    distinct = len(np.unique(before[within]))
    if distinct > _MANY_LABELS and (before != after)[within].mean() > _RESTLESS:
        raise FluostreamError(
            f"{path} has {distinct:,} or more different values that change from voxel to voxel, "
            f"so it is a grey-value image. {_REMEDY}"
        )
