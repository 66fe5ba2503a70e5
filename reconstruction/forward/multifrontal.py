"""A sparse direct solver for many right-hand sides at once.

The solvers that install from wheels work through right-hand sides nearly one by one, and a build
needs hundreds. Here every step is a stack of dense matrix products. Optodes touch few nodes, so
one of the two sweeps of each solve also skips most of the mesh.
"""

import numpy as np
from scipy.sparse import csc_array, csr_array

from reconstruction.core.arrays import Floats, Ints, blocks
from reconstruction.forward.dissection import Batch, Dissection, Level

_ROWS = 4096
# For each batch, which of its fronts a sweep visits.
Reach = list[Ints | slice]


class Factor:
    """Block LDLᵀ of a symmetric positive definite matrix.

    A front with the dense matrix [[A, B], [Bᵀ, C]] keeps [A⁻¹, -A⁻¹B] and hands its parent
    C - BᵀA⁻¹B.
    """

    def __init__(self, matrix: csr_array, dissection: Dissection) -> None:
        self._place = dissection.place
        self._count = matrix.shape[0]
        self._steps: list[tuple[Batch, Floats]] = []
        levels = dissection.levels
        dense = np.zeros(levels[0].size)
        for level, above in zip(levels, [*levels[1:], None], strict=True):
            self._add_entries(
                dense, level, matrix[dissection.order[level.starts[0] : level.starts[-1]]]
            )
            dense_above = np.zeros(above.size if above else 0)
            for batch in level.batches:
                update = self._eliminate(dense, batch)
                if above:
                    parents = level.parents[batch.fronts, None]
                    at = above.positions(parents, batch.nodes[:, batch.own :])
                    rows = above.offsets[parents] + at * above.widths[parents]
                    np.add.at(dense_above, (rows[:, :, None] + at[:, None]).ravel(), update.ravel())
            dense = dense_above

    def _add_entries(self, dense: Floats, level: Level, rows: csr_array) -> None:
        entries = rows.tocoo()
        row, column = entries.row + level.starts[0], self._place[entries.col]
        ahead = column >= level.starts[0]
        row, column = row[ahead], column[ahead]
        front = np.searchsorted(level.starts, row, side="right") - 1
        start = level.offsets[front] + (row - level.starts[front]) * level.widths[front]
        dense[start + level.positions(front, column)] += entries.data[ahead]

    def _eliminate(self, dense: Floats, batch: Batch) -> Floats:
        (count, width), own = batch.nodes.shape, batch.own
        fronts = dense[batch.offset : batch.offset + count * width**2].reshape(count, width, width)
        front, padding = np.nonzero(batch.nodes[:, :own] == self._count)
        fronts[front, padding, padding] = 1
        step = np.empty((count, own, width))
        step[:, :, :own] = np.linalg.inv(fronts[:, :own, :own])
        coupling = fronts[:, :own, own:]
        np.matmul(-step[:, :, :own], coupling, out=step[:, :, own:])
        self._steps.append((batch, step))
        update: Floats = coupling.mT @ step[:, :, own:]
        update += fronts[:, own:, own:]
        return update

    def reach(self, nodes: Ints) -> Reach:
        """The fronts that carry loads from `nodes`, which also suffice to solve for them."""
        marked = np.zeros(self._count + 1, bool)
        marked[self._place[nodes]] = True
        reach: Reach = []
        for batch, _ in self._steps:
            touched = marked[batch.nodes[:, : batch.own]].any(axis=1)
            reach.append(slice(None) if touched.all() else np.flatnonzero(touched))
            marked[batch.nodes[touched]] = True
            marked[-1] = False
        return reach

    def solve(
        self,
        loads: Floats,
        at: Ints,
        wanted: Ints,
        down: Reach | None = None,
        up: Reach | None = None,
        *,
        scale: Floats | None = None,
        out: Floats | None = None,
    ) -> Floats:
        """The solutions at the nodes `wanted`, for columns of `loads` on the nodes `at`.

        `down` and `up` are `reach(at)` and `reach(wanted)`, where those save work. Each load is
        multiplied by its `scale`. That and `out` spare the caller copies as large as the mesh.
        """
        everything: Reach = [slice(None)] * len(self._steps)
        columns = loads.shape[1]
        x = np.zeros((self._count + 1, columns))
        for rows in blocks(len(at), _ROWS):
            x[self._place[at[rows]]] = loads[rows] * (1 if scale is None else scale[rows, None])
        for (batch, step), fronts in zip(self._steps, down or everything, strict=True):
            nodes, own = batch.nodes[fronts], batch.own
            if nodes[:, own:].size:
                passed = step[fronts, :, own:].mT @ x.take(nodes[:, :own], axis=0)
                # Neighbouring fronts share border nodes; a sparse product sums their shares.
                targets, slots = np.unique(nodes[:, own:].ravel(), return_inverse=True)
                summing = csc_array((np.ones(len(slots)), slots, np.arange(len(slots) + 1)))
                x[targets] += summing @ passed.reshape(-1, columns)
        for (batch, step), fronts in zip(self._steps[::-1], (up or everything)[::-1], strict=True):
            nodes = batch.nodes[fronts]
            if len(nodes):
                x[nodes[:, : batch.own]] = step[fronts] @ x.take(nodes, axis=0)
        out = np.empty((len(wanted), columns)) if out is None else out
        for rows in blocks(len(wanted), _ROWS):
            out[rows] = x.take(self._place[wanted[rows]], axis=0)
        return out
