"""Select the data that a few landmark nodes would produce.

Randomly pivoted Cholesky picks the nodes. On a large mesh it works on a sample of the nodes;
a pass over all of them then measures what is lost.
"""

import numpy as np
from scipy.linalg.lapack import dtrtri

from reconstruction.core.arrays import Floats, Ints, blocks
from reconstruction.core.memory import Memory
from reconstruction.core.products import add_gram
from reconstruction.core.progress import Progress
from reconstruction.offline.modes import Modes
from reconstruction.offline.pivoting import Pivoting
from reconstruction.offline.selection import Selection, Terms, survey
from reconstruction.offline.sketch import LOOSER

_SAMPLE = 20_000


class Landmarks:
    """A set of landmarks that grows with each call of `select`.

    With `by_norm` it stops on an estimate of the norm of what is lost, and not on its trace.
    """

    def __init__(
        self,
        modes: Modes,
        rng: np.random.Generator,
        memory: Memory,
        progress: Progress,
        *,
        by_norm: bool = False,
    ) -> None:
        self._modes, self._rng, self._memory, self._progress = modes, rng, memory, progress
        self._by_norm = by_norm
        self._nodes: Ints = np.empty(0, int)
        self._triangle: Floats = np.empty((0, 0))  # the Cholesky factor of their kernel
        self._lost: Floats | None = None  # at each node, as last surveyed

    def select(self, allowed: float) -> Selection:
        """Add landmarks until at most `allowed` is lost, or only round-off is left."""
        energies = self._modes.energies
        count = len(energies)
        while True:
            before = len(self._nodes)
            size = max(_SAMPLE, 10 * before)
            if count <= 1.5 * size:
                pivoting = self._extend(slice(None), np.ones(count), allowed, count)
                dropped = float(pivoting.lost.sum())
                # Unlike the differences that made it, the factor survives rounding: its rows
                # shrink as the singular values do. Only a bound by the trace needs every digit.
                factor = pivoting.factor.astype(np.float32 if self._by_norm else float, copy=False)
                del pivoting
                return Selection(self._terms(), _gram(factor, energies), dropped, factor)
            pool, worth = self._sample(size)
            # The landmarks fit their sample better than the other nodes, so aim lower.
            self._extend(pool, worth, 0.6 * allowed, len(pool) // 4)
            if len(self._nodes) >= len(pool) // 4 > before:
                continue
            terms = self._terms()
            gram, kept = survey(self._modes, terms, self._progress)
            self._lost = np.maximum(energies - kept, 0)
            dropped = float(self._lost.sum())
            if dropped <= allowed or self._by_norm or len(self._nodes) == before:
                return Selection(terms, gram, dropped)

    def _sample(self, size: int) -> tuple[Ints, Floats]:
        """About that many nodes, and how many each stands for."""
        modes, importance = self._modes, self._lost
        if importance is None:
            # Nodes where the weak modes are strong are the last to be explained.
            sides = *modes.columns.u, *modes.columns.v
            importance = np.sum([_leverage(side, modes.energies) for side in sides], axis=0)
        shares = (importance / importance.sum() + 1 / len(importance)) / 2
        chance = np.minimum(size * shares, 1)
        pool = np.flatnonzero(self._rng.random(len(chance)) < chance)
        return pool, 1 / chance[pool]

    def _terms(self) -> Terms:
        whitening = dtrtri(self._triangle, lower=1)[0] if len(self._nodes) else None
        return Terms(self._modes.columns[self._nodes], whitening)

    def _extend(self, pool: Ints | slice, worth: Floats, goal: float, most: int) -> Pivoting:
        """Pivot among `pool`, each node of which stands for `worth` nodes."""
        modes = self._modes
        factor = self._terms().coordinates(modes, pool).T.copy()
        pivoting = Pivoting(modes.columns[pool], modes.energies[pool], worth, factor)
        start = pivoting.lost.sum()
        while (size := len(pivoting.factor)) < most:
            tries = int(np.clip(size // 4, 128 if self._by_norm else 32, 384))
            candidates = pivoting.draw(tries, self._rng)
            if candidates is None:
                break
            each = pivoting.lost
            lost = each.sum()
            if self._by_norm:
                lost = lost * candidates.concentration() + (each / worth).max()
            if lost <= goal and size:
                break
            if lost > goal and start > lost:
                self._progress("Choosing landmarks", np.log(start / lost) / np.log(start / goal))
            room = 8 * (tries * len(worth) + 4 * (size + tries) ** 2)
            self._memory.require(room, f"going beyond {size} landmarks", LOOSER)
            # A full round lowers the norm about e-fold, so the last one can be short.
            needed = np.log(max(lost / goal, 1.2)) if self._by_norm else 1
            pivoting.take(candidates, int(needed * tries))
        self._adopt(np.arange(len(modes.energies))[pool][pivoting.pivots], pivoting)
        return pivoting

    def _adopt(self, nodes: Ints, pivoting: Pivoting) -> None:
        known, size = len(self._nodes), len(pivoting.factor)
        triangle = np.zeros((size, size))
        triangle[:known, :known] = self._triangle
        triangle[known:] = np.tril(pivoting.factor[:, pivoting.pivots].T, known)
        self._nodes = np.concatenate([self._nodes, nodes])
        self._triangle = triangle


def _gram(factor: Floats, energies: Floats) -> Floats:
    trace = energies.sum()
    roots = np.sqrt(energies / trace).astype(factor.dtype)
    gram = np.zeros((len(factor),) * 2)
    for nodes in blocks(len(roots), 8192):
        add_gram(gram, (factor[:, nodes] * roots[nodes]).T)
    return np.asarray(trace * gram)


def _leverage(fields: Floats, energies: Floats) -> Floats:
    by_mode = np.einsum("x,xk,xk->k", energies, fields, fields)
    inverse = 1 / np.maximum(by_mode, 1e-30 * by_mode.max())
    return np.asarray(energies * np.einsum("xk,xk,k->x", fields, fields, inverse))
