"""The part of a mesh inside a ball or above a level, as simplices cut from its cells."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from reconstruction.core.arrays import Bools, Floats, Ints, squared_rows
from reconstruction.geometry.mesh import Mesh

# Edges at a ball's surface are halved down to this share of its radius. Volumes are then right
# to about one part in a thousand.
_FINEST_EDGE = 0.3


@dataclass(frozen=True)
class Pieces:
    """Simplices, each within one cell.

    `cells` (n, c) are the nodes of that cell, and `corners` (n, c, c) holds the barycentric
    coordinates of each of the piece's corners in it.
    """

    cells: Ints
    corners: Floats
    volumes: Floats

    @classmethod
    def whole(cls, mesh: Mesh, chosen: Bools) -> "Pieces":
        cells = mesh.cells[chosen]
        corners = np.tile(np.eye(mesh.dimension + 1), (len(cells), 1, 1))
        return cls(cells, corners, mesh.volumes[chosen])

    @classmethod
    def joined(cls, parts: list["Pieces"]) -> "Pieces":
        return cls(
            np.concatenate([part.cells for part in parts]),
            np.concatenate([part.corners for part in parts]),
            np.concatenate([part.volumes for part in parts]),
        )

    def __getitem__(self, chosen: Bools) -> "Pieces":
        return Pieces(self.cells[chosen], self.corners[chosen], self.volumes[chosen])

    def positions(self, mesh: Mesh) -> Floats:
        """The corners in space, (n, c, dimension)."""
        return self.corners @ mesh.points[self.cells]

    def split(self, first: Ints, second: Ints, share: Floats | float) -> "Pieces":
        """Cut each piece at that share of the way from its corner `first` to `second`.

        All the halves that keep `first` come before those that keep `second`.
        """
        rows = np.arange(len(self.cells))
        start, end = self.corners[rows, first], self.corners[rows, second]
        cut = start + np.reshape(share, (-1, 1)) * (end - start)
        near, far = self.corners.copy(), self.corners.copy()
        near[rows, second] = cut
        far[rows, first] = cut
        return Pieces.joined(
            [
                Pieces(self.cells, near, self.volumes * share),
                Pieces(self.cells, far, self.volumes * (1 - share)),
            ]
        )


def above_level(mesh: Mesh, values: Floats, level: float) -> Pieces:
    """Exactly where a nodal function exceeds `level`."""
    reached = np.asarray((values > level)[mesh.cells].any(axis=1))
    pieces = Pieces.whole(mesh, reached)
    return _positive_part(pieces, values[pieces.cells] - level)


def within_ball(mesh: Mesh, centre: Floats, radius: float) -> Pieces:
    """The part of the mesh in a ball, which may be far smaller than a cell."""
    pieces = Pieces.whole(mesh, _near_box(mesh, centre - radius, centre + radius))
    first, second = np.array(list(combinations(range(mesh.dimension + 1), 2))).T
    found = [pieces[np.zeros(len(pieces.cells), bool)]]
    while len(pieces.cells):
        offsets = (pieces.positions(mesh) - centre) / radius
        levels = 1 - squared_rows(offsets)
        edges = squared_rows(offsets[:, first] - offsets[:, second])
        longest = edges.max(axis=1)
        inside = levels.min(axis=1) >= 0
        fine = ~inside & (longest <= _FINEST_EDGE**2)
        # The level is quadratic, and on average this much above its linear interpolant.
        bulge = edges.sum(axis=1) / ((mesh.dimension + 1) * (mesh.dimension + 2))
        found += [pieces[inside], _positive_part(pieces[fine], levels[fine] + bulge[fine, None])]
        coarse = ~inside & ~fine & _may_reach_unit_ball(offsets)
        edge = edges[coarse].argmax(axis=1)
        pieces = pieces[coarse].split(first[edge], second[edge], 0.5)
    return Pieces.joined(found)


def _near_box(mesh: Mesh, low: Floats, high: Floats) -> Bools:
    """The cells that do not lie wholly beyond one face of the box."""
    beyond = np.hstack([mesh.points < low, mesh.points > high])
    faces = np.packbits(beyond, axis=1)[:, 0]
    return np.asarray(np.bitwise_and.reduce(faces[mesh.cells.T], axis=0) == 0)


def _may_reach_unit_ball(corners: Floats) -> Bools:
    """False where the tangent plane that faces a simplex's middle separates the two."""
    middles = corners.mean(axis=1)
    heights = (corners @ middles[:, :, None])[:, :, 0]
    return np.asarray(heights.min(axis=1) <= np.sqrt(squared_rows(middles)))


def _positive_part(pieces: Pieces, levels: Floats) -> Pieces:
    """Where the linear functions with these values at the corners, (n, c), are positive."""
    found = []
    while True:
        positive = np.asarray((levels > 0).any(axis=1))
        negative = np.asarray((levels < 0).any(axis=1))
        found.append(pieces[positive & ~negative])
        pieces, levels = pieces[positive & negative], levels[positive & negative]
        if not len(levels):
            return Pieces.joined(found)
        rows = np.arange(len(levels))
        high, low = levels.argmax(axis=1), levels.argmin(axis=1)
        share = levels[rows, high] / (levels[rows, high] - levels[rows, low])
        pieces = pieces.split(high, low, share)
        near, far = levels.copy(), levels.copy()
        near[rows, low] = 0
        far[rows, high] = 0
        levels = np.concatenate([near, far])
