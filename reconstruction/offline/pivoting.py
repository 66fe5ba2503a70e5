"""Randomly pivoted Cholesky on T_KK* T_KK, whose entries are Σ (u(x)·u(y)) (v(x)·v(y))."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpstrf

from reconstruction.core.arrays import Floats, Ints, blocks
from reconstruction.core.threads import for_each
from reconstruction.offline.outer import OuterProducts

_NODES = 1024


@dataclass(frozen=True)
class Candidates:
    """Nodes drawn by what is still lost of them, and the kernel of that rest among them."""

    nodes: Ints
    kernel: Floats

    def concentration(self) -> float:
        """An estimate of the largest eigenvalue's share in the trace of all that is lost.

        Each candidate stands for an equal part of that trace. Its product with itself does not.
        """
        lengths = np.sqrt(np.maximum(np.diag(self.kernel), np.finfo(float).tiny))
        cosines = np.clip(self.kernel / lengths / lengths[:, None], -1, 1)
        return float(np.linalg.eigvalsh(cosines)[-1] - 1) / len(self.nodes)


class Pivoting:
    """A partial Cholesky factor (pivots, nodes) of the kernel of `columns` of unit length.

    `left` is the share of each node that the pivots do not explain. Node x has the energy
    `energies[x]`, and stands for `worth[x]` nodes of the mesh.
    """

    def __init__(
        self, columns: OuterProducts, energies: Floats, worth: Floats, factor: Floats
    ) -> None:
        self._columns, self._energies, self._worth = columns, energies, worth
        self.factor = factor
        self.left = np.maximum(1 - np.einsum("rx,rx->x", factor, factor, dtype=float), 0)
        self.pivots: Ints = np.empty(0, int)
        self._noise = 16 * np.finfo(columns.dtype).eps  # what is left below this is round-off

    @property
    def lost(self) -> Floats:
        """Each node's part in the trace that is lost."""
        return np.asarray(self.left * self._energies * self._worth)

    def draw(self, count: int, rng: np.random.Generator) -> Candidates | None:
        """At most that many candidates; None if only round-off is left."""
        odds = np.where(self.left > self._noise, self.lost, 0)
        if not odds.any():
            return None
        odds /= odds.sum()
        count = min(count, int(np.count_nonzero(odds)))
        nodes = rng.choice(len(odds), count, replace=False, p=odds)
        drawn, earlier = self._columns[nodes], self.factor[:, nodes]
        kernel = drawn.inner(drawn) - earlier.T @ earlier
        return Candidates(nodes, kernel.astype(float))

    def take(self, candidates: Candidates, most: int) -> None:
        """Pivot on at most that many candidates, those first that the others explain least."""
        nodes = candidates.nodes
        roots = np.sqrt(self._energies[nodes])
        block = candidates.kernel * np.outer(roots, roots)
        # The weak ones would make the factor ill-conditioned.
        least = 0.2 * np.median(self.left[nodes] * roots**2)
        corner, order, rank, _ = dpstrf(block, tol=least, lower=1)
        if not rank:
            self.left[nodes] = np.minimum(self.left[nodes], self._noise)
            return
        rank = min(rank, most)
        order = order[:rank] - 1
        solver = np.linalg.inv(np.tril(corner[:rank, :rank])) * roots[order]
        self._eliminate(nodes[order], solver.astype(self.factor.dtype))

    def _eliminate(self, nodes: Ints, solver: Floats) -> None:
        known = len(self.factor)
        pivots = self._columns[nodes]
        earlier = np.ascontiguousarray(self.factor[:, nodes].T)
        self.factor.resize((known + len(nodes), len(self.left)), refcheck=False)

        def eliminate(part: slice) -> None:
            rows = pivots.inner(self._columns[part])
            rows -= earlier @ self.factor[:known, part]
            rows = np.matmul(solver, rows, out=self.factor[known:, part])
            self.left[part] = np.maximum(self.left[part] - np.einsum("rx,rx->x", rows, rows), 0)

        for_each(eliminate, blocks(len(self.left), _NODES))
        self.pivots = np.concatenate([self.pivots, nodes])
