"""Points against segments, triangles and tetrahedra, many at a time."""

from itertools import chain
from typing import Any

import numpy as np

from reconstruction.core.arrays import Floats, Ints, squared_rows

# A barycentric coordinate this far below zero still counts as inside.
SLACK = 1e-9


def barycentric(corners: Floats, points: Floats) -> Floats:
    """Coordinates (n, c) of each point's projection onto the span of its simplex (n, c, d)."""
    edges = corners[:, 1:] - corners[:, :1]
    offsets = (points - corners[:, 0])[:, :, None]
    if edges.shape[1] == edges.shape[2]:
        tail = np.linalg.solve(edges.mT, offsets)[:, :, 0]
    else:
        tail = np.linalg.solve(edges @ edges.mT, edges @ offsets)[:, :, 0]
    return np.column_stack([1 - tail.sum(axis=1), tail])


def combine(weights: Floats, corners: Floats) -> Floats:
    """The points (n, d) with the given barycentric coordinates."""
    return np.asarray(np.einsum("nc,ncd->nd", weights, corners))


def closest(corners: Floats, points: Floats) -> Floats:
    """Barycentric coordinates of the point of each simplex that is closest to its query."""
    count = corners.shape[1]
    if count == 1:
        return np.ones((len(points), 1))
    weights = barycentric(corners, points)
    outside = np.flatnonzero(weights.min(axis=1) < 0)
    corners, points = corners[outside], points[outside]
    best = np.full(len(outside), np.inf)
    for dropped in range(count):
        on_side = np.insert(
            closest(np.delete(corners, dropped, axis=1), points), dropped, 0, axis=1
        )
        distance = squared_rows(combine(on_side, corners) - points)
        weights[outside[distance < best]] = on_side[distance < best]
        best = np.minimum(best, distance)
    return weights


class SimplexIndex:
    """A spatial index of simplices, given as corners (n, c, d)."""

    def __init__(self, corners: Floats) -> None:
        centres = np.einsum("ncd->nd", corners) / corners.shape[1]
        squares = [squared_rows(corner - centres) for corner in np.moveaxis(corners, 1, 0)]
        self._radii = radii = np.sqrt(np.max(squares, axis=0))
        # One tree per octave of size: a few large cells must not widen every search.
        octaves = np.floor(np.log2(radii.max() / np.maximum(radii, 1e-6 * radii.max())))
        groups = [np.flatnonzero(octaves == octave) for octave in np.unique(octaves)]
        self._trees = [(group, _tree(centres[group]), radii[group].max()) for group in groups]

    def near(self, points: Floats, reach: Floats | float = 0.0) -> tuple[Ints, Ints]:
        """Pairs (point, simplex) that include every simplex within `reach` of the point."""
        queries, simplices = [], []
        for group, tree, radius in self._trees:
            query, member, distance = _pairs(points, tree, (reach + radius) * (1 + 1e-9))
            own = np.broadcast_to(reach, len(points))[query] + self._radii[group[member]]
            close = distance <= own * (1 + 1e-6)
            # In a fixed order, by which ties between simplices are settled.
            keys = np.sort(query[close] * len(group) + member[close])
            queries.append(keys // len(group))
            simplices.append(group[keys % len(group)])
        return np.concatenate(queries), np.concatenate(simplices)


def _tree(points: Floats) -> Any:
    # The instrument's computer loads this module, and needs no SciPy.
    from scipy.spatial import KDTree

    return KDTree(points, balanced_tree=False, compact_nodes=False)


def _pairs(points: Floats, tree: Any, reach: Floats | float) -> tuple[Ints, Ints, Floats]:
    """Each point with each of the tree's that is within its reach, and their distance."""
    if np.ndim(reach) == 0:
        found = _tree(points).sparse_distance_matrix(tree, reach, output_type="ndarray")
        return found["i"].astype(np.int64), found["j"], found["v"]
    lists = tree.query_ball_point(points, reach)
    query = np.repeat(np.arange(len(points)), [len(hits) for hits in lists])
    member = np.fromiter(chain.from_iterable(lists), int)
    return query, member, np.sqrt(squared_rows(points[query] - tree.data[member]))


def least_per_query(queries: Ints, costs: Floats) -> Ints:
    """For each query that occurs, in ascending order, the index of its pair of least cost."""
    order = np.lexsort((costs, queries))
    return order[np.unique(queries[order], return_index=True)[1]]
