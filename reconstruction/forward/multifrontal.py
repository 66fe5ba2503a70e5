"""A sparse direct solver for many right-hand sides at once.

The solvers that install from wheels work through right-hand sides nearly one by one, and a build
needs hundreds. Here every step is a stack of dense matrix products. Optodes touch few nodes, so
one of the two sweeps of each solve also skips most of the mesh.
"""

from copy import copy
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from reconstruction.core.arrays import Floats, Ints, blocks
from reconstruction.core.threads import for_each, in_parallel
from reconstruction.forward.dissection import Batch, Dissection, Level
from reconstruction.forward.sweeps import Reach, Visit

_ROWS = 4096
_ENTRIES = 1 << 17
_WIDEST_SIDE_BY_SIDE = 5000


@dataclass(frozen=True)
class _Update:
    """Schur complements (children, n, n) for the fronts `slots` of a `batch`, at `positions`."""

    batch: int
    slots: Ints
    positions: Ints
    values: Floats

    def add_to(self, fronts: Floats) -> None:
        width = fronts.shape[1]
        starts = (self.slots[:, None] * width + self.positions) * width
        # In stretches, because the indices are as large as the values.
        for rows in blocks(self.positions.shape[1], _ENTRIES // max(self.positions.size, 1)):
            places = starts[:, rows, None] + self.positions[:, None]
            np.add.at(fronts.reshape(-1), places.ravel(), self.values[:, rows].ravel())


class Factor:
    """Block LDLᵀ of a symmetric positive definite matrix.

    A front with the dense matrix [[A, B], [Bᵀ, C]] keeps [A⁻¹, -A⁻¹B] and hands its parent
    C - BᵀA⁻¹B.
    """

    def __init__(self, matrix: csr_array, dissection: Dissection) -> None:
        self._place = dissection.place
        self._count = matrix.shape[0]
        self._steps: list[Floats] = []
        self._sweeps = dissection.sweeps
        rows = matrix[dissection.order]
        levels = dissection.levels
        inboxes: list[list[_Update]] = [[] for _ in levels[0].batches]
        for level, above in zip(levels, [*levels[1:], None], strict=True):
            work = zip(level.batches, inboxes, strict=True)
            # Huge fronts go one at a time, to save memory, and share out their products instead.
            each = map if level.widths.max() > _WIDEST_SIDE_BY_SIDE else in_parallel
            eliminated = each(partial(self._eliminate, rows, level, above), work)
            inboxes = [[] for _ in above.batches] if above else []
            for step, updates in eliminated:
                self._steps.append(step)
                while updates:
                    inboxes[updates[-1].batch].append(updates.pop())

    @property
    def dtype(self) -> np.dtype[np.floating]:
        """The type of the solutions."""
        return self._steps[0].dtype

    @property
    def column_bytes(self) -> int:
        """The memory that a solve needs for each right-hand side."""
        return int(self._count * self.dtype.itemsize)

    @property
    def entries(self) -> int:
        return sum(step.size for step in self._steps)

    def in_single_precision(self, *, in_place: bool = False) -> "Factor":
        """This factor rounded, which solves twice as fast.

        Only the finished factor is rounded, so the matrix's condition does not enter the error.
        """
        single = self if in_place else copy(self)
        single._steps = list(self._steps)
        for index in reversed(range(len(single._steps))):
            single._steps[index] = single._steps[index].astype(np.float32, copy=False)
        return single

    def _eliminate(
        self, rows: csr_array, level: Level, above: Level | None, work: tuple[Batch, list[_Update]]
    ) -> tuple[Floats, list[_Update]]:
        """What a batch keeps, and what it hands to its parents. Its inbox is emptied."""
        batch, inbox = work
        fronts = self._own_entries(rows, level, batch)
        while inbox:
            inbox.pop().add_to(fronts)
        own = batch.own
        step = np.empty(fronts[:, :own].shape)
        step[:, :, :own] = np.linalg.inv(fronts[:, :own, :own])
        coupling = fronts[:, :own, own:]

        def couple(part: slice) -> None:
            np.matmul(-step[:, part, :own], coupling, out=step[:, part, own:])

        for_each(couple, blocks(own, 256))
        if above is None:
            return step, []
        rest = _symmetric_product(coupling.mT, step[:, :, own:])
        rest += fronts[:, own:, own:]
        parents = level.parents[batch.fronts]
        positions = above.positions(parents[:, None], batch.nodes[:, own:])
        updates = []
        for index in np.unique(homes := above.batch_of[parents]):
            chosen = slice(None) if (homes == index).all() else homes == index
            slots = above.slot_of[parents[chosen]]
            updates.append(_Update(index, slots, positions[chosen], rest[chosen]))
        return step, updates

    def _own_entries(self, rows: csr_array, level: Level, batch: Batch) -> Floats:
        """The batch's dense matrices, holding the rows of its own nodes."""
        count, width = batch.nodes.shape
        fronts = np.zeros((count, width, width))
        padding = batch.nodes[:, : batch.own] == self._count
        slot, row = np.nonzero(padding)
        fronts[slot, row, row] = 1
        slot, row = np.nonzero(~padding)
        entries = rows[batch.nodes[slot, row]].tocoo()
        nodes = self._place[entries.col]
        ahead = nodes >= level.starts[0]
        slot, row = slot[entries.row[ahead]], row[entries.row[ahead]]
        fronts[slot, row, level.positions(batch.fronts[slot], nodes[ahead])] = entries.data[ahead]
        return fronts

    def reach(self, nodes: Ints) -> Reach:
        """The fronts that carry loads from `nodes`, which also suffice to solve for them."""
        return self._sweeps.reach(nodes)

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
        for visit in down or self._sweeps.everything:
            self._pass_on(visit, x)
        for visit in reversed(up or self._sweeps.everything):
            step = self._steps[visit.index][visit.fronts]
            x[visit.nodes[:, : visit.own]] = step @ x.take(visit.nodes, axis=0)
        out = np.empty((len(wanted), columns), self.dtype) if out is None else out
        for rows in blocks(len(wanted), _ROWS):
            out[rows] = x.take(self._place[wanted[rows]], axis=0)
        return out

    def _pass_on(self, visit: Visit, x: Floats) -> None:
        """Move the loads on these fronts to their borders."""
        loads = x.take(visit.nodes[:, : visit.own], axis=0)
        # The loads of a few neighbouring optodes leave most fronts empty.
        if visit.own == visit.nodes.shape[1] or not (loads[0, 0, 0] or loads.any()):
            return
        coupling = self._steps[visit.index][visit.fronts, :, visit.own :]
        shares = (coupling.mT @ loads).reshape(-1, x.shape[1])
        targets, summing = visit.border
        x[targets] += shares if summing is None else summing @ shares


def _symmetric_product(left: Floats, right: Floats) -> Floats:
    """left @ right for stacks whose products are symmetric. Large ones take half the work."""
    size = left.shape[1]
    result = np.empty((len(left), size, size))

    def fill(rows: slice) -> None:
        block = result[:, rows, : rows.stop]
        np.matmul(left[:, rows], right[:, :, : rows.stop], out=block)
        result[:, : rows.start, rows] = block[:, :, : rows.start].mT

    for_each(fill, blocks(size, 256)[::-1])
    return result
