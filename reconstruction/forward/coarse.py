"""The diffusion equation in finite volumes on a coarse lattice.

It is far too rough to make an image with. But its whole Green's function fits in a small matrix,
so it tells cheaply by what share a reading changes with the optics at any place.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import inv
from scipy.sparse import csr_array, diags_array

from reconstruction.core.arrays import Floats, Ints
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

        def integrals(coefficient: Floats, cells: Ints, sizes: Floats) -> Floats:
            shares = np.broadcast_to(coefficient * sizes[:, None] / cells.shape[1], cells.shape)
            at_nodes = np.bincount(cells.ravel(), shares.ravel(), len(mesh.points))
            return np.asarray(at_nodes @ hats.values)

        differences = hats.differences()
        kappa, mu = (integrals(x, mesh.cells, mesh.volumes) for x in (medium.kappa, medium.mu))
        geometric_means = np.exp(abs(differences) @ np.log(kappa) / 2)
        facets = surface.cells[:, :-1]
        edges = mesh.points[facets[:, 1:]] - mesh.points[facets[:, :1]]
        areas = np.sqrt(np.abs(np.linalg.det(edges @ edges.mT))) / (mesh.dimension - 1)
        rho = np.broadcast_to(medium.rho, mesh.cells.shape)[surface.owners].mean(axis=1)
        escape = integrals(rho[:, None], facets, areas)
        return cls(differences, geometric_means / hats.spacing**2, mu, escape)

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
