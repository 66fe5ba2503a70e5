"""Masks of bodies that are known by a closed surface, or by an outline between two plates."""

import numpy as np
from scipy import ndimage

from reconstruction.core.arrays import Bools, Floats, blocks
from reconstruction.geometry.sampling import box_points
from reconstruction.geometry.volume import LabelVolume, upright_affine

# Moves the rays off the round coordinates at which a surface may have edges.
_ASIDE = 1e-6 * np.sqrt([2, 3])


def enclosed(triangles: Floats, step: float) -> tuple[LabelVolume, float]:
    """The voxels inside the triangles (n, 3, 3), and the share of them that is in doubt.

    Rays along each axis count their crossings, and vote. So a small hole does no harm, and nor
    does the order of a triangle's corners.
    """
    low, high = triangles.min(axis=(0, 1)), triangles.max(axis=(0, 1))
    shape = np.maximum(np.rint((high - low) / step), 1).astype(int)
    affine = upright_affine((high - low) / shape)
    affine[:3, 3] += low
    corners = (triangles - affine[:3, 3]) / affine.diagonal()[:3]
    votes = np.zeros(shape, np.uint8)
    for axis in range(3):
        order = np.roll([0, 1, 2], 2 - axis)
        votes += _odd_crossings(corners[:, :, order], shape[order]).transpose(np.argsort(order))
    doubt = 1 - int(np.count_nonzero(votes == 3)) / max(int(np.count_nonzero(votes)), 1)
    return LabelVolume((votes >= 2).astype(np.uint8), affine), doubt


def _odd_crossings(corners: Floats, shape: Floats) -> Bools:
    """The voxels that lie behind an odd number of triangles, seen along the last axis."""
    crossings = np.zeros((shape[0], shape[1], shape[2] + 1), np.uint8)
    for rows in blocks(len(corners), 4096):
        shadows = corners[rows, :, :2] + _ASIDE
        triangle, ray = box_points(shadows, tuple(shape[:2]))
        a, b = np.moveaxis(shadows[triangle] - ray[:, None], 2, 0)
        # Twice the area that the ray spans with each edge: its barycentric coordinates, unscaled.
        areas = np.roll(a, 1, 1) * np.roll(b, 2, 1) - np.roll(a, 2, 1) * np.roll(b, 1, 1)
        hit = (areas > 0).all(axis=1) | (areas < 0).all(axis=1)
        depths = np.vecdot(areas[hit], corners[rows][triangle[hit], :, 2]) / areas[hit].sum(axis=1)
        np.add.at(crossings, (*ray[hit].T, np.ceil(depths).astype(int).clip(0, shape[2])), 1)
    odd = crossings.cumsum(axis=2, dtype=np.uint8) % 2 == 1
    # A ray that does not come out again has passed through a hole.
    return np.asarray(odd[:, :, :-1] & ~odd[:, :, -1:])


def pressed(outline: Bools, pixel: Floats, gap: float, slices: int) -> Bools:
    """The body between two plates, whose rim bulges out to the outline as a half circle."""
    # Where the picture's edge cuts the body there is no rim, so the outline is not padded.
    inward = ndimage.distance_transform_edt(outline, pixel) - pixel.mean() / 2
    radius = gap / 2
    heights = np.sqrt(radius**2 - (radius - inward.clip(0, radius)) ** 2)
    levels = (np.arange(slices) + 0.5) * gap / slices - radius
    return np.asarray(np.abs(levels) < heights[:, :, None])
