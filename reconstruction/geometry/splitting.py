"""Cut other cells into triangles or tetrahedra, with no new nodes."""

from enum import Enum

import numpy as np

from reconstruction.core.arrays import Floats, Ints
from reconstruction.geometry.mesh import signed_volumes
from reconstruction.geometry.topology import collapsed


class Shape(Enum):
    """A kind of cell. The corners run round the base and then round the top, as in VTK and Gmsh."""

    TRIANGLE = (2, 3, "triangles")
    QUADRILATERAL = (2, 4, "quadrilaterals")
    TETRAHEDRON = (3, 4, "tetrahedra")
    PYRAMID = (3, 5, "pyramids")
    PRISM = (3, 6, "prisms")
    HEXAHEDRON = (3, 8, "hexahedra")

    def __init__(self, dimension: int, corners: int, plural: str) -> None:
        self.dimension, self.corners, self.plural = dimension, corners, plural


# Takes the corners of a pixel or voxel, listed with x running fastest, to the order of `Shape`.
GRID_ORDER = np.array([0, 1, 3, 2, 4, 5, 7, 6])

_FACES = {
    Shape.PYRAMID: "0123 014 124 234 304",
    Shape.PRISM: "012 345 0143 1254 2035",
    Shape.HEXAHEDRON: "0123 4567 0154 1265 2376 3047",
}


def split(shape: Shape, cells: Ints, points: Floats) -> tuple[Ints, Ints]:
    """Simplices that fill the cells, and the cell that each came from."""
    if shape.corners == shape.dimension + 1:
        return cells, np.arange(len(cells))
    parts = _halves(cells, points) if shape.dimension == 2 else _cones(shape, cells)
    simplices = parts.reshape(-1, shape.dimension + 1)
    parents = np.repeat(np.arange(len(cells)), parts.shape[1])
    real = ~collapsed(simplices)
    return simplices[real], parents[real]


def _halves(quads: Ints, points: Floats) -> Ints:
    """Two triangles each, (cells, 2, 3). A dart is cut along the diagonal that lies inside it."""
    halves = quads[:, [[0, 1, 2], [0, 2, 3]]]
    first, second = (signed_volumes(points[:, :2], halves[:, half]) for half in (0, 1))
    other = first * second <= 0
    halves[other] = quads[other][:, [[1, 2, 3], [1, 3, 0]]]
    return halves


def _cones(shape: Shape, cells: Ints) -> Ints:
    """The cone from each cell's lowest node over each triangle of its faces, (cells, cones, 4).

    A face is cut through its lowest node, so the cells on both sides cut it alike. The cones over
    the faces at the apex name it twice.
    """
    apex = cells.min(axis=1)
    cones = []
    for face in _FACES[shape].split():
        nodes = cells[:, [int(corner) for corner in face]]
        turn = (nodes.argmin(axis=1)[:, None] + np.arange(len(face))) % len(face)
        nodes = np.take_along_axis(nodes, turn, axis=1)
        for start in range(1, len(face) - 1):
            cones.append(np.column_stack([apex, nodes[:, 0], nodes[:, start : start + 2]]))
    return np.stack(cones, axis=1)
