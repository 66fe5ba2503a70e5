"""A built model: everything the online stage needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from reconstruction.arrays import Floats, Ints
from reconstruction.errors import FluostreamError
from reconstruction.geometry.mesh import Mesh
from reconstruction.online.compression import Compression
from reconstruction.reduced import Certificate, Reduced


@dataclass(frozen=True)
class Scene:
    """What a picture shows besides the image. `unit` is that of lengths, if they have one."""

    mesh: Mesh
    source_positions: Floats
    detector_positions: Floats
    unit: str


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


def check_shape(found: tuple[int, ...], shape: tuple[int, int], name: str) -> None:
    if found != shape:
        remedy = "Transpose it." if found == shape[::-1] else "Is it from another scanner?"
        raise FluostreamError(
            f"{name}: the shape is {' × '.join(map(str, found)) or 'that of one number'}, but the "
            f"model has {shape[0]} detectors (rows) × {shape[1]} sources (columns). {remedy}"
        )


def checked_matrix(matrix: NDArray[Any], shape: tuple[int, int], name: str) -> NDArray[Any]:
    if matrix.dtype.kind not in "fiu":
        raise FluostreamError(f"{name}: the values are {matrix.dtype}; give real amplitudes.")
    check_shape(matrix.shape, shape, name)
    return matrix
