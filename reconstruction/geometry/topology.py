"""How the cells of a mesh hang together."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from reconstruction.core.arrays import Bools, Ints, blocks


@dataclass(frozen=True)
class Facets:
    """The facets of a mesh. Each is named cell * corners + the corner that lies opposite it.

    `shared` (n, 2) pairs the two names of an inner facet. An `exposed` facet belongs to one cell,
    and a `crowded` one to three or more.
    """

    shared: Ints
    exposed: Ints
    crowded: Ints


def match_facets(cells: Ints) -> Facets:
    keys = facet_keys(cells).ravel()
    order = np.argsort(keys)
    keys = keys[order]
    same = keys[1:] == keys[:-1]
    alone = ~(np.append(same, False) | np.append(False, same))
    thrice = np.flatnonzero(same[1:] & same[:-1])
    return Facets(
        shared=np.column_stack([order[:-1][same], order[1:][same]]),
        exposed=np.sort(order[alone]),
        crowded=np.unique(order[thrice[:, None] + np.arange(3)]),
    )


def facet_keys(cells: Ints) -> Ints:
    """A number for the facet opposite each corner, (cells, corners), equal for shared facets."""
    count = int(cells.max(initial=0)) + 1
    heads, tails = np.empty(cells.shape, np.int64), np.zeros(cells.shape, np.int64)
    for rows in blocks(len(cells), 1 << 14):
        columns = list(np.ascontiguousarray(cells[rows].T, np.int64))
        for corner in range(len(columns)):
            first, second, *others = columns[:corner] + columns[corner + 1 :]
            low, high = np.minimum(first, second), np.maximum(first, second)
            for third in others:
                tails[rows, corner] = np.clip(third, low, high)
                low, high = np.minimum(low, third), np.maximum(high, third)
            heads[rows, corner] = low * count + high
    if count**3 >= 2**63:
        heads = np.unique(heads, return_inverse=True)[1].reshape(cells.shape)
    heads *= count
    heads += tails
    return heads


def facet_nodes(cells: Ints, facets: Ints) -> Ints:
    """The nodes of each named facet, followed by the node opposite it, (facets, corners)."""
    corners = cells.shape[1]
    owners, opposite = np.divmod(facets, corners)
    order = (opposite[:, None] + 1 + np.arange(corners)) % corners
    return np.asarray(cells[owners[:, None], order])


def pieces(cells: Ints) -> Ints:
    """The piece of each cell, numbered from 0. Cells with a node in common are of one piece."""
    count = int(cells.max()) + 1
    starts = np.repeat(cells[:, 0], cells.shape[1] - 1)
    edges = coo_array((np.ones(len(starts), bool), (starts, cells[:, 1:].ravel())), (count, count))
    of_node = connected_components(edges, directed=False)[1]
    present = np.bincount(of_node[cells[:, 0]]) > 0
    return np.asarray(np.cumsum(present)[of_node[cells[:, 0]]] - 1)


def collapsed(cells: Ints) -> Bools:
    """Which cells name one node twice."""
    found = np.zeros(len(cells), bool)
    for later in range(1, cells.shape[1]):
        for earlier in range(later):
            found |= cells[:, earlier] == cells[:, later]
    return found
