"""A built model: everything the online stage needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from reconstruction.core.arrays import Floats, Ints
from reconstruction.core.errors import FluostreamError
from reconstruction.core.shapes import checked_matrix
from reconstruction.model.compression import Compression
from reconstruction.model.reduced import Certificate, Reduced
from reconstruction.model.scene import Scene


@dataclass(frozen=True)
class Model:
    """A certified reduced model, from `build_model` or `load_model`.

    `support` lists the nodes where c may differ from zero, and ‖c‖² = Σ `norm_weights` · c² over
    them. The duals are S·Q for optodes with the inner product S, and None for point optodes.
    """

    compression: Compression
    reduced: Reduced
    certificate: Certificate
    scene: Scene
    support: Ints
    norm_weights: Floats
    source_duals: Floats | None
    detector_duals: Floats | None

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a scan: detectors × sources."""
        return self.compression.signature.detectors, self.compression.signature.sources

    @property
    def singular_values(self) -> Floats:
        return self.reduced.singular_values

    def compress(self, readings: ArrayLike) -> Floats:
        """The N coordinates of Q_N M in an orthonormal basis, for a whole matrix of readings."""
        matrix = self.checked(readings, "The readings").astype(float, copy=False)
        if not np.isfinite(matrix).all():
            raise FluostreamError("compress needs every reading. Solver.solve takes missing ones.")
        modes = self.compression
        return self.reduced.coordinates(modes.detector_modes.T @ matrix @ modes.source_modes)

    def checked(self, readings: ArrayLike, name: str) -> NDArray[Any]:
        """`readings` as a real matrix of this model's shape, with NaN for masked entries."""
        if isinstance(readings, np.ma.MaskedArray):
            readings = np.ma.filled(readings.astype(float), np.nan)
        return checked_matrix(np.asarray(readings), self.shape, name)
