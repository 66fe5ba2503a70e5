"""The diffusion equation in finite volumes on a coarse lattice.

It is far too rough to make an image with. But its whole Green's function fits in a small matrix,
so it tells cheaply by what share a reading changes with the optics at any place.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import inv
from scipy.sparse import csr_array, diags_array

from reconstruction.core.arrays import Floats
from reconstruction.forward import assembly
from reconstruction.forward.optics import Medium
from reconstruction.geometry.hats import HatBasis
from reconstruction.geometry.surface import Surface


@dataclass(frozen=True)
class CoarseMedium:
    """A = Dᵀ diag(`conductances`) D + diag(`absorption` + `escape`), for the `differences` D."""

    differences: csr_array
    conductances: Floats
    absorption: Floats
    escape: Floats

    @classmethod
    def of(cls, medium: Medium, surface: Surface, hats: HatBasis) -> "CoarseMedium":
        mesh = surface.mesh

        def integrals(coefficient: Floats) -> Floats:
            shares = coefficient * mesh.volumes[:, None] / mesh.cells.shape[1]
            at_corners = np.broadcast_to(shares, mesh.cells.shape).ravel()
            at_nodes = np.bincount(mesh.cells.ravel(), at_corners, len(mesh.points))
            return np.asarray(at_nodes @ hats.values)

        differences = hats.differences()
        geometric_means = np.exp(abs(differences) @ np.log(integrals(medium.kappa)) / 2)
        escape = assembly.surface_mass(surface, medium.rho).sum(axis=1) @ hats.values
        return cls(differences, geometric_means / hats.spacing**2, integrals(medium.mu), escape)

    @cached_property
    def green(self) -> Floats:
        """A⁻¹."""
        stiffness = self.differences.T @ diags_array(self.conductances) @ self.differences
        return np.asarray(inv(stiffness.toarray() + np.diag(self.absorption + self.escape)))

    def sensitivities(self, first: Floats, second: Floats) -> Floats:
        """-firstᵀ (∂A) second for each column of two stacks of fields, as (2, knots, columns).

        That is the change of a reading with log μs′ and with log μa at each knot.
        """
        slopes = (self.differences @ first) * (self.differences @ second)
        by_scattering = (abs(self.differences).T * (self.conductances / 2)) @ slopes
        return np.array([by_scattering, -self.absorption[:, None] * first * second])
