"""A mouse-like body with organs, drawn from ellipsoids and rods. Lengths are in mm.

It lies on its belly, with its nose towards y = 0, its back towards +z and its spine at x = 18.
"""

from enum import IntEnum

import numpy as np

from reconstruction.core.arrays import Bools, Floats
from reconstruction.geometry.volume import LabelVolume, upright_affine

Point = tuple[float, float, float]
# x, y and z of a grid, as arrays that broadcast against each other.
Axes = tuple[Floats, ...]

_SIZE, _VOXEL = (36.0, 92.0, 22.0), 0.4
_MIDLINE = 18.0
# The parts of the body flow into each other over about this length.
_BLEND = 0.9


class Organ(IntEnum):
    """The label of each of the mouse's tissues."""

    SOFT_TISSUE = 1
    BONE = 2
    BRAIN = 3
    HEART = 4
    LUNGS = 5
    LIVER = 6
    STOMACH = 7
    SPLEEN = 8
    KIDNEYS = 9
    BLADDER = 10


def mouse_volume() -> LabelVolume:
    """The body's labels, as a segmented CT would give them."""
    ticks = [(np.arange(round(side / _VOXEL)) + 0.5) * _VOXEL for side in _SIZE]
    x, y, z = np.meshgrid(*ticks, indexing="ij", sparse=True)
    # Paired parts are drawn once, by their distance from the midline.
    mirrored = (np.abs(x - _MIDLINE), y, z)
    body = _body(mirrored)
    labels = np.where(body < 0, Organ.SOFT_TISSUE, 0).astype(np.uint8)
    for organ, inside in _organs((x - _MIDLINE, y, z), mirrored):
        labels[inside & (body < -0.6)] = organ
    return LabelVolume(labels, upright_affine(np.full(3, _VOXEL)))


def _body(mirrored: Axes) -> Floats:
    """Roughly the distance to the skin, negative inside."""
    parts = [
        _rod(mirrored, (0, 4.5, 7), (0, 13, 9), 1.8, 4.2),  # snout
        _ellipsoid(mirrored, (0, 18, 10), (6.8, 9, 6)),  # head
        _ellipsoid(mirrored, (6.5, 22, 15.5), (2.6, 1.1, 3)),  # ears
        _ellipsoid(mirrored, (0, 39, 10.2), (10, 16, 7.8)),  # chest
        _ellipsoid(mirrored, (0, 60, 10.5), (12.2, 20, 8.4)),  # belly
        _ellipsoid(mirrored, (7.5, 72, 7.5), (4.8, 7, 4.8)),  # thighs
        _rod(mirrored, (7, 33, 6.5), (13.5, 25, 3.5), 2.4, 1.4),  # forelegs
        _rod(mirrored, (10, 75, 5), (14.5, 85, 3.2), 2.2, 1.4),  # hind legs
        _rod(mirrored, (0, 78, 10), (0, 89, 7), 2.2, 1.3),  # root of the tail
    ]
    return np.asarray(-_BLEND * np.log(sum(np.exp(-part / _BLEND) for part in parts)))


def _organs(signed: Axes, mirrored: Axes) -> list[tuple[Organ, Bools]]:
    """Later entries cover earlier ones."""
    cage = _ellipsoid(mirrored, (0, 42, 10.4), (9.2, 19, 6.8))
    y = mirrored[1]
    ribs = (np.abs(cage) < 0.4) & (y > 32) & (y < 48) & (y % 2.8 < 0.8)
    spine = [(0, 24, 12.2), (0, 38, 15.6), (0, 58, 16.4), (0, 72, 13.8), (0, 87, 7.6)]
    bones = [
        *(_rod(mirrored, spine[i], spine[i + 1], 1.1, 1.1) for i in range(len(spine) - 1)),
        _ellipsoid(mirrored, (0, 18, 11.6), (4.9, 6.9, 3.7)),  # skull
        _rod(mirrored, (6.5, 33.5, 7), (13, 25.6, 3.7), 0.7, 0.5),
        _rod(mirrored, (2, 72, 12.5), (10, 73, 5.5), 0.9, 0.7),
        _rod(mirrored, (10, 73, 5.5), (14, 84, 3.3), 0.7, 0.5),
    ]
    return [
        (Organ.LIVER, _ellipsoid(signed, (-0.8, 49.5, 9), (9, 6, 5.6)) < 0),
        (Organ.LUNGS, _ellipsoid(mirrored, (3.9, 39, 11.5), (3.4, 5.6, 3.6)) < 0),
        (Organ.HEART, _ellipsoid(signed, (0.6, 38.5, 7.4), (3.1, 4, 3)) < 0),
        (Organ.STOMACH, _ellipsoid(signed, (5.5, 55, 9), (3.8, 4.2, 3.2)) < 0),
        (Organ.SPLEEN, _rod(signed, (8.5, 55, 13), (10, 61, 9.5), 1.4, 1.2) < 0),
        (Organ.KIDNEYS, _ellipsoid(signed, (-5, 59.5, 13.2), (2.6, 4.4, 2.4)) < 0),
        (Organ.KIDNEYS, _ellipsoid(signed, (4.8, 62.5, 13.2), (2.6, 4.4, 2.4)) < 0),
        (Organ.BLADDER, _ellipsoid(signed, (0, 74, 7), (2.4, 2.8, 2.2)) < 0),
        (Organ.BONE, ribs | (np.min(bones, axis=0) < 0)),
        (Organ.BRAIN, _ellipsoid(mirrored, (0, 18, 11.6), (4.2, 6.2, 3)) < 0),
    ]


def _ellipsoid(axes: Axes, centre: Point, radii: Point) -> Floats:
    """The distance to its surface, right along the shortest axis, and negative inside."""
    squared = sum(((axis - c) / r) ** 2 for axis, c, r in zip(axes, centre, radii, strict=True))
    return np.asarray((np.sqrt(squared) - 1) * min(radii))


def _rod(axes: Axes, start: Point, stop: Point, first: float, last: float) -> Floats:
    """The same for a rod with round ends, whose radius runs from `first` to `last`."""
    offsets = [axis - origin for axis, origin in zip(axes, start, strict=True)]
    way = np.subtract(stop, start)
    along = sum(offset * step for offset, step in zip(offsets, way, strict=True)) / (way @ way)
    along = np.clip(along, 0, 1)
    squared = sum((offset - along * step) ** 2 for offset, step in zip(offsets, way, strict=True))
    return np.asarray(np.sqrt(squared) - (first + along * (last - first)))
