"""Sparse matrices that evaluate a nodal function at points or on a regular grid."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from reconstruction.core.arrays import Bools, Floats, Ints, blocks
from reconstruction.geometry import simplices
from reconstruction.geometry.mesh import Mesh

# Points, the cells that hold them, and their barycentric coordinates there.
_Finds = tuple[Ints, Ints, Floats]


def point_sampler(mesh: Mesh, points: Floats) -> tuple[csr_array, Bools]:
    """The (points, nodes) interpolation matrix, and which points lie in the mesh."""
    found = []
    for rows in blocks(len(points), 4096):
        query, cell = mesh.cell_index.near(points[rows])
        query = query + rows.start
        weights = simplices.barycentric(mesh.points[mesh.cells[cell]], points[query])
        found.append(_containing(query, cell, weights))
    query, nodes, weights = _first_finds(mesh, found)
    inside = np.zeros(len(points), bool)
    inside[query] = True
    return _interpolation(query, nodes, weights, (len(points), len(mesh.points))), inside


@dataclass(frozen=True)
class Grid:
    """A regular grid: the points `origin + spacing * index` for every index below `shape`."""

    origin: Floats
    spacing: float
    shape: tuple[int, ...]

    @classmethod
    def around(cls, mesh: Mesh, spacing: float) -> "Grid":
        """Square pixels or cubic voxels that cover the mesh, sampled at their centres."""
        low, high = mesh.bounds
        shape = np.maximum(np.ceil((high - low) / spacing - 1e-9), 1).astype(int)
        return cls((low + high - (shape - 1) * spacing) / 2, spacing, tuple(shape.tolist()))

    def plane(self, axis: int, position: float) -> "Grid":
        """One layer of this grid, moved to `position` along `axis`."""
        origin, shape = self.origin.copy(), list(self.shape)
        origin[axis], shape[axis] = position, 1
        return Grid(origin, self.spacing, tuple(shape))

    def extent(self, axis: int) -> tuple[float, float]:
        """The outer edges of the pixels along `axis`."""
        low = float(self.origin[axis]) - self.spacing / 2
        return low, low + self.spacing * self.shape[axis]


class GridSampler:
    """The interpolation of nodal functions onto a grid."""

    def __init__(self, mesh: Mesh, grid: Grid) -> None:
        self.grid = grid
        points = (mesh.points - grid.origin) / grid.spacing
        parts = blocks(len(mesh.cells), 2048)
        found = [_grid_points(points[mesh.cells[rows]], rows.start, grid.shape) for rows in parts]
        # Rows only for the samples in the mesh: a CT's grid is large, and mostly air.
        self._inside, nodes, weights = _first_finds(mesh, found)
        rows = np.arange(len(nodes))
        self._matrix = _interpolation(rows, nodes, weights, (len(rows), len(points)))

    def __call__(self, values: Floats) -> Floats:
        """An array of the grid's shape, NaN outside the mesh."""
        samples = np.full(self.grid.shape, np.nan)
        self.fill(samples, values)
        return samples

    def fill(self, samples: Floats, values: Floats) -> None:
        """Write into an array of the grid's shape, and leave it as it is outside the mesh."""
        samples.put(self._inside, self._matrix @ values)


def box_points(corners: Floats, shape: tuple[int, ...]) -> tuple[Ints, Ints]:
    """Pairs of a simplex and a point of the integer grid that lies in its bounding box."""
    low = np.maximum(np.ceil(corners.min(axis=1) - 1e-9), 0).astype(int)
    high = np.minimum(np.floor(corners.max(axis=1) + 1e-9) + 1, shape).astype(int)
    spans = np.maximum(high - low, 0)
    counts = spans.prod(axis=1)
    cell = np.repeat(np.arange(len(counts)), counts)
    serial = np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell]
    index = low[cell]
    for axis in range(len(shape)):
        serial, step = np.divmod(serial, spans[cell, axis])
        index[:, axis] += step
    return cell, index


def _grid_points(corners: Floats, first_cell: int, shape: tuple[int, ...]) -> _Finds:
    """The points of the integer grid that lie in these cells."""
    cell, index = box_points(corners, shape)
    edges = corners[:, 1:] - corners[:, :1]
    inverses, needed = np.zeros_like(edges), np.bincount(cell, minlength=len(edges)) > 0
    inverses[needed] = np.linalg.inv(edges[needed])
    tail = np.einsum("nd,ndc->nc", index - corners[cell, 0], inverses[cell])
    weights = np.column_stack([1 - tail.sum(axis=1), tail])
    query = np.asarray(np.ravel_multi_index(tuple(index.T), shape))
    return _containing(query, cell + first_cell, weights)


def _containing(query: Ints, cell: Ints, weights: Floats) -> _Finds:
    """The candidate pairs whose cell holds its point."""
    inside = (weights >= -simplices.SLACK).all(axis=1)
    return query[inside], cell[inside], weights[inside]


def _first_finds(mesh: Mesh, found: list[_Finds]) -> tuple[Ints, Ints, Floats]:
    """The points that were found, each with the nodes and weights of one cell that holds it."""
    query, cell, weights = (np.concatenate(part) for part in zip(*found, strict=True))
    query, first = np.unique(query, return_index=True)
    return query, mesh.cells[cell[first]], weights[first]


def _interpolation(rows: Ints, nodes: Ints, weights: Floats, shape: tuple[int, int]) -> csr_array:
    entries = np.repeat(rows, nodes.shape[1]), nodes.ravel()
    return csr_array((weights.ravel(), entries), shape=shape)
