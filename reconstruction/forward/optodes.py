"""Sources and detectors as loads on the mesh."""

import warnings
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from reconstruction.arrays import Bools, Floats, Ints
from reconstruction.config import OptodeConfig
from reconstruction.errors import FluostreamError, point_text
from reconstruction.forward import assembly
from reconstruction.forward.layouts import lay_out, vector
from reconstruction.forward.optics import Medium
from reconstruction.geometry.sampling import point_sampler
from reconstruction.geometry.surface import Surface


@dataclass(frozen=True)
class Optodes:
    """`loads` is (nodes, optodes): the right-hand side of each source or adjoint detector.

    `gram` is their inner product, None for the identity. `live` is False for a dead channel
    and for a camera pixel that misses the object.
    """

    positions: Floats
    loads: csr_array
    gram: csr_array | None
    live: Bools

    def __len__(self) -> int:
        return len(self.positions)


def boundary_optodes(surface: Surface, medium: Medium) -> Optodes:
    """One hat function q for each surface node, with the right-hand side ρq."""
    nodes = surface.nodes
    loads = csr_array(assembly.surface_mass(surface, medium.rho)[:, nodes])
    gram = assembly.surface_h1(surface)
    return Optodes(surface.mesh.points[nodes], loads, gram, np.ones(len(nodes), bool))


def point_optodes(
    name: str, section: OptodeConfig, surface: Surface, medium: Medium, file: Path | None
) -> Optodes:
    """Points or Gaussian spots of unit power. `name` is "sources" or "detectors"."""
    mesh = surface.mesh
    table = lay_out(name, section, surface, file)
    given, live = table.positions, np.ones(len(table.positions), bool)
    if section.direction:
        hits = surface.first_hits(given, vector(f"{name}.direction", section.direction, mesh))
        live = np.isfinite(hits[:, 0])
        if not live.any():
            raise FluostreamError(f"No pixel of [{name}] sees the mesh. {_units(surface, given)}")
        if not live.all():
            _report(f"{(~live).sum()} of {len(live)} {name} look past the mesh and are left out.")
        given = np.where(live[:, None], hits, hits[live][0])

    feet, normals, facets = surface.project(given)
    transport = _at_facets(medium.depth, surface, facets)
    default = transport if name == "sources" else 0 * transport
    depth = default if section.depth is None else np.full(len(given), section.depth)
    as_given = section.placement == "as-given" or (
        table.fixed and "placement" not in section.model_fields_set
    )
    stays = point_sampler(mesh, given)[1] if as_given else np.zeros(len(given), bool)
    centres = np.where(stays[:, None], given, feet + (0 if as_given else depth[:, None] * normals))

    # Files often hold sources that already lie at their depth; those have not moved.
    shift = np.minimum(*(np.linalg.norm(given - place, axis=1) for place in (feet, centres)))
    limit = section.max_shift or max(0.02 * mesh.diagonal, min(transport.max(), mesh.diagonal / 20))
    origin = section.file or file if section.kind == "points" and not section.positions else None
    origin_text = f" in {origin}" if origin else ""
    if shift.max() > limit:
        worst = int(shift.argmax())
        raise FluostreamError(
            f"{name[:-1].capitalize()} {worst} (from 0){origin_text} at "
            f"{point_text(given[worst])} is {shift[worst]:.3g} from the surface, beyond "
            f"max_shift = {limit:.3g}. "
            f'{_units(surface, given)} For optodes inside the tissue set placement = "as-given".'
        )
    if len(given) > 1 and 0 < np.ptp(given, axis=0).max() < 0.002 * mesh.diagonal:
        raise FluostreamError(f"All {name}{origin_text} lie at one spot. {_units(surface, given)}")
    if moved := int((shift > 1e-4 * mesh.diagonal).sum()):
        _report(
            f"Moved {moved} of {len(given)} {name} onto the surface, by up to {shift.max():.3g}."
        )

    fwhm = table.fwhm if section.fwhm is None else np.full(len(given), section.fwhm)
    loads = _spots(name, surface, centres, normals, fwhm)
    return Optodes(np.where(live[:, None], centres, table.positions), loads, None, live)


def _spots(
    name: str, surface: Surface, centres: Floats, normals: Floats, fwhm: Floats
) -> csr_array:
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


def _at_facets(values: Floats, surface: Surface, facets: Ints) -> Floats:
    if values.size == 1:
        return np.full(len(facets), values.item())
    corners = values[surface.owners[facets, None], surface.corner_order[facets, :-1]]
    return np.asarray(corners.mean(axis=1))


def _units(surface: Surface, positions: Floats) -> str:
    low, high = surface.mesh.bounds
    return (
        f"The mesh spans {point_text(low)} to {point_text(high)} and the optodes "
        f"{point_text(positions.min(axis=0))} to {point_text(positions.max(axis=0))}: "
        "are they in the same unit (mm, cm, m)?"
    )


def _report(message: str) -> None:
    warnings.warn(message, stacklevel=2)
