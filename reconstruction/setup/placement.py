"""Put the optodes that a configuration lists onto the mesh."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError, point_text
from reconstruction.forward.optics import Medium
from reconstruction.forward.optodes import Optodes, spots
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.motion import Motion
from reconstruction.geometry.sampling import point_sampler
from reconstruction.geometry.surface import Surface
from reconstruction.setup.config import OptodeConfig
from reconstruction.setup.layouts import lay_out


@dataclass(frozen=True)
class _Given:
    """The "sources" or "detectors" as they were asked for, and the file that lists them."""

    name: str
    positions: Floats
    file: Path | None

    @property
    def origin(self) -> str:
        return f" in {self.file}" if self.file else ""


def point_optodes(
    name: str,
    section: OptodeConfig,
    surface: Surface,
    medium: Medium,
    file: Path | None,
    motion: Motion,
    least_shift: float = 0.0,
) -> Optodes:
    """Points or Gaussian spots of unit power. `name` is "sources" or "detectors".

    `file` is the mesh set's own list. `motion` takes the anatomy to the scanner. `least_shift` is
    a floor for the default of max_shift, such as the length of a voxel.
    """
    mesh = surface.mesh
    file = section.file or file if section.kind == "points" and not section.positions else None
    table = lay_out(name, section, surface, file, motion)
    given = _Given(name, table.positions, file)
    count = len(given.positions)

    feet, normals, facets = surface.project(given.positions)
    transport = surface.at_facets(medium.depth, facets)
    fixed = table.fixed and "placement" not in section.model_fields_set
    if fixed or section.placement == "as-given":
        inside = point_sampler(mesh, given.positions)[1]
        centres = np.where(inside[:, None], given.positions, feet)
    elif section.depth is not None:
        centres = feet + section.depth * normals
    else:
        centres = feet + transport[:, None] * normals if name == "sources" else feet

    usual = max(0.02 * mesh.diagonal, min(transport.max(), mesh.diagonal / 20))
    _check_shifts(given, mesh, feet, centres, section.max_shift or max(usual, least_shift))
    if section.fwhm is None and table.fwhm.any():
        _report_other_meanings(given)
    fwhm = table.fwhm if section.fwhm is None else np.full(count, section.fwhm)
    loads = spots(name, surface, centres, normals, fwhm)
    return Optodes(centres, loads, None, np.ones(count, bool))


def _check_shifts(given: _Given, mesh: Mesh, feet: Floats, centres: Floats, limit: float) -> None:
    name, positions = given.name, given.positions
    # Files often hold sources that already lie at their depth; those have not moved.
    to_surface = np.linalg.norm(positions - feet, axis=1)
    shift = np.minimum(to_surface, np.linalg.norm(positions - centres, axis=1))
    if shift.max() > limit:
        worst = int(shift.argmax())
        raise FluostreamError(
            f"{name[:-1].capitalize()} {worst} (from 0){given.origin} at "
            f"{point_text(positions[worst])} is {shift[worst]:.3g} from the surface, beyond "
            f"max_shift = {limit:.3g}. {_units(mesh, positions)} For optodes inside the tissue "
            'set placement = "as-given".'
        )
    if len(positions) > 1 and 0 < np.ptp(positions, axis=0).max() < 0.002 * mesh.diagonal:
        raise FluostreamError(
            f"All {name}{given.origin} lie at one spot. {_units(mesh, positions)}"
        )
    if moved := int((shift > 1e-4 * mesh.diagonal).sum()):
        warnings.warn(
            f"Moved {moved} of {len(shift)} {name} onto the surface, by up to {shift.max():.3g}.",
            stacklevel=2,
        )


def _report_other_meanings(given: _Given) -> None:
    if given.file and given.file.suffix.lower() in (".source", ".mat"):
        warnings.warn(
            f"The fwhm{given.origin} is taken as a spot's full width at half maximum. NIRFAST "
            "takes it as the radius at which a Gaussian of σ = 1 mm is cut off, and NIRFASTer "
            f"ignores it. Set {given.name}.fwhm to 2.35 to come near the first, or to 0 for the "
            "second.",
            stacklevel=2,
        )


def _units(mesh: Mesh, positions: Floats) -> str:
    low, high = mesh.bounds
    return (
        f"The mesh spans {point_text(low)} to {point_text(high)} and the optodes "
        f"{point_text(positions.min(axis=0))} to {point_text(positions.max(axis=0))}: "
        "are they in the same unit (mm, cm, m)?"
    )
