"""A mesh of triangles or tetrahedra, and its uniform refinement."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import factorial

import numpy as np

from reconstruction.core.arrays import Bools, Floats, Ints, blocks
from reconstruction.geometry.simplices import SimplexIndex

# The children of a refined cell. "02" is the midpoint of the parent's corners 0 and 2.
# The tetrahedra are in Bey's order, which keeps repeated refinement from degenerating.
_CHILDREN = {
    3: "00 01 02  01 11 12  02 12 22  01 12 02",
    4: "00 01 02 03  01 11 12 13  02 12 22 23  03 13 23 33  "
    "01 02 03 13  01 02 12 13  02 03 13 23  02 12 13 23",
}


@dataclass(frozen=True)
class Mesh:
    """A mesh of triangles or tetrahedra.

    `points` is (nodes, dimension), `cells` is (cells, dimension + 1) in any orientation.

    Nodes that no cell uses keep their place in the numbering and have no mass.
    """

    points: Floats
    cells: Ints

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @cached_property
    def used(self) -> Bools:
        """Which nodes belong to a cell."""
        used = np.zeros(len(self.points), bool)
        used[self.cells] = True
        return used

    @cached_property
    def bounds(self) -> Floats:
        """The lowest and highest corner of the bounding box, (2, dimension)."""
        points = self.points[self.used]
        return np.array([points.min(axis=0), points.max(axis=0)])

    @property
    def diagonal(self) -> float:
        return float(np.linalg.norm(self.bounds[1] - self.bounds[0]))

    @cached_property
    def volumes(self) -> Floats:
        """The area or volume of each cell."""
        return np.abs(signed_volumes(self.points, self.cells))

    @cached_property
    def lumped_mass(self) -> Floats:
        """Each node's share of the volume (w)."""
        corners = self.dimension + 1
        shares = np.repeat(self.volumes / corners, corners)
        return np.asarray(np.bincount(self.cells.ravel(), shares, len(self.points)), float)

    @cached_property
    def cell_index(self) -> SimplexIndex:
        return SimplexIndex(self.points[self.cells])

    def refined(self) -> tuple["Mesh", Ints]:
        """Halve every edge. Returns the mesh and the two parents of each node appended to it."""
        count, corners = len(self.points), self.dimension + 1
        first, second = np.array(list(combinations(range(corners), 2))).T
        a, b = self.cells[:, first].astype(np.int64), self.cells[:, second].astype(np.int64)
        edges, edge_of = np.unique(np.minimum(a, b) * count + np.maximum(a, b), return_inverse=True)
        parents = np.column_stack(np.divmod(edges, count))
        nodes = np.hstack([self.cells, count + edge_of.reshape(a.shape)]).astype(np.int32)
        column = np.diag(np.arange(corners))
        column[first, second] = corners + np.arange(len(first))
        cells = nodes[:, column[_child_corners(corners)]].reshape(-1, corners)
        return Mesh(np.vstack([self.points, self.points[parents].mean(axis=1)]), cells), parents


def signed_volumes(points: Floats, cells: Ints) -> Floats:
    """The area or volume of each cell, negative if its corners run the other way round."""
    volumes = np.empty(len(cells))
    for rows in blocks(len(cells), 1 << 14):
        volumes[rows] = determinants(cell_edges(points, cells[rows]))
    return volumes / factorial(points.shape[1])


def cell_edges(points: Floats, cells: Ints) -> Floats:
    """The edges from each cell's first corner, (cells, dimension, dimension)."""
    corners = points.take(cells, axis=0)
    return np.asarray(corners[:, 1:] - corners[:, :1])


def determinants(matrices: Floats) -> Floats:
    """Of many 2 × 2 or 3 × 3 matrices, for which LAPACK is several times slower."""
    a, b, *third = matrices.transpose(1, 2, 0)
    determinant = a[0] * b[1] - a[1] * b[0]
    for c in third:
        determinant *= c[2]
        determinant += (a[1] * b[2] - a[2] * b[1]) * c[0] + (a[2] * b[0] - a[0] * b[2]) * c[1]
    return np.asarray(determinant)


def refine_corner_values(values: Floats) -> Floats:
    """Carry values at cell corners, (cells, corners), over to the cells of `Mesh.refined`."""
    first, second = _child_corners(values.shape[1])
    return np.asarray((values[:, first] + values[:, second]) / 2).reshape(-1, values.shape[1])


def _child_corners(corners: int) -> tuple[Ints, Ints]:
    pairs = np.array([[int(digit) for digit in pair] for pair in _CHILDREN[corners].split()])
    return pairs[:, 0], pairs[:, 1]
