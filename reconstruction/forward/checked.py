"""Solves that trust no solver: each solution is put back into the assembled system."""

import numpy as np
from scipy.sparse import csr_array

from reconstruction.core.arrays import Floats, Ints, blocks
from reconstruction.core.errors import FluostreamError
from reconstruction.core.threads import WORKERS, for_each, in_parallel
from reconstruction.forward.dissection import Dissection
from reconstruction.forward.multifrontal import Factor

_MOST_RESIDUAL = 1e-9  # of the sum of the terms' sizes


class CheckedSolver:
    """The map A⁻¹ in float64, between sparse `loads` (mesh nodes, optodes) and the `support`."""

    def __init__(self, matrix: csr_array, points: Floats, support: Ints) -> None:
        self._matrix, self._support = matrix, support
        self._factor = Factor(matrix, Dissection(points, abs(matrix)))
        self._nodes = np.arange(len(points))
        self._sizes = abs(matrix).sum(axis=0)
        self._width = int(np.clip(2**24 // len(points) // WORKERS, 8, 64))

    def fields(self, loads: csr_array, mixtures: Floats) -> Floats:
        """The light of these mixtures of the optodes, (support, mixtures)."""
        fields = np.empty((len(self._support), mixtures.shape[1]))

        def fill(columns: slice) -> None:
            fields[:, columns] = self._solve(loads @ mixtures[:, columns])[self._support]

        for_each(fill, blocks(mixtures.shape[1], self._width))
        return fields

    def readings(self, loads: csr_array, densities: Floats) -> Floats:
        """What the optodes read of light made in the support, (optodes, densities)."""

        def read(columns: slice) -> Floats:
            made = np.zeros((len(self._nodes), columns.stop - columns.start))
            made[self._support] = densities[:, columns]
            return np.asarray(loads.T @ self._solve(made))

        return np.hstack(list(in_parallel(read, blocks(densities.shape[1], self._width))))

    def direct_light(self, sources: csr_array, detectors: csr_array) -> Floats:
        """What each detector reads of each source, (sources, detectors)."""
        if detectors.shape[1] < sources.shape[1]:
            return self.direct_light(detectors, sources).T

        def read(columns: slice) -> Floats:
            return np.asarray(detectors.T @ self._solve(sources[:, columns].toarray())).T

        return np.vstack(list(in_parallel(read, blocks(sources.shape[1], self._width))))

    def _solve(self, loads: Floats) -> Floats:
        solutions = self._factor.solve(loads, self._nodes, self._nodes)
        residuals = np.abs(self._matrix @ solutions - loads).sum(axis=0)
        if not (residuals <= _MOST_RESIDUAL * (self._sizes @ np.abs(solutions))).all():
            raise FluostreamError(
                "The finite element system cannot be solved accurately. "
                "Check the mesh for flat cells, and the units of the optics."
            )
        return solutions
