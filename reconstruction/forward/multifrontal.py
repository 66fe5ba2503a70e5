"""A sparse direct solver for many right-hand sides at once.

The solvers that install from wheels work through right-hand sides nearly one by one, and a build
needs hundreds. Here every step is a stack of dense matrix products. Optodes touch few nodes, so
one of the two sweeps of each solve also skips most of the mesh.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from reconstruction.core.arrays import Floats, Ints, blocks
from reconstruction.core.threads import in_parallel
from reconstruction.forward.dissection import Batch, Dissection, Level

_ROWS = 4096


@dataclass(frozen=True)
class _Visit:
    """The `fronts` of batch number `index` that a sweep visits, with their `nodes`."""

    index: int
    fronts: Ints | slice
    nodes: Ints
    own: int

    @cached_property
    def border(self) -> tuple[Ints, csr_array | None]:
        """The distinct border nodes, and the matrix that sums the shares of several fronts."""
        nodes = self.nodes[:, self.own :].ravel()
        if len(self.nodes) == 1:
            return nodes, None
        targets, slots = np.unique(nodes, return_inverse=True)
        ones = np.ones(len(slots), np.float32)
        return targets, csr_array((ones, (slots, np.arange(len(slots)))))


Reach = list[_Visit]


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
            eliminated = in_parallel(partial(self._eliminate, dense), level.batches)
            for batch, (step, update) in zip(level.batches, eliminated, strict=True):
                self._steps.append((batch, step))
                if above:
                    parents = level.parents[batch.fronts, None]
                    at = above.positions(parents, batch.nodes[:, batch.own :])
                    rows = above.offsets[parents] + at * above.widths[parents]
                    np.add.at(dense_above, (rows[:, :, None] + at[:, None]).ravel(), update.ravel())
            dense = dense_above
        self._everything = [
            _Visit(index, slice(None), batch.nodes, batch.own)
            for index, (batch, _) in enumerate(self._steps)
        ]

    @property
    def dtype(self) -> np.dtype[np.floating]:
        """The type of the solutions."""
        return self._steps[0][1].dtype

    @property
    def column_bytes(self) -> int:
        """The memory that a solve needs for each right-hand side."""
        return int(self._count * self.dtype.itemsize)

    @property
    def entries(self) -> int:
        return sum(step.size for _, step in self._steps)

    def in_single_precision(self) -> "Factor":
        """A rounded copy, which solves twice as fast.

        Only the finished factor is rounded, so the matrix's condition does not enter the error.
        """
        single = copy(self)
        single._steps = [(batch, step.astype(np.float32)) for batch, step in self._steps]
        return single

    def _add_entries(self, dense: Floats, level: Level, rows: csr_array) -> None:
        entries = rows.tocoo()
        row, column = entries.row + level.starts[0], self._place[entries.col]
        ahead = column >= level.starts[0]
        row, column = row[ahead], column[ahead]
        front = np.searchsorted(level.starts, row, side="right") - 1
        start = level.offsets[front] + (row - level.starts[front]) * level.widths[front]
        dense[start + level.positions(front, column)] += entries.data[ahead]

    def _eliminate(self, dense: Floats, batch: Batch) -> tuple[Floats, Floats]:
        """What the batch keeps, and what it hands to the parents."""
        (count, width), own = batch.nodes.shape, batch.own
        fronts = dense[batch.offset : batch.offset + count * width**2].reshape(count, width, width)
        front, padding = np.nonzero(batch.nodes[:, :own] == self._count)
        fronts[front, padding, padding] = 1
        step = np.empty((count, own, width))
        step[:, :, :own] = np.linalg.inv(fronts[:, :own, :own])
        coupling = fronts[:, :own, own:]
        np.matmul(-step[:, :, :own], coupling, out=step[:, :, own:])
        update: Floats = coupling.mT @ step[:, :, own:]
        update += fronts[:, own:, own:]
        return step, update

    def reach(self, nodes: Ints) -> Reach:
        """The fronts that carry loads from `nodes`, which also suffice to solve for them."""
        marked = np.zeros(self._count + 1, bool)
        marked[self._place[nodes]] = True
        reach: Reach = []
        for whole in self._everything:
            touched = np.flatnonzero(marked[whole.nodes[:, : whole.own]].any(axis=1))
            if len(touched) == len(whole.nodes):
                reach.append(whole)
            elif len(touched):
                reach.append(_Visit(whole.index, touched, whole.nodes[touched], whole.own))
            marked[whole.nodes[touched]] = True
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
        columns = loads.shape[1]
        x = np.zeros((self._count + 1, columns), self.dtype)
        for rows in blocks(len(at), _ROWS):
            x[self._place[at[rows]]] = loads[rows] * (1 if scale is None else scale[rows, None])
        for visit in down or self._everything:
            self._pass_on(visit, x)
        for visit in reversed(up or self._everything):
            step = self._steps[visit.index][1][visit.fronts]
            x[visit.nodes[:, : visit.own]] = step @ x.take(visit.nodes, axis=0)
        out = np.empty((len(wanted), columns), self.dtype) if out is None else out
        for rows in blocks(len(wanted), _ROWS):
            out[rows] = x.take(self._place[wanted[rows]], axis=0)
        return out

    def _pass_on(self, visit: _Visit, x: Floats) -> None:
        """Move the loads on these fronts to their borders."""
        loads = x.take(visit.nodes[:, : visit.own], axis=0)
        # The loads of a few neighbouring optodes leave most fronts empty.
        if visit.own == visit.nodes.shape[1] or not (loads[0, 0, 0] or loads.any()):
            return
        coupling = self._steps[visit.index][1][visit.fronts, :, visit.own :]
        shares = (coupling.mT @ loads).reshape(-1, x.shape[1])
        targets, summing = visit.border
        x[targets] += shares if summing is None else summing @ shares
