"""Turn the optics of a configuration into coefficients on the mesh."""

from pathlib import Path

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.forward.optics import Medium
from reconstruction.readers.mesh_file import MeshFile
from reconstruction.readers.nirfast import NirfastSet
from reconstruction.readers.tables import read_values
from reconstruction.setup.config import Config, MediumConfig
from reconstruction.setup.section import Property


def read_media(config: Config, source: MeshFile, nirfast: NirfastSet | None) -> list[Medium]:
    """The excitation and the emission medium."""
    if config.optics is not None:
        excitation = config.optics.excitation
        sections = {"excitation": excitation, "emission": config.optics.emission or excitation}
        return [_medium(name, section, config, source) for name, section in sections.items()]
    if nirfast is None:
        raise FluostreamError("The configuration needs [optics.excitation] and [optics.emission].")
    nodal = nirfast.optics(len(source.mesh.points))
    values = {name: column[source.mesh.cells] for name, column in nodal.items()}
    for side in "xm":
        if len(wrong := np.flatnonzero(3 * nodal[f"kappa_{side}"] * nodal[f"mua_{side}"] >= 1)):
            raise FluostreamError(
                f"{nirfast.file('.param')}, node {wrong[0] + 1}: kappa_{side} and mua_{side} leave "
                "no positive scattering. Kappa is the diffusion coefficient, not μs′."
            )
    index = values["refractive_index"]
    return [Medium.tissue(values[f"mua_{s}"], values[f"kappa_{s}"], index, "keijzer") for s in "xm"]


def _medium(name: str, section: MediumConfig, config: Config, source: MeshFile) -> Medium:
    def read(key: str, least: float = 0.0, *, inclusive: bool = False) -> Floats:
        given, place = getattr(section, key), f"optics.{name}.{key}"
        values = _at_corners(given, place, config, source)
        wrong = ~np.isfinite(values) | (values < least if inclusive else values <= least)
        if wrong.any():
            cell, corner = np.argwhere(wrong)[0]
            if isinstance(given, str):
                place += f" ({given}) at node {source.mesh.cells[cell, corner]} (from 0)"
            raise FluostreamError(
                f"{place} is {values[cell, corner]:g}, which is not physical. "
                f"It must be {'at least' if inclusive else 'above'} {least:g}."
            )
        return values

    if section.in_tissue_terms:
        mua, index = read("mua", inclusive=True), read("refractive_index", 1, inclusive=True)
        return Medium.tissue(mua, 1 / (3 * (mua + read("musp"))), index, section.boundary)
    return Medium(read("kappa"), read("mu", inclusive=True), read("rho"), np.zeros((1, 1)))


def _at_corners(given: Property, place: str, config: Config, source: MeshFile) -> Floats:
    if isinstance(given, dict):
        labels, which = np.unique(source.regions(config.mesh.regions), return_inverse=True)
        names = [f"{label:.0f}" for label in labels]
        stray, absent = set(given) - {*names, "default"}, set(names) - set(given)
        if stray or (absent and "default" not in given):
            problem = f"names region {min(stray)}" if stray else f"lacks region {min(absent)}"
            raise FluostreamError(
                f"{place} {problem}. The mesh has the regions {', '.join(names)}; "
                "give each a value, or add a default."
            )
        table = np.array([given[name if name in given else "default"] for name in names])
        return np.asarray(table[which].reshape(source.mesh.cells.shape))
    if not isinstance(given, str):
        return np.full((1, 1), given)
    if Path(given).suffix.lower() not in (".npy", ".csv", ".tsv", ".txt"):
        try:
            return source.at_corners(given)
        except FluostreamError as error:
            raise FluostreamError(f"{place} is text, not a number. {error}") from None
    mesh = source.mesh
    values = read_values(config.folder / given, {len(mesh.cells): "cell", len(mesh.points): "node"})
    if len(values) == len(mesh.points):
        return values[mesh.cells]
    return MeshFile(mesh, cell_data={given: values}).at_corners(given)
