"""The full discrete problem: two media, the optodes and the support."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from reconstruction.core.arrays import Bools, Ints, blocks, digest
from reconstruction.core.binning import Binning
from reconstruction.core.signature import Signature
from reconstruction.forward import assembly
from reconstruction.forward.optics import Medium
from reconstruction.forward.optodes import Optodes
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.surface import Surface
from reconstruction.geometry.volume import VoxelGrid


@dataclass(frozen=True)
class View:
    """One block of the operator: each of these sources is read by each of these detectors."""

    sources: Optodes
    detectors: Optodes


@dataclass(frozen=True)
class Problem:
    """The forward model: T(c) = Vᵀ diag(w·c) U for each view, where U and V are the optodes' light.

    `sources` and `detectors` hold those of `view_count` views in turn, equally many for each.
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
    view_count: int = 1

    @cached_property
    def views(self) -> list[View]:
        if self.view_count == 1:
            return [View(self.sources, self.detectors)]
        sources, detectors = (
            [side[part] for part in blocks(len(side), len(side) // self.view_count)]
            for side in (self.sources, self.detectors)
        )
        return list(map(View, sources, detectors))

    @property
    def shape(self) -> tuple[int, int]:
        """That of a table of pairs: all sources × the detectors of one view."""
        return len(self.sources), len(self.detectors) // self.view_count

    @property
    def live_pairs(self) -> Bools:
        """The table of pairs whose source and detector both work."""
        return np.vstack([np.outer(v.sources.live, v.detectors.live) for v in self.views])

    @property
    def mesh(self) -> Mesh:
        return self.surface.mesh

    @property
    def has_point_optodes(self) -> bool:
        return self.sources.gram is None and self.detectors.gram is None

    @property
    def pixels(self) -> int:
        """The readings in a frame, as it is saved or sent."""
        return self.binning.pixels if self.binning else self.shape[1]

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
