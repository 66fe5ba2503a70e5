"""Geometric nested dissection: the elimination order and the shape of the sparse factor.

The mesh is cut in halves again and again. The nodes of each cut, or of a part too small to cut,
form a *front*. A front's *border* is the nodes of earlier cuts that its part touches. Fronts of
one level are independent, so those of about equal size are padded and worked as one batch.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, triu
from scipy.sparse.csgraph import maximum_bipartite_matching

from reconstruction.core.arrays import Floats, Ints, blocks
from reconstruction.forward.sweeps import Sweeps, Visit

_LEAF_NODES = {2: 16, 3: 48}  # by dimension
_BATCH_ROWS = 4096


@dataclass(frozen=True)
class Batch:
    """Fronts padded to one shape. Padding refers to a spare node after the last."""

    fronts: Ints
    nodes: Ints  # (fronts, own + border): each front's own nodes, then its border
    own: int


class Level:
    """The fronts at one depth, whose own nodes are `starts[f]` to `starts[f + 1]`."""

    def __init__(self, starts: Ints, parents: Ints, border_keys: Ints, count: int) -> None:
        self.starts, self.parents, self._keys, self._count = starts, parents, border_keys, count
        self._first = np.searchsorted(border_keys, np.arange(len(starts)) * count)
        own, border = np.diff(starts), np.diff(self._first)
        self._own = _padded(np.maximum(own, 1))
        self.widths = self._own + _padded(border)
        self.batch_of = np.empty(len(own), np.int64)
        self.slot_of = np.empty(len(own), np.int64)  # each front's place in its batch
        self.batches: list[Batch] = []
        border_nodes = np.append(border_keys % count, count)
        shapes = self._own * (count + 1) + self.widths
        for shape in np.unique(shapes):
            alike = np.flatnonzero(shapes == shape)
            size, width = int(self._own[alike[0]]), int(self.widths[alike[0]])
            for rows in blocks(len(alike), _BATCH_ROWS // width):
                fronts = alike[rows]
                i, j = np.arange(size), np.arange(width - size)
                inner = np.where(i < own[fronts, None], starts[fronts, None] + i, count)
                outer = np.where(j < border[fronts, None], self._first[fronts, None] + j, -1)
                nodes = np.hstack([inner, border_nodes[outer]]).astype(np.int32)
                self.batch_of[fronts] = len(self.batches)
                self.slot_of[fronts] = np.arange(len(fronts))
                self.batches.append(Batch(fronts, nodes, size))

    def positions(self, fronts: Ints, nodes: Ints) -> Ints:
        """Where each node stands in its front's dense matrix; 0 for padding."""
        rank = np.searchsorted(self._keys, fronts * self._count + nodes) - self._first[fronts]
        own = nodes < self.starts[fronts + 1]
        position = np.where(own, nodes - self.starts[fronts], self._own[fronts] + rank)
        return np.where(nodes == self._count, 0, position)


class Dissection:
    """A nested dissection, which serves every matrix with the sparsity of `pattern`.

    `order` lists the nodes as they are eliminated, `place` is its inverse, and `levels` run from
    the leaves to the first cut.
    """

    def __init__(self, points: Floats, pattern: csr_array) -> None:
        count = len(points)
        edges = triu(pattern, k=1, format="coo")
        cuts = _cut(points, edges.row, edges.col)[::-1]
        self.order = np.concatenate([nodes for nodes, _, _ in cuts])
        self.place = np.empty(count, np.int64)
        self.place[self.order] = np.arange(count)
        a, b = self.place[edges.row], self.place[edges.col]
        early, late = np.minimum(a, b), np.maximum(a, b)
        self.levels: list[Level] = []
        first, inherited = 0, np.empty(0, np.int64)
        for nodes, fronts, parents in cuts:
            end = first + len(nodes)
            here = (early >= first) & (early < end)
            keys = np.concatenate([inherited, fronts[early[here] - first] * count + late[here]])
            keys = np.sort(keys[keys % count >= end])
            keys = keys[np.diff(keys, prepend=-1) != 0]
            starts = first + np.searchsorted(fronts, np.arange(len(parents) + 1))
            self.levels.append(Level(starts, parents, keys, count))
            first, inherited = end, parents[keys // count] * count + keys % count
        batches = (batch for level in self.levels for batch in level.batches)
        visits = [Visit(index, slice(None), b.nodes, b.own) for index, b in enumerate(batches)]
        self.sweeps = Sweeps(self.place, visits)

    @property
    def factor_bytes(self) -> int:
        """The memory that one factor keeps."""
        return 8 * sum(b.nodes.size * b.own for level in self.levels for b in level.batches)

    @property
    def scratch_bytes(self) -> int:
        """The memory needed besides, while factorising."""
        return 10 * max(int(np.square(level.widths).sum()) for level in self.levels)


def _cut(points: Floats, a: Ints, b: Ints) -> list[tuple[Ints, Ints, Ints]]:
    """For each depth: its nodes, their fronts in ascending order, and each front's parent."""
    leaf = _LEAF_NODES[points.shape[1]]
    nodes, part = np.arange(len(points)), np.zeros(len(points), np.int64)
    coordinates = np.ascontiguousarray(points.T)
    parents = np.zeros(1, np.int64)
    cuts: list[tuple[Ints, Ints, Ints]] = []
    while len(nodes):
        sizes = np.bincount(part)
        centred = (
            coordinates - np.array([np.bincount(part, x) / sizes for x in coordinates])[:, part]
        )
        widest = np.argmax([np.bincount(part, x * x) for x in centred], axis=0)
        upper = centred[widest[part], np.arange(len(part))] > 0
        above = np.bincount(part, upper)
        done = ((sizes <= leaf) | (above == 0) | (above == sizes))[part]
        side = np.zeros(len(points), np.int8)
        side[nodes] = np.where(done, 0, 1 + upper)
        crossing = np.flatnonzero(side[a] + side[b] == 3)
        low = np.where(side[a[crossing]] == 1, a[crossing], b[crossing])
        side[_cover(low, a[crossing] + b[crossing] - low)] = 0
        done = side[nodes] == 0
        by_front = np.argsort(part[done], kind="stable")
        cuts.append((nodes[done][by_front], part[done][by_front], parents))
        halves = (2 * part + upper)[~done]
        exists = np.bincount(halves) > 0
        parents, part = np.flatnonzero(exists) // 2, (np.cumsum(exists) - 1)[halves]
        nodes, coordinates = nodes[~done], coordinates[:, ~done]
    return cuts


def _cover(low: Ints, high: Ints) -> Ints:
    """The fewest nodes that meet every edge across the cut, by Kőnig's theorem."""
    if not len(low):
        return low
    lows, rows = np.unique(low, return_inverse=True)
    highs, columns = np.unique(high, return_inverse=True)
    across = csr_array((np.ones(len(rows), bool), (rows, columns)))
    partners = maximum_bipartite_matching(across, perm_type="row")
    # Follow alternating paths from the unmatched low nodes.
    reached_low = ~np.isin(np.arange(len(lows)), partners)
    reached_high = np.zeros(len(highs), bool)
    frontier = np.flatnonzero(reached_low)
    while len(frontier):
        neighbours = np.unique(across[frontier].indices)
        neighbours = neighbours[~reached_high[neighbours]]
        reached_high[neighbours] = True
        frontier = partners[neighbours]
        reached_low[frontier] = True
    return np.concatenate([lows[~reached_low], highs[reached_high]])


def _padded(sizes: Ints) -> Ints:
    """Round up by at most a quarter, so that few shapes remain. Large fronts go singly anyway."""
    step = 2 ** np.clip(np.log2(np.maximum(sizes, 1)).astype(int) - 2, 0, 4)
    return np.asarray(-(-sizes // step) * step)
