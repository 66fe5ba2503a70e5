"""The outer surface of a mesh: its facets, closest points, depths and lines of sight."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from reconstruction.core.arrays import Bools, Floats, Ints, blocks, squared_rows
from reconstruction.core.threads import for_each
from reconstruction.geometry import simplices, topology
from reconstruction.geometry.mesh import Mesh


@dataclass(frozen=True)
class Hits:
    """The points at which rays enter a body.

    `places` is NaN for a ray that misses. `sampler` (rays, nodes) interpolates at them.
    """

    places: Floats
    sampler: csr_array

    @property
    def found(self) -> Bools:
        return np.asarray(np.isfinite(self.places[:, 0]))


class Surface:
    """The boundary of a mesh: the facets that belong to one cell only.

    `owners` is that cell for each facet, and `corner_order` lists the cell's corners with the
    facet's first. `nodes` are the surface nodes in ascending order.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        corners = mesh.dimension + 1
        keys = topology.facet_keys(mesh.cells).ravel()
        order = np.argsort(keys)
        differs = np.concatenate([[True], np.diff(keys[order]) != 0, [True]])
        self.owners, opposite = np.divmod(np.sort(order[differs[:-1] & differs[1:]]), corners)
        self.corner_order = (opposite[:, None] + 1 + np.arange(corners)) % corners
        self.cells = np.take_along_axis(mesh.cells[self.owners], self.corner_order, axis=1)
        self.nodes: Ints = np.unique(self.cells[:, :-1])
        self._corners = mesh.points[self.cells[:, :-1]]

    @cached_property
    def inward_normals(self) -> Floats:
        apex = self.mesh.points[self.cells[:, -1]]
        rise = apex - simplices.combine(simplices.barycentric(self._corners, apex), self._corners)
        return np.asarray(rise / np.linalg.norm(rise, axis=1, keepdims=True))

    @cached_property
    def longest_edge(self) -> float:
        return float(np.sqrt(squared_rows(self._corners - np.roll(self._corners, 1, 1)).max()))

    @cached_property
    def _node_tree(self) -> KDTree:
        return KDTree(self.mesh.points[self.nodes])

    @cached_property
    def _index(self) -> simplices.SimplexIndex:
        return simplices.SimplexIndex(self._corners)

    def project(self, points: Floats) -> tuple[Floats, Floats, Ints]:
        """The closest surface point, the inward normal there and its facet, for each point."""
        feet, normals = np.empty_like(points), np.zeros_like(points)
        facets = np.empty(len(points), int)
        index, node_tree = self._index, self._node_tree

        def fill(rows: slice) -> None:
            block = points[rows]
            query, facet = index.near(block, node_tree.query(block)[0])
            corners = self._corners[facet]
            foot = simplices.combine(simplices.closest(corners, block[query]), corners)
            best = simplices.least_per_query(query, squared_rows(foot - block[query]))
            feet[rows], facets[rows] = foot[best], facet[best]
            # On an edge or at a node, every facet that meets there has a say in the normal.
            meets = squared_rows(foot - foot[best][query]) <= (1e-9 * self.longest_edge) ** 2
            np.add.at(normals[rows], query[meets], self.inward_normals[facet[meets]])

        for_each(fill, blocks(len(points), 2048))
        return feet, normals / np.linalg.norm(normals, axis=1, keepdims=True), facets

    def depth(self, points: Floats) -> Floats:
        """The distance from each point to the surface."""
        return np.sqrt(squared_rows(self.project(points)[0] - points))

    def deeper_than(self, margin: float) -> Bools:
        """Which mesh nodes are at least `margin` from the surface."""
        points = self.mesh.points
        margin *= 1 - 1e-9
        # The nearest surface node overestimates the depth, but never beyond this.
        certain = float(np.hypot(margin, self.longest_edge))
        depth = self._node_tree.query(points, distance_upper_bound=certain, workers=-1)[0]
        deep = np.asarray(depth >= margin)
        doubtful = np.flatnonzero(deep & np.isfinite(depth))
        for rows in blocks(len(doubtful), 2048):
            query, facet = self._index.near(points[doubtful[rows]], margin)
            nodes = doubtful[rows][query]
            # A facet is no nearer than its plane, which rules out most of them cheaply.
            heights = np.vecdot(points[nodes] - self._corners[facet, 0], self.inward_normals[facet])
            possible = np.abs(heights) < margin
            nodes, corners = nodes[possible], self._corners[facet[possible]]
            feet = simplices.combine(simplices.closest(corners, points[nodes]), corners)
            deep[nodes[squared_rows(feet - points[nodes]) < margin**2]] = False
        return deep

    def at_facets(self, values: Floats, facets: Ints) -> Floats:
        """The mean over each facet of a coefficient given at the cells' corners."""
        if values.size == 1:
            return np.full(len(facets), values.item())
        corners = values[self.owners[facets, None], self.corner_order[facets, :-1]]
        return np.asarray(corners.mean(axis=1))

    def first_hits(self, points: Floats, direction: Floats, lens: Floats | None = None) -> Hits:
        """Where the line through each point enters the mesh.

        It runs along `direction`, or else from a pinhole `lens` that looks in that direction.
        """
        across = null_space(direction[None])

        def depths(places: Floats) -> Floats:
            return np.ones(places.shape[:-1]) if lens is None else (places - lens) @ direction

        def seen_at(places: Floats) -> Floats:
            offsets = places if lens is None else places - lens
            return np.asarray(offsets @ across / depths(places)[..., None])

        rays = direction if lens is None else self._corners[:, 0] - lens
        cosines = np.vecdot(self.inward_normals, rays) / np.linalg.norm(rays, axis=-1)
        facing = np.flatnonzero(cosines > 1e-6)
        shadows = seen_at(self._corners[facing])
        index = simplices.SimplexIndex(shadows)
        pieces = []
        for rows in blocks(len(points), 1 << 15):
            flat = seen_at(points[rows])
            query, facet = index.near(flat)
            weights = simplices.barycentric(shadows[facet], flat[query])
            hit = weights.min(axis=1) >= -simplices.SLACK
            pieces.append((query[hit] + rows.start, facing[facet[hit]], weights[hit]))
        query, facet, weights = (np.concatenate(part) for part in zip(*pieces, strict=True))
        # In perspective, the far end of a facet takes less of the picture.
        weights = weights / depths(self._corners[facet])
        weights /= weights.sum(axis=1, keepdims=True)
        reached = simplices.combine(weights, self._corners[facet])
        first = simplices.least_per_query(query, reached @ direction)

        places = np.full(points.shape, np.nan)
        places[query[first]] = reached[first]
        nodes = self.cells[facet[first], :-1]
        entries = np.repeat(query[first], nodes.shape[1]), nodes.ravel()
        shape = len(points), len(self.mesh.points)
        return Hits(places, csr_array((weights[first].ravel(), entries), shape=shape))
