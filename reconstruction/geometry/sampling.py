"""Sparse matrices that evaluate a nodal function at points or on a regular grid."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from reconstruction.core.arrays import Bools, Floats, Ints, blocks
from reconstruction.geometry import simplices
from reconstruction.geometry.mesh import Mesh


def point_sampler(mesh: Mesh, points: Floats) -> tuple[csr_array, Bools]:
    """The (points, nodes) interpolation matrix, and which points lie in the mesh."""
    corners = mesh.points[mesh.cells]
    index = simplices.SimplexIndex(corners)
    found = []
    for rows in blocks(len(points), 4096):
        query, cell = index.near(points[rows])
        query = query + rows.start
        found.append(_containing(mesh, query, cell, points[query]))
    return _sampler(mesh, len(points), found)


@dataclass(frozen=True)
class Grid:
    """Sample positions `origin + spacing * index` for every index below `shape`."""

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
    """Evaluates nodal functions on a grid."""

    def __init__(self, mesh: Mesh, grid: Grid) -> None:
        self.grid = grid
        found = []
        for rows in blocks(len(mesh.cells), 2048):
            corners = (mesh.points[mesh.cells[rows]] - grid.origin) / grid.spacing
            low = np.maximum(np.ceil(corners.min(axis=1) - 1e-9), 0).astype(int)
            high = np.minimum(np.floor(corners.max(axis=1) + 1e-9) + 1, grid.shape).astype(int)
            spans = np.maximum(high - low, 0)
            counts = spans.prod(axis=1)
            cell = np.repeat(np.arange(len(counts)), counts)
            serial = np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell]
            index = low[cell]
            for axis in range(mesh.dimension):
                serial, step = np.divmod(serial, spans[cell, axis])
                index[:, axis] += step
            query = np.asarray(np.ravel_multi_index(tuple(index.T), grid.shape))
            found.append(
                _containing(mesh, query, cell + rows.start, grid.origin + grid.spacing * index)
            )
        self._matrix, self._inside = _sampler(mesh, int(np.prod(grid.shape)), found)

    def __call__(self, values: Floats) -> Floats:
        """An array of the grid's shape, NaN outside the mesh."""
        return np.where(self._inside, self._matrix @ values, np.nan).reshape(self.grid.shape)


def _containing(mesh: Mesh, query: Ints, cell: Ints, points: Floats) -> tuple[Ints, Ints, Floats]:
    """The candidate pairs whose cell holds its point, with the barycentric coordinates."""
    weights = simplices.barycentric(mesh.points[mesh.cells[cell]], points)
    inside = weights.min(axis=1) >= -simplices.SLACK
    return query[inside], cell[inside], weights[inside]


def _sampler(
    mesh: Mesh, count: int, found: list[tuple[Ints, Ints, Floats]]
) -> tuple[csr_array, Bools]:
    query, cell, weights = (np.concatenate(part) for part in zip(*found, strict=True))
    query, first = np.unique(query, return_index=True)
    entries = (np.repeat(query, mesh.dimension + 1), mesh.cells[cell[first]].ravel())
    inside = np.zeros(count, bool)
    inside[query] = True
    return csr_array((weights[first].ravel(), entries), shape=(count, len(mesh.points))), inside
