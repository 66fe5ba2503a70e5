"""The full discrete problem: two media, the optodes and the support."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from reconstruction.core.arrays import Bools, Ints, digest
from reconstruction.core.binning import Binning
from reconstruction.core.signature import Signature
from reconstruction.forward import assembly
from reconstruction.forward.optics import Medium
from reconstruction.forward.optodes import Optodes
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.surface import Surface
from reconstruction.geometry.volume import VoxelGrid


@dataclass(frozen=True)
class Problem:
    """T(c) = Vᵀ diag(w·c) U, where U and V solve the two media's systems for the optodes' loads.

    c is zero outside `support`. `unit` is "mm" for tissue optics and empty otherwise.
    `regions` labels each cell, and `volume` is the grid of the label volume that was meshed.
    The `detectors` of a camera are the bins of its `binning`.
    """

    surface: Surface
    support: Bools
    excitation: Medium
    emission: Medium
    sources: Optodes
    detectors: Optodes
    unit: str
    regions: Ints | None = None
    volume: VoxelGrid | None = None
    binning: Binning | None = None

    @property
    def mesh(self) -> Mesh:
        return self.surface.mesh

    @property
    def has_point_optodes(self) -> bool:
        return self.sources.gram is None and self.detectors.gram is None

    @property
    def pixels(self) -> int:
        """The readings in a frame, as it is saved or sent."""
        return self.binning.pixels if self.binning else len(self.detectors)

    @cached_property
    def signature(self) -> Signature:
        optodes = (self.sources, self.detectors)
        # Sums of a fixed function over the loads tell spot sizes and kinds apart.
        probe = np.cos(9 * self.mesh.points.sum(axis=1) / self.mesh.diagonal)
        return Signature(
            len(self.sources),
            self.pixels,
            mesh=digest(self.mesh.points, self.mesh.cells),
            optics=digest(*self.excitation.coefficients, *self.emission.coefficients),
            optodes=digest(*(o.positions for o in optodes), *(probe @ o.loads for o in optodes)),
        )

    def matrices(self) -> tuple[csr_array, csr_array]:
        """The excitation and emission systems: one object twice if the optics are the same."""
        excitation = assembly.system_matrix(self.surface, *self.excitation.coefficients)
        if all(map(np.array_equal, self.excitation.coefficients, self.emission.coefficients)):
            return excitation, excitation
        return excitation, assembly.system_matrix(self.surface, *self.emission.coefficients)
