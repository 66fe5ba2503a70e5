"""The coefficients of the diffusion equation at one wavelength."""

from dataclasses import dataclass

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.geometry.mesh import refine_corner_values


@dataclass(frozen=True)
class Medium:
    """An optical medium: -div(κ grad u) + μu = f with κ ∂ₙu + ρu = ρq on the surface.

    Each coefficient has a value at each corner of each cell, or the shape (1, 1) if constant.
    `depth` is how far inside a surface source acts: 1/μs′ in tissue, else 0.
    """

    kappa: Floats
    mu: Floats
    rho: Floats
    depth: Floats

    @classmethod
    def tissue(cls, mua: Floats, kappa: Floats, index: Floats, boundary: str) -> "Medium":
        """From absorption in 1/mm, diffusion in mm and the refractive index."""
        indices, which = np.unique(index, return_inverse=True)
        factor = haskell(indices) if boundary == "haskell" else keijzer(indices)
        rho = 1 / (2 * factor[which].reshape(index.shape))
        return cls(*map(_collapsed, (kappa, mua, rho, 1 / (1 / (3 * kappa) - mua))))

    @property
    def coefficients(self) -> tuple[Floats, Floats, Floats]:
        return self.kappa, self.mu, self.rho

    def absorbing(self, mua: Floats) -> "Medium":
        """The same tissue with another absorption."""
        return Medium(1 / (3 * (mua + 1 / self.depth)), mua, self.rho, self.depth)

    def refined(self) -> "Medium":
        values = (*self.coefficients, self.depth)
        return Medium(*(v if v.size == 1 else refine_corner_values(v) for v in values))


def keijzer(index: Floats) -> Floats:
    """The internal reflection factor A as NIRFAST and Toast++ have it."""
    normal = ((index - 1) / (index + 1)) ** 2
    cosine = np.sqrt(1 - 1 / index**2)
    return np.asarray((2 / (1 - normal) - 1 + cosine**3) / (1 - cosine**2))


def haskell(index: Floats) -> Floats:
    """The internal reflection factor A from the Fresnel integrals, as Redbird has it."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    n = index[:, None]
    # In the cosine of the refracted angle the integrands are smooth up to total reflection.
    outer = (nodes + 1) / 2
    inner = np.sqrt(1 - (1 - outer**2) / n**2)
    parallel = (n * outer - inner) / (n * outer + inner)
    perpendicular = (n * inner - outer) / (n * inner + outer)
    passed = (1 - (parallel**2 + perpendicular**2) / 2) * outer / n**2 * weights / 2
    fluence, flux = 1 - 2 * passed.sum(axis=1), 1 - 3 * (passed * inner).sum(axis=1)
    reflected = (fluence + flux) / (2 - fluence + flux)
    return np.asarray((1 + reflected) / (1 - reflected))


def _collapsed(values: Floats) -> Floats:
    return values[:1, :1].copy() if np.ptp(values) == 0 else values
