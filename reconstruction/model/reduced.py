"""The reduced operator T_N = Q_N T and its certificate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reconstruction.core.arrays import Floats, blocks
from reconstruction.core.threads import WORKERS, summed


@dataclass(frozen=True)
class Certificate:
    """The guarantee that ‖T - Q_N T‖ ≤ `error_bound`, but with `failure_probability`.

    The bound is the root of the sum of the four squared `*_error` parts.
    """

    method: str
    operator_norm: float
    tolerance: float
    error_bound: float
    modes_error: float
    selection_error: float
    truncation_error: float
    rounding_error: float
    failure_probability: float

    def same_reduction(self, other: "Certificate") -> bool:
        """With equal signatures, this makes two models the same as a whole."""
        mine, theirs = ([c.operator_norm, c.tolerance, c.error_bound] for c in (self, other))
        return bool(np.allclose(mine, theirs, rtol=1e-6, atol=0))


@dataclass(frozen=True)
class Reduced:
    """The reduced operator: T_N(c) = Q_Nᵀ Σ y for c = y @ `synthesis_basis`.

    P_N takes the inner products of M_KK with r terms, and combines them by `mixing` (r, N). In
    each view, term s is that view's part of `detector_terms[s] ⊗ source_terms[s]`. The basis
    (N, support) is orthonormal in the norm of c, and is kept in float32 because synthesis is bound
    by memory.
    """

    detector_terms: Floats
    source_terms: Floats
    mixing: Floats
    singular_values: Floats
    synthesis_basis: Floats
    view_count: int = 1

    @property
    def rank(self) -> int:
        return len(self.singular_values)

    @cached_property
    def terms(self) -> list[tuple[Floats, Floats]]:
        """Each view's detector and source terms."""
        sides = (
            np.hsplit(side, self.view_count) for side in (self.detector_terms, self.source_terms)
        )
        return list(zip(*sides, strict=True))

    def coordinates(self, matrix: Floats) -> Floats:
        """P_N M_KK."""
        views = list(zip(self.terms, np.hsplit(matrix, self.view_count), strict=True))

        def share(rows: slice) -> Floats:
            overlaps = sum(np.vecdot(v[rows] @ part, u[rows]) for (v, u), part in views)
            return np.asarray(overlaps @ self.mixing[rows])

        return summed(share, self._shares)

    def expand(self, coordinates: Floats) -> Floats:
        """P_Nᵀ: the M_KK with these coordinates."""

        def share(rows: slice) -> Floats:
            weights = (self.mixing[rows] @ coordinates)[:, None]
            return np.hstack([v[rows].T @ (weights * u[rows]) for v, u in self.terms])

        return summed(share, self._shares)

    @cached_property
    def _shares(self) -> list[slice]:
        """The terms of each worker. Up to some millions of products, one does it sooner alone."""
        count, (detectors, sources) = len(self.mixing), self.terms[0]
        products = self.view_count * detectors.size * sources.shape[1]
        return blocks(count, -(-count // WORKERS) if products > 3e7 else count)


@dataclass(frozen=True)
class ReducedPairs:
    """The reduced operator for weights that do not factor, whose M_KK is W ∘ M itself.

    `projection` (detectors, sources, N) holds the left singular vectors. The rest is as in
    `Reduced`.
    """

    projection: Floats
    singular_values: Floats
    synthesis_basis: Floats

    @property
    def rank(self) -> int:
        return len(self.singular_values)

    def coordinates(self, matrix: Floats) -> Floats:
        """P_N M_KK."""
        return np.asarray(matrix.ravel() @ self.projection.reshape(-1, self.rank))

    def expand(self, coordinates: Floats) -> Floats:
        """P_Nᵀ: the matrix with these coordinates."""
        flat = self.projection.reshape(-1, self.rank) @ coordinates
        return np.asarray(flat.reshape(self.projection.shape[:2]))
