"""A built model: everything the online stage needs."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from reconstruction.core.arrays import Floats, Ints, blocks
from reconstruction.core.errors import FluostreamError
from reconstruction.core.threads import for_each
from reconstruction.model.background import BackgroundModel
from reconstruction.model.batches import checked_readings
from reconstruction.model.compressed_scan import CompressedScan
from reconstruction.model.compression import Compression
from reconstruction.model.reduced import Certificate, Reduced, ReducedPairs
from reconstruction.model.scene import Scene
from reconstruction.model.uncertainty import ErrorModel


@dataclass(frozen=True)
class Model:
    """A certified reduced model, from `build_model` or `load_model`.

    `support` lists the nodes where c may differ from zero, and ‖c‖² = Σ `norm_weights` · c² over
    them. A model's file may lack the `background` and the `errors`.
    `excitation_misfit` is the `light_misfit` that its calibration left, if it had one.
    """

    compression: Compression
    reduced: Reduced | ReducedPairs
    certificate: Certificate
    scene: Scene
    support: Ints
    norm_weights: Floats
    background: BackgroundModel | None = None
    errors: ErrorModel | None = None
    excitation_misfit: float = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a scan: detectors × sources."""
        return self.compression.signature.detectors, self.compression.signature.sources

    @property
    def singular_values(self) -> Floats:
        return self.reduced.singular_values

    def compress(self, readings: ArrayLike) -> Floats:
        """The N coordinates of Q_N M in an orthonormal basis, for a whole matrix of readings.

        They are binned and weighted as the operator is, and otherwise taken as they are.
        """
        checked = checked_readings(self.compression.preprocessing, readings, "The readings")
        matrix = np.ma.filled(np.asanyarray(checked).astype(float), np.nan)
        if not np.isfinite(matrix).all():
            raise FluostreamError("compress needs every reading. Solver.solve takes missing ones.")
        frames, bins = matrix.T, self.compression.preprocessing.cleaning.bins
        return self.coordinates(bins.means(frames) if bins else frames)

    def coordinates(self, table: Floats) -> Floats:
        """The same for a table of pairs, sources × detectors, that is binned already."""
        space = self.compression.space
        return self.reduced.coordinates(space.fold(table * space.weights()))

    def compress_scan(
        self,
        readings: ArrayLike,
        excitation: ArrayLike | None = None,
        exposure_ms: ArrayLike | None = None,
        excitation_exposure_ms: ArrayLike | None = None,
    ) -> CompressedScan:
        """Compress a whole scan as the compressor does its frames."""
        return self.compression.compress_scan(
            readings, excitation, exposure_ms, excitation_exposure_ms
        )

    tally = compress_scan

    def synthesise(self, coefficients: Floats) -> Floats:
        """The concentration with these coefficients in the basis, on every node of the mesh."""
        # Scaling keeps readings in any unit within the range of float32.
        scale = np.float64(np.abs(coefficients).max() or 1.0)
        single = (coefficients / scale).astype(np.float32)
        values = np.zeros(len(self.scene.mesh.points))

        def multiply(part: slice) -> None:
            values[self.support[part]] = (single @ self.reduced.synthesis_basis[:, part]) * scale

        for_each(multiply, blocks(len(self.support), 2**23 // self.reduced.rank))
        return values
