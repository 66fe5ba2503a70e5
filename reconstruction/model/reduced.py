"""The reduced operator T_N = Q_N T and its certificate."""

from dataclasses import dataclass

import numpy as np

from reconstruction.core.arrays import Floats, blocks
from reconstruction.core.threads import summed


@dataclass(frozen=True)
class Certificate:
    """‖T - Q_N T‖ ≤ `error_bound`, except with probability `failure_probability`.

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


@dataclass(frozen=True)
class Reduced:
    """T_N(c) = Q_Nᵀ Σ y for c = y @ `synthesis_basis`.

    P_N takes the inner products of M_KK with r outer products, `detector_terms[s] ⊗
    source_terms[s]`, and combines them by `mixing` (r, N). The basis (N, support) is
    orthonormal in the norm of c, and is kept in float32 because synthesis is bound by memory.
    """

    detector_terms: Floats
    source_terms: Floats
    mixing: Floats
    singular_values: Floats
    synthesis_basis: Floats

    @property
    def rank(self) -> int:
        return len(self.singular_values)

    def coordinates(self, matrix: Floats) -> Floats:
        """P_N M_KK."""

        def share(terms: slice) -> Floats:
            overlaps = np.vecdot(self.detector_terms[terms] @ matrix, self.source_terms[terms])
            return np.asarray(overlaps @ self.mixing[terms])

        return summed(share, blocks(len(self.mixing), max(2**25 // matrix.size, 256)))

    def expand(self, coordinates: Floats) -> Floats:
        """P_Nᵀ: the K × K matrix with these coordinates."""
        return self.detector_terms.T @ ((self.mixing @ coordinates)[:, None] * self.source_terms)


@dataclass(frozen=True)
class ReducedPairs:
    """T_N for weights that do not factor. The modes are identities, so M_KK is W ∘ M itself.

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
