"""Tetrahedra inside a level set, cut from a body-centred cubic lattice.

This is isosurface stuffing (Labelle and Shewchuk, 2007), in a box whose walls stay flat: a node
near the surface moves onto it, and the cells that still cross the surface are cut there.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from reconstruction.core.arrays import Bools, Floats, Ints, squared_rows
from reconstruction.geometry.mesh import Mesh

# Positive inside the body, for points (n, 3).
Level = Callable[[Floats], Floats]

# A node moves if the surface crosses one of its edges within this share of the edge's length.
_REACH_ALONG_AXES, _REACH_ALONG_DIAGONALS = 0.27, 0.38
# What is left of a cell with so many corners inside and outside. Its corners are sorted from the
# inside out, and "03" is where the surface crosses the edge from corner 0 to corner 3. Each
# four-sided face is split from its deepest corner, so that neighbours split it alike.
_PIECES = {
    (1, 1): "00 11 22 03",
    (1, 2): "00 11 02 03",
    (1, 3): "00 01 02 03",
    (2, 1): "00 11 22 13  00 22 03 13",
    (2, 2): "00 11 12 13  00 02 12 13  00 02 03 13",
    (3, 1): "00 11 22 23  00 11 13 23  00 03 13 23",
}
# A cell with all its corners on the surface can be flat. The lattice's own have a quality of 0.93.
_LEAST_QUALITY = 0.3
_BISECTIONS = 10
_EDGES = np.array(list(combinations(range(4), 2)))


def stuff(level: Level, cubes: tuple[int, ...]) -> Mesh:
    """The part of the box from the origin to `cubes` in which `level` is positive.

    The lattice's cubes have a side of 1.
    """
    points, cells = _lattice(cubes)
    values = level(points)
    cells = cells[(values[cells] > 0).any(axis=1)]
    edges = _crossing_edges(cells, values)
    shares = _crossings(level, points[edges[:, 0]], points[edges[:, 1]])
    crossings = _between(points[edges[:, 0]], points[edges[:, 1]], shares)

    moved, targets = _moves(points, edges, shares, cubes)
    points[moved] = crossings[targets]
    values[moved] = 0

    cells = np.sort(cells, axis=1)
    deepest_first = np.argsort(-values[cells], axis=1, kind="stable")
    cells = np.take_along_axis(cells, deepest_first, axis=1)
    inside = (values[cells] > 0).sum(axis=1)
    outside = (values[cells] < 0).sum(axis=1)
    skin = cells[(inside == 0) & (outside == 0)]
    sound = quality(points[skin]) >= _LEAST_QUALITY
    sound &= level(points[skin].mean(axis=1)) > 0
    parts = [cells[(inside > 0) & (outside == 0)], skin[sound]]
    for (ins, outs), pieces in _PIECES.items():
        crossed = cells[(inside == ins) & (outside == outs)]
        parts.append(_cut(crossed, pieces, edges, len(points)))
    return Mesh(np.vstack([points, crossings]), np.vstack(parts))


def quality(corners: Floats) -> Floats:
    """Volume over that of the regular tetrahedron with the same mean squared edge; (n, 4, 3)."""
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 6
    edges = corners[:, _EDGES[:, 0]] - corners[:, _EDGES[:, 1]]
    return np.asarray(6 * np.sqrt(2) * volumes / squared_rows(edges).mean(axis=1) ** 1.5)


def _lattice(cubes: tuple[int, ...]) -> tuple[Floats, Ints]:
    """Each cell joins the centres of two neighbouring cubes to an edge of the face between them.

    At a wall, the middle of the face stands for the centre beyond it.
    """
    corner_ticks = [np.arange(count + 1.0) for count in cubes]
    centre_ticks = [np.clip(np.arange(-0.5, count + 1), 0, count) for count in cubes]
    corner_points, corners = _numbered(corner_ticks, 0)
    centre_points, centres = _numbered(centre_ticks, corners.size)
    cells = []
    for axis in range(3):
        faces = np.moveaxis(corners, axis, 0)
        ring = [faces[:, :-1, :-1], faces[:, 1:, :-1], faces[:, 1:, 1:], faces[:, :-1, 1:]]
        row = np.moveaxis(centres, axis, 0)[:, 1:-1, 1:-1]
        for side in range(4):
            cell = np.stack([row[:-1], row[1:], ring[side - 1], ring[side]], axis=-1)
            cells.append(cell.reshape(-1, 4))
    return np.vstack([corner_points, centre_points]), np.vstack(cells)


def _numbered(ticks: list[Floats], first: int) -> tuple[Floats, Ints]:
    grid = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
    numbers = first + np.arange(grid.size // 3, dtype=np.int32)
    return grid.reshape(-1, 3), numbers.reshape(grid.shape[:3])


def _crossing_edges(cells: Ints, values: Floats) -> Ints:
    """The inner and the outer node of each edge that the surface crosses, in ascending order."""
    ends = cells[(values[cells] < 0).any(axis=1)][:, _EDGES].reshape(-1, 2)
    ends = ends[values[ends].prod(axis=1) < 0]
    ends = np.where(values[ends[:, :1]] > 0, ends, ends[:, ::-1])
    keys = np.unique(ends[:, 0].astype(np.int64) * len(values) + ends[:, 1])
    return np.column_stack(np.divmod(keys, len(values)))


def _crossings(level: Level, inner: Floats, outer: Floats) -> Floats:
    """How far along each edge the surface lies. Bisection gives the same bits on every host."""
    shares = np.full(len(inner), 0.5)
    for step in range(2, _BISECTIONS + 2):
        within = level(_between(inner, outer, shares)) > 0
        shares += np.where(within, 1, -1) * 0.5**step
    return shares


def _between(start: Floats, stop: Floats, shares: Floats) -> Floats:
    return start + shares[:, None] * (stop - start)


def _moves(
    points: Floats, edges: Ints, shares: Floats, cubes: tuple[int, ...]
) -> tuple[Ints, Ints]:
    """The nodes that move onto the surface, and for each the edge to whose crossing it goes."""
    nodes, others = edges.T.ravel(), edges[:, ::-1].T.ravel()
    shares = np.concatenate([shares, 1 - shares])
    offsets = points[others] - points[nodes]
    along_axis = np.count_nonzero(offsets, axis=1) == 1
    near = shares < np.where(along_axis, _REACH_ALONG_AXES, _REACH_ALONG_DIAGONALS)
    on_wall: Bools = (points[nodes] == 0) | (points[nodes] == cubes)
    leaves_wall = (on_wall & (offsets != 0)).any(axis=1)
    distances = shares * np.sqrt(squared_rows(offsets))
    order = np.lexsort((distances, leaves_wall, nodes))
    order = order[near[order]]
    moved, best = np.unique(nodes[order], return_index=True)
    return moved, order[best] % max(len(edges), 1)


def _cut(cells: Ints, pieces: str, edges: Ints, nodes: int) -> Ints:
    """The cells' pieces. The crossing of edge e is node `nodes` + e."""
    first, second = np.array([[int(digit) for digit in pair] for pair in pieces.split()]).T
    inner, outer = cells[:, first].astype(np.int64), cells[:, second]
    edge = np.searchsorted(edges[:, 0] * nodes + edges[:, 1], inner * nodes + outer)
    return np.where(first == second, inner, nodes + edge).reshape(-1, 4)
