"""Points against segments, triangles and tetrahedra, many at a time."""

from itertools import chain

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
    """Finds the simplices, given as corners (n, c, d), that may lie near a point."""

    def __init__(self, corners: Floats) -> None:
        # The instrument's computer loads this module, and needs no SciPy.
        from scipy.spatial import KDTree

        centres = corners.mean(axis=1)
        radii = np.sqrt(squared_rows(corners - centres[:, None]).max(axis=1))
        # One tree per octave of size: a few large cells must not widen every search.
        octaves = np.floor(np.log2(radii.max() / np.maximum(radii, 1e-6 * radii.max())))
        groups = [np.flatnonzero(octaves == octave) for octave in np.unique(octaves)]
        self._trees = [
            (group, KDTree(centres[group], balanced_tree=False), radii[group].max())
            for group in groups
        ]

    def near(self, points: Floats, reach: Floats | float = 0.0) -> tuple[Ints, Ints]:
        """Pairs (point, simplex) that include every simplex within `reach` of the point."""
        queries, simplices = [], []
        for group, tree, radius in self._trees:
            found = tree.query_ball_point(points, (reach + radius) * (1 + 1e-9))
            queries.append(np.repeat(np.arange(len(points)), [len(hits) for hits in found]))
            simplices.append(group[np.fromiter(chain.from_iterable(found), int)])
        return np.concatenate(queries), np.concatenate(simplices)


def least_per_query(queries: Ints, costs: Floats) -> Ints:
    """For each query that occurs, in ascending order, the index of its pair of least cost."""
    order = np.lexsort((costs, queries))
    return order[np.unique(queries[order], return_index=True)[1]]
