"""Sources and detectors as loads on the mesh."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from reconstruction.core.arrays import Bools, Floats
from reconstruction.core.errors import FluostreamError, point_text
from reconstruction.forward import assembly
from reconstruction.forward.optics import Medium
from reconstruction.geometry.sampling import point_sampler
from reconstruction.geometry.surface import Surface


@dataclass(frozen=True)
class Optodes:
    """Sources or detectors. `loads` (nodes, optodes) are their right-hand sides.

    `gram` is their inner product, None for the identity. `live` is False for a dead channel
    and for a camera pixel that misses the object.
    """

    positions: Floats
    loads: csr_array
    gram: csr_array | None
    live: Bools

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, chosen: slice | Bools) -> "Optodes":
        gram = None if self.gram is None else csr_array(self.gram[chosen][:, chosen])
        loads = csr_array(self.loads[:, chosen])
        return Optodes(self.positions[chosen], loads, gram, self.live[chosen])

    def scaled(self, factors: Floats) -> "Optodes":
        return replace(self, loads=csr_array(self.loads @ diags_array(factors)))


def joined(parts: Sequence[Optodes]) -> Optodes:
    """Several sets of point optodes as one."""
    return Optodes(
        np.vstack([part.positions for part in parts]),
        csr_array(hstack([part.loads for part in parts])),
        None,
        np.concatenate([part.live for part in parts]),
    )


def boundary_optodes(surface: Surface, medium: Medium) -> Optodes:
    """One hat function q for each surface node, with the right-hand side ρq."""
    nodes = surface.nodes
    loads = csr_array(assembly.surface_mass(surface, medium.rho)[:, nodes])
    gram = assembly.surface_h1(surface)
    return Optodes(surface.mesh.points[nodes], loads, gram, np.ones(len(nodes), bool))


def spots(name: str, surface: Surface, centres: Floats, normals: Floats, fwhm: Floats) -> csr_array:
    """Each spot is a Gauss-Hermite rule laid along the surface, at the depth of its centre."""
    mesh = surface.mesh
    points, weights = centres, np.ones(1)
    if fwhm.any():
        nodes, shares = np.polynomial.hermite_e.hermegauss(7)
        rule = np.array(list(product(range(len(nodes)), repeat=mesh.dimension - 1)))
        weights = (shares / shares.sum())[rule].prod(axis=1)
        tangents = np.linalg.svd(normals[:, None, :])[2][:, 1:]
        sigma = fwhm / np.sqrt(8 * np.log(2))
        flat = centres[:, None] + sigma[:, None, None] * (nodes[rule] @ tangents)
        feet = surface.project(centres)[0]
        flat = (flat + (feet - centres)[:, None]).reshape(-1, mesh.dimension)
        spread, inward, _ = surface.project(flat)
        depth = np.repeat(np.linalg.norm(feet - centres, axis=1), len(weights))
        points = spread + depth[:, None] * inward
    sampler, inside = point_sampler(mesh, points)
    power = inside.reshape(len(centres), -1) * weights
    if len(lost := np.flatnonzero(power.sum(axis=1) < 0.5)):
        raise FluostreamError(
            f"{name[:-1].capitalize()} {lost[0]} (from 0) leaves the mesh again when it is moved "
            f"inside, to {point_text(centres[lost[0]])}. The mesh must be in mm and the optics in "
            f"1/mm; or set {name}.depth."
        )
    owners = np.repeat(np.arange(len(centres)), len(weights))
    power /= power.sum(axis=1, keepdims=True)
    return csr_array(sampler.T @ csr_array((power.ravel(), (np.arange(len(owners)), owners))))
