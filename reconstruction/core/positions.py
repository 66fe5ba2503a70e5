"""Which source a frame belongs to, from where the stage or the galvanometer stood.

A stage has its own origin and unit, so only the layout of its positions counts. Its x and y grow
with the two axes along which the beams are spread, in their order.
"""

import warnings

import numpy as np

from reconstruction.core.arrays import Floats, Ints
from reconstruction.core.errors import FluostreamError

# An axis that spans less than this share of the longest one holds nothing but jitter.
_FLAT = 0.01
# How far a position may lie from its beam, as a share of the distance to the next nearest.
_NEAR = 0.3


def match_positions(stage: Floats, beams: Floats | None = None) -> Ints:
    """The beam at each of the positions (n, 2), which visit every beam, in any order.

    `beams` (m, 2 or 3) are the sources as configured. Without them the positions must form a
    grid, which is numbered by rising y and, fastest, by rising x.
    """
    if not np.isfinite(stage).all():
        raise FluostreamError("A frame has no stage position, so its source is not known.")
    found = _spread(stage)
    wanted = _grid(found) if beams is None else _spread(beams)
    if len(wanted) == 1 and not found.size:
        return np.zeros(len(stage), int)
    if found.shape[1] == wanted.shape[1] > 0:
        distances = np.linalg.norm(_in_unit_box(found)[:, None] - _in_unit_box(wanted), axis=2)
        nearest, second = np.sort(distances, axis=1)[:, :2].T
        numbers: Ints = distances.argmin(axis=1)
        if (nearest < _NEAR * second).all() and len(set(numbers)) == len(wanted):
            _check_proportions(found, wanted)
            return numbers
    expected = "a whole grid" if beams is None else f"the {len(beams)} sources ({_layout(wanted)})"
    raise FluostreamError(
        f"The stage's positions ({_layout(found)}) are not laid out like {expected}. Visit every "
        "source, with x and y growing along the axes of [sources]."
    )


def _spread(points: Floats) -> Floats:
    """The coordinates along which the points are spread, two at most."""
    extents = np.ptp(points, axis=0)
    longest = np.sort(np.argsort(-extents, kind="stable")[:2])
    return points[:, longest[extents[longest] > _FLAT * extents.max()]]


def _in_unit_box(points: Floats) -> Floats:
    return np.asarray((points - points.min(axis=0)) / np.ptp(points, axis=0))


def _levels(values: Floats) -> Floats:
    """The distinct values, rising, with those merged that differ only by jitter."""
    values = np.sort(values)
    gaps = np.diff(values)
    groups = np.split(values, 1 + np.flatnonzero(gaps > 0.2 * gaps.max()))
    return np.array([group.mean() for group in groups])


def _grid(points: Floats) -> Floats:
    """Every combination of the points' levels, with the first axis fastest."""
    if not points.size:
        return points[:1]
    return np.column_stack([axis.ravel() for axis in np.meshgrid(*map(_levels, points.T))])


def _layout(points: Floats) -> str:
    return " × ".join(str(len(_levels(axis))) for axis in points.T) or "all in one place"


def _check_proportions(found: Floats, wanted: Floats) -> None:
    scales = np.ptp(found, axis=0) / np.ptp(wanted, axis=0)
    if scales.max() > 1.1 * scales.min():
        warnings.warn(
            f"The stage's positions are {scales[0] / scales[1]:.2g} times as wide for their height "
            "as the sources are. Are x and y exchanged, or is the grid's step the camera's field?",
            stacklevel=3,
        )
