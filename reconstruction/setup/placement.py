"""Put the optodes that a configuration lists onto the mesh."""

import warnings
from pathlib import Path

import numpy as np

from reconstruction.core.arrays import Floats, Ints
from reconstruction.core.errors import FluostreamError, point_text
from reconstruction.forward.optics import Medium
from reconstruction.forward.optodes import Optodes, spots
from reconstruction.geometry.sampling import point_sampler
from reconstruction.geometry.surface import Surface
from reconstruction.setup.config import OptodeConfig
from reconstruction.setup.layouts import lay_out, vector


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
    loads = spots(name, surface, centres, normals, fwhm)
    return Optodes(np.where(live[:, None], centres, table.positions), loads, None, live)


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
