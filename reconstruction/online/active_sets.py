"""The linear algebra of a fit in which only the active nodes may differ from zero.

With A cut to their columns, the minimiser of ‖A x - d‖² + α ‖x - prior‖² is x = prior + Aᵀ z,
where (A Aᵀ + α) z = d - A · prior.
"""

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, eigh

from reconstruction.core.arrays import Bools, Floats, Ints
from reconstruction.online.misfit import Misfit


class FewNodes:
    """The nodes that have been tried so far, with their columns of A at hand."""

    def __init__(self, misfit: Misfit, nodes: Ints) -> None:
        self._misfit = misfit
        self.nodes, self._rows = nodes, misfit.columns(nodes)

    def add(self, nodes: Ints) -> None:
        self.nodes = np.concatenate([self.nodes, nodes])
        self._rows = np.vstack([self._rows, self._misfit.columns(nodes)])

    def adjoint(self, z: Floats) -> Floats:
        return self._rows @ z

    def solve(
        self, active: Bools, alpha: float, data: Floats, prior: Floats
    ) -> tuple[Floats, Floats]:
        """z, and prior + Aᵀ z at all these nodes."""
        rows = self._rows[active]
        unexplained = data - prior[active] @ rows
        if len(rows) >= len(data):
            z = solve_shifted(rows.T @ rows, alpha, unexplained)
            return z, prior + self.adjoint(z)
        departure = solve_shifted(rows @ rows.T, alpha, rows @ unexplained)
        z = (unexplained - departure @ rows) / alpha
        change = self.adjoint(z)
        # The same numbers, without the rounding errors that a small α magnifies.
        change[active] = departure
        return z, prior + change


class AllNodes:
    """The whole support. A Aᵀ follows the active nodes from one step to the next."""

    def __init__(self, misfit: Misfit) -> None:
        self._misfit = misfit
        self.nodes = np.arange(misfit.basis.size)
        self._known: tuple[Bools, Floats] | None = None

    def adjoint(self, z: Floats) -> Floats:
        return self._misfit.adjoint(z, exact=True)

    def solve(
        self, active: Bools, alpha: float, data: Floats, prior: Floats
    ) -> tuple[Floats, Floats]:
        """z, and prior + Aᵀ z at all nodes."""
        if prior.any():
            data = data - self._misfit.predict(active * prior)
        z = solve_shifted(self._gram(active), alpha, data)
        return z, prior + self.adjoint(z)

    def _gram(self, active: Bools) -> Floats:
        misfit, known = self._misfit, self._known
        if known is None or (active != known[0]).sum() > misfit.basis.rank:
            gram = misfit.reduce(misfit.reduce(misfit.basis.gram(active)).T)
        else:
            added = misfit.columns(np.flatnonzero(active & ~known[0]))
            dropped = misfit.columns(np.flatnonzero(known[0] & ~active))
            gram = known[1] + added.T @ added - dropped.T @ dropped
        self._known = active, gram
        return gram


def solve_shifted(gram: Floats, alpha: float, right: Floats) -> Floats:
    """(gram + α)⁻¹ right, for a positive semidefinite matrix."""
    if not len(gram):
        return right
    shifted = gram.copy()
    shifted[np.diag_indices(len(gram))] += alpha
    try:
        factor = cho_factor(shifted.T, lower=True, overwrite_a=True, check_finite=False)
    except LinAlgError:
        # α is below the rounding errors of the matrix.
        squares, vectors = eigh(gram, check_finite=False)
        return np.asarray(vectors / (np.abs(squares) + alpha) @ (vectors.T @ right))
    return np.asarray(cho_solve(factor, right, check_finite=False))
