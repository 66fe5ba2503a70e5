"""The linear algebra of a fit in which only the active nodes may differ from zero.

With A cut to their columns, the minimiser of ‖A x - d‖² + α ‖x - prior‖² is x = prior + Aᵀ z,
where (A Aᵀ + α) z = d - A · prior. Priors may come as a stack of rows.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, eigh

from reconstruction.core.arrays import Bools, Floats, Ints
from reconstruction.online.misfit import LeastSquares

_POLISHED_ALPHA = 1e-7


class FewNodes:
    """The nodes that have been tried so far, with their columns of A at hand."""

    def __init__(self, misfit: LeastSquares, nodes: Ints) -> None:
        self._misfit = misfit
        self.nodes, self._rows = nodes, misfit.columns(nodes)
        self._gram = np.empty((0, 0))

    def add(self, nodes: Ints) -> Floats:
        """Returns the new columns, as rows."""
        rows = self._misfit.columns(nodes)
        self.nodes, self._rows = np.append(self.nodes, nodes), np.vstack([self._rows, rows])
        return rows

    def keep(self, places: Ints) -> None:
        self.nodes, self._rows = self.nodes[places], self._rows[places]
        self._gram = np.empty((0, 0))

    def adjoint(self, z: Floats) -> Floats:
        return z @ self._rows.T

    def solve(
        self, active: Bools, alpha: float, data: Floats, prior: Floats
    ) -> tuple[Floats, Floats]:
        """z, and prior + Aᵀ z at all these nodes."""
        places = np.flatnonzero(active)
        rows = self._rows[places]
        unexplained = data - prior[..., places] @ rows
        if len(rows) >= rows.shape[1]:
            z = inverse_of(rows.T @ rows, alpha)(unexplained)
            return z, prior + self.adjoint(z)
        inverse = inverse_of(self._overlaps(places), alpha)
        departure = inverse(unexplained @ rows.T)
        z = (unexplained - departure @ rows) / alpha
        if alpha < _POLISHED_ALPHA:
            # A small α magnifies the rounding errors of z. This takes out those that A sees.
            correction = inverse(z @ rows.T - departure)
            z, departure = z - correction @ rows, departure + alpha * correction
        change = self.adjoint(z)
        change[..., places] = departure
        return z, prior + change

    def _overlaps(self, places: Ints) -> Floats:
        """Aᵀ A among these nodes. Each product of two columns is formed once."""
        known = len(self._gram)
        if known < len(self._rows):
            new = self._rows[known:] @ self._rows.T
            self._gram = np.block([[self._gram, new[:, :known].T], [new]])
        return self._gram[places].take(places, axis=1)


class AllNodes:
    """The whole support. A Aᵀ follows the active nodes from one step to the next."""

    def __init__(self, misfit: LeastSquares) -> None:
        self._misfit = misfit
        self.nodes = np.arange(misfit.basis.size)
        self._known: tuple[Bools, Floats] | None = None

    def adjoint(self, z: Floats) -> Floats:
        return self._misfit.adjoint(z)

    def solve(
        self, active: Bools, alpha: float, data: Floats, prior: Floats
    ) -> tuple[Floats, Floats]:
        """z, and prior + Aᵀ z at all nodes."""
        if prior.any():
            data = data - self._misfit.predict(active * prior)
        z = inverse_of(self._gram(active), alpha)(data)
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


def inverse_of(gram: Floats, alpha: float) -> Callable[[Floats], Floats]:
    """Applies (gram + α)⁻¹ along the last axis, for a positive semidefinite matrix."""
    if not len(gram):
        return lambda right: right
    shifted = gram.copy()
    shifted[np.diag_indices(len(gram))] += alpha
    try:
        factor = cho_factor(shifted.T, lower=True, overwrite_a=True, check_finite=False)
    except LinAlgError:
        # α is below the rounding errors of the matrix.
        squares, vectors = eigh(gram, check_finite=False)
        return lambda right: right @ vectors / (np.abs(squares) + alpha) @ vectors.T
    return lambda right: cho_solve(factor, right.T, check_finite=False).T
