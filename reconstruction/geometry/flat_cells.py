"""Remove cells of no volume without tearing the mesh.

A Delaunay mesh of grid points has a flat tetrahedron wherever two cubes cut their common face
along different diagonals. Merely dropped, it leaves a slit, which is surface to the light.

The corners of a flat cell fall into two sets whose convex hulls meet in a point (Radon's theorem).
Cutting every cell that holds either set at that point makes the two sides match.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from reconstruction.core.arrays import Bools, Floats, Ints, blocks, squared_rows
from reconstruction.geometry.mesh import Mesh, cell_edges, determinants
from reconstruction.geometry.sampling import point_sampler
from reconstruction.geometry.topology import collapsed

# Thickness over size. Coordinates that were rounded to six or seven digits leave the second.
_EXACT, _ROUNDED = 1e-12, 1e-4
_ROUNDS = 100


@dataclass(frozen=True)
class Mended:
    """A mesh with the old cell of each cell, and the old node at or next to each node."""

    mesh: Mesh
    cell_origin: Ints
    node_origin: Ints


def find(mesh: Mesh) -> tuple[Bools, float]:
    """The flat cells, and the thickness below which a cell of this mesh counts as flat."""
    flat = flat_cells(mesh.points, mesh.cells, _ROUNDED)
    if flat.mean() > 0.005:
        return flat, _ROUNDED
    # Any mesh may have a few true slivers.
    flat[flat] = flat_cells(mesh.points, mesh.cells[flat], _EXACT)
    return flat, _EXACT


def flat_cells(points: Floats, cells: Ints, limit: float) -> Bools:
    dimension = points.shape[1]
    flat = np.zeros(len(cells), bool)
    for rows in blocks(len(cells), 1 << 14):
        edges = cell_edges(points, cells[rows])
        sizes = np.sqrt(squared_rows(edges.reshape(len(edges), -1)))
        small = np.flatnonzero(np.abs(determinants(edges)) <= limit * sizes**dimension)
        # A needle has little volume for its length, and is not flat for all that.
        extents = np.linalg.svd(edges[small], compute_uv=False)
        flat[rows.start + small] = extents[:, -1] <= limit * extents[:, 0]
    return flat


def without_flat_cells(mesh: Mesh, limit: float) -> Mended | None:
    """The same body with no flat cell, or None if the cutting does not come to an end."""
    points, cells = mesh.points, mesh.cells
    flat = flat_cells(points, cells, limit)
    cell_origin = np.flatnonzero(~_on_surface(mesh, flat) & ~collapsed(cells))
    cells, flat = cells[cell_origin], flat[cell_origin]
    node_origin = np.arange(len(points))
    generator = np.random.default_rng(0)
    for _ in range(_ROUNDS):
        if not flat.any():
            order = np.argsort(cell_origin, kind="stable")
            return Mended(Mesh(points, cells[order]), cell_origin[order], node_origin)
        if len(cells) > 10 * len(mesh.cells):
            break
        cut = _cut(points, cells, generator.permutation(np.flatnonzero(flat)), limit)
        points = np.vstack([points, cut.points])
        node_origin = np.append(node_origin, node_origin[cut.nearest])
        cell_origin = np.append(cell_origin[cut.kept], cell_origin[cut.parents])
        flat = np.append(flat[cut.kept], flat_cells(points, cut.children, limit))
        cells = np.vstack([cells[cut.kept], cut.children])
    return None


def _radon_weights(corners: Floats, limit: float) -> Floats:
    """Weights of sum zero that combine the corners to zero. No fewer are negative than positive."""
    edges = corners[:, 1:] - corners[:, :1]
    tail = np.linalg.svd(edges)[0][:, :, -1]
    weights = np.column_stack([-tail.sum(axis=1), tail])
    weights[np.abs(weights) < max(10 * limit, 1e-9)] = 0
    weights[(weights > 0).sum(axis=1) > (weights < 0).sum(axis=1)] *= -1
    return weights


def _on_surface(mesh: Mesh, flat: Bools) -> Bools:
    """The flat cells that have the body on one side at most, and can simply go."""
    corners = mesh.points[mesh.cells[flat]]
    _, extents, axes = np.linalg.svd(corners[:, 1:] - corners[:, :1])
    centres = corners.mean(axis=1)
    step = 30 * _ROUNDED * extents[:, :1] * axes[:, -1]
    body = Mesh(mesh.points, mesh.cells[~flat])
    inside = point_sampler(body, np.vstack([centres + step, centres - step]))[1]
    on_surface = flat.copy()
    on_surface[flat] = ~inside.reshape(2, -1).all(axis=0)
    return on_surface


@dataclass(frozen=True)
class _Cut:
    """One round of cutting flat cells away.

    It has new `points`, each `nearest` to an old node, the cells `kept`, and the others' children.
    """

    points: Floats
    nearest: Ints
    kept: Bools
    children: Ints
    parents: Ints


def _cut(points: Floats, cells: Ints, flat: Ints, limit: float) -> _Cut:
    """Remove as many of the `flat` cells as cut no cell in common, the earlier ones first."""
    nodes = cells[flat]
    weights = _radon_weights(points[nodes], limit)
    # Where one set is a single corner, that corner is the point. Otherwise a new node is.
    crossing = (weights > 0).sum(axis=1) > 1
    owners = np.append(np.arange(len(flat)), np.flatnonzero(crossing))
    members = np.vstack([weights < 0, weights[crossing] > 0])
    sets = np.where(members, nodes[owners], -1)
    held, holders = _holders(sets, cells, len(points))

    first = np.full(len(cells), len(flat))
    np.minimum.at(first, holders, owners[held])
    chosen = np.ones(len(flat), bool)
    chosen[owners[held][first[holders] != owners[held]]] = False
    held, holders = held[chosen[owners[held]]], holders[chosen[owners[held]]]

    centres = nodes[np.arange(len(flat)), weights.argmax(axis=1)]
    new = np.flatnonzero(chosen & crossing)
    shares = np.maximum(weights[new], 0)
    shares /= shares.sum(axis=1, keepdims=True)
    nearest = centres[new]
    centres[new] = len(points) + np.arange(len(new))

    pair, corner = np.nonzero((cells[holders][:, :, None] == sets[held][:, None]).any(axis=2))
    parents = holders[pair]
    children = cells[parents]
    children[np.arange(len(pair)), corner] = centres[owners[held[pair]]]
    real = ~collapsed(children) & ~np.isin(parents, flat[chosen])
    return _Cut(
        points=np.einsum("nc,ncd->nd", shares, points[nodes[new]]),
        nearest=nearest,
        kept=np.bincount(holders, minlength=len(cells)) == 0,
        children=children[real],
        parents=parents[real],
    )


def _holders(sets: Ints, cells: Ints, count: int) -> tuple[Ints, Ints]:
    """Pairs (set, cell) where the cell has every node of the set. Sets are padded with -1."""

    def incidence(rows: Ints) -> csr_array:
        nodes = rows[rows >= 0]
        starts = np.append(0, np.cumsum((rows >= 0).sum(axis=1)))
        return csr_array((np.ones(len(nodes), np.int8), nodes, starts), (len(rows), count))

    wanted = np.zeros(count + 1, np.int8)
    wanted[sets] = 1
    sizes = (sets >= 0).sum(axis=1)
    near = np.flatnonzero(wanted[cells].sum(axis=1) >= sizes.min())
    common = (incidence(sets) @ incidence(cells[near]).T).tocoo()
    whole = common.data == sizes[common.row]
    return common.row[whole], near[common.col[whole]]
