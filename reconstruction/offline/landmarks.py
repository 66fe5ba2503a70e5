"""Select the data that a few landmark nodes would produce.

Randomly pivoted Cholesky on T_KK* T_KK, whose entries are (u(x)·u(y)) (v(x)·v(y)), picks the
nodes. It works on a sample of the nodes; a pass over all of them then measures what is lost.
"""

import numpy as np
from scipy.linalg.lapack import dpstrf, dtrtri

from reconstruction.core.arrays import Floats, Ints, blocks, squared_rows
from reconstruction.core.memory import Memory
from reconstruction.core.progress import Progress
from reconstruction.core.threads import for_each, serial_blas
from reconstruction.offline.modes import LOOSER, Modes
from reconstruction.offline.selection import Selection, Terms, node_energies, survey

_SAMPLE = 20_000
_NOISE = 16 * np.finfo(float).eps  # below this share, what is left of a node is round-off


class Landmarks:
    """A set of landmarks that grows with each call of `select`."""

    def __init__(
        self, modes: Modes, rng: np.random.Generator, memory: Memory, progress: Progress
    ) -> None:
        self._modes, self._rng, self._memory, self._progress = modes, rng, memory, progress
        self._energies = node_energies(modes)
        self._nodes: Ints = np.empty(0, int)
        self._triangle: Floats = np.empty((0, 0))  # the Cholesky factor of their kernel
        # Nodes where the weak modes are strong are the last to be explained.
        self._importance = _leverage(modes.u, modes.weights) + _leverage(modes.v, modes.weights)

    def select(self, allowed: float) -> Selection:
        """Add landmarks until the trace lost is at most `allowed`, or only round-off is left."""
        count = len(self._energies)
        while True:
            before = len(self._nodes)
            if count <= 1.5 * (size := max(_SAMPLE, 10 * before)):
                factor, left = self._extend(np.arange(count), np.ones(count), allowed, count)
                factor *= np.sqrt(self._modes.weights)
                return Selection(self._terms(), factor @ factor.T, float(left.sum()))
            chance = np.minimum(
                size * (self._importance / self._importance.sum() + 1 / count) / 2, 1
            )
            pool = np.flatnonzero(self._rng.random(count) < chance)
            # The landmarks fit their sample better than the other nodes, so aim lower.
            left = self._extend(pool, 1 / chance[pool], 0.6 * allowed, len(pool) // 4)[1]
            if len(self._nodes) >= len(pool) // 4:
                continue
            terms = self._terms()
            gram, kept = survey(self._modes, terms, self._progress)
            self._importance = np.maximum(self._energies - kept, 0)
            if self._importance.sum() <= allowed or len(self._nodes) == before:
                return Selection(terms, gram, float(self._importance.sum()))

    def _terms(self) -> Terms:
        whitening = dtrtri(self._triangle, lower=1)[0] if len(self._nodes) else None
        return Terms(self._modes.v[self._nodes], self._modes.u[self._nodes], whitening)

    @serial_blas()
    def _extend(self, pool: Ints, worth: Floats, goal: float, most: int) -> tuple[Floats, Floats]:
        """Pivot among `pool`, each node of which stands for `worth` nodes.

        Returns the factor (landmarks, pool) and the energy left at each node of the pool.
        """
        modes, energies = self._modes, self._energies[pool]
        u, v, weights = modes.u[pool], modes.v[pool], modes.weights[pool]
        known = len(self._nodes)
        factor = self._terms().coordinates(modes, pool).T.copy()
        left = np.maximum(energies - weights * squared_rows(factor.T), 0)
        pivots: Ints = np.empty(0, int)
        start = left @ worth
        while (trace := left @ worth) > goal or not len(factor):
            self._progress("Choosing landmarks", np.log(start / trace) / np.log(start / goal))
            odds = np.where(left > _NOISE * energies, left * worth, 0)
            tries = min(int(np.clip(len(factor) // 4, 32, 384)), int(np.count_nonzero(odds)))
            if not tries or len(factor) >= most:
                break
            chosen = self._rng.choice(len(pool), tries, replace=False, p=odds / odds.sum())
            earlier, root = factor[:, chosen], np.sqrt(weights[chosen])
            block = (u[chosen] @ u[chosen].T) * (v[chosen] @ v[chosen].T) - earlier.T @ earlier
            block *= np.outer(root, root)
            # Candidates that the others nearly explain would make the factor ill-conditioned.
            corner, order, rank, _ = dpstrf(block, tol=0.2 * np.median(left[chosen]), lower=1)
            if not rank:
                left[chosen] = _NOISE * energies[chosen]
                continue
            order = order[:rank] - 1
            solver = np.linalg.inv(np.tril(corner[:rank, :rank])) * root[order]
            chosen, earlier = chosen[order], np.ascontiguousarray(earlier[:, order].T)
            size = len(factor) + rank
            self._memory.require(
                8 * (rank * len(pool) + 4 * size**2), f"going beyond {size} landmarks", LOOSER
            )
            factor.resize((size, len(pool)), refcheck=False)

            def eliminate(
                part: slice,
                chosen: Ints = chosen,
                earlier: Floats = earlier,
                solver: Floats = solver,
            ) -> None:
                rows = (u[chosen] @ u[part].T) * (v[chosen] @ v[part].T)
                rows = solver @ (rows - earlier @ factor[: -len(chosen), part])
                factor[-len(chosen) :, part] = rows
                left[part] = np.maximum(left[part] - weights[part] * squared_rows(rows.T), 0)

            for_each(eliminate, blocks(len(pool), 1024))
            pivots = np.concatenate([pivots, chosen])
        triangle = np.zeros((len(factor), len(factor)))
        triangle[:known, :known] = self._triangle
        triangle[known:] = np.tril(factor[:, pivots].T, known)
        self._nodes, self._triangle = np.concatenate([self._nodes, pool[pivots]]), triangle
        return factor, left


def _leverage(fields: Floats, weights: Floats) -> Floats:
    energies = np.einsum("x,xk,xk->k", weights, fields, fields)
    inverse = 1 / np.maximum(energies, 1e-30 * energies.max())
    return np.asarray(weights * np.einsum("xk,xk,k->x", fields, fields, inverse))
