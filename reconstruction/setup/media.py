"""Turn the optics of a configuration into coefficients on the mesh."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError, printable
from reconstruction.forward.optics import Medium
from reconstruction.geometry.mesh import Mesh
from reconstruction.readers.mesh_file import MeshFile, labels_meant, list_regions
from reconstruction.readers.nirfast import NirfastSet
from reconstruction.readers.tables import read_values
from reconstruction.setup.config import Config, MediumConfig
from reconstruction.setup.mua_map import read_mua_map
from reconstruction.setup.section import Property
from reconstruction.setup.units import check_units


def read_media(config: Config, source: MeshFile, nirfast: NirfastSet | None) -> list[Medium]:
    """The excitation and the emission medium as they are given, before `calibrated`."""
    if config.optics is not None:
        excitation, emission = config.optics.excitation, _own_emission(config)
        sections = {"excitation": excitation, "emission": emission or excitation}
        media = [_medium(name, section, config, source) for name, section in sections.items()]
        in_tissue_terms = all(section.in_tissue_terms for section in sections.values())
    elif nirfast is not None:
        media, in_tissue_terms = _nirfast_media(nirfast, source), True
    else:
        raise FluostreamError("The configuration needs [optics.excitation] and [optics.emission].")
    if in_tissue_terms:
        check_units(source.mesh, media, from_file=config.mesh.file is not None)
    return media


def calibrated(config: Config, mesh: Mesh, media: list[Medium]) -> list[Medium]:
    """The media with mua_factor and mua_map, and then with the emission's ratios."""
    (excitation, emission), optics = media, config.optics
    if config.mua_factor != 1:
        excitation = excitation.absorbing(config.mua_factor * excitation.mu)
        if not _own_emission(config):
            emission = emission.absorbing(config.mua_factor * emission.mu)
    if optics and optics.excitation.mua_map:
        factors = read_mua_map(optics.excitation.mua_map, mesh).at(mesh.points)[mesh.cells]
        excitation = excitation.absorbing(factors * excitation.mu)
        if emission.depth.all():
            emission = emission.absorbing(factors * emission.mu)
    if optics and optics.emission and optics.emission.by_ratios:
        emission = replace(emission, depth=emission.depth / optics.emission.musp_ratio)
        emission = emission.absorbing(optics.emission.mua_ratio * emission.mu)
    return [excitation, emission]


def _own_emission(config: Config) -> MediumConfig | None:
    """[optics.emission], unless it derives from the excitation's optics."""
    emission = config.optics.emission if config.optics else None
    return None if emission is None or emission.by_ratios else emission


def _nirfast_media(nirfast: NirfastSet, source: MeshFile) -> list[Medium]:
    origin = source.in_file
    nodal = nirfast.optics(origin.node_count)
    values = {name: column[origin.nodes][source.mesh.cells] for name, column in nodal.items()}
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
        return by_region(given, place, config.mesh.regions, source)
    if not isinstance(given, str):
        return np.full((1, 1), given)
    if Path(given).suffix.lower() not in (".npy", ".csv", ".tsv", ".txt"):
        try:
            return source.at_corners(given)
        except FluostreamError as error:
            raise FluostreamError(f"{place} is text, not a number. {error}") from None
    origin = source.in_file
    counts = {origin.cell_count: "cell", origin.node_count: "node"}
    values = read_values(config.folder / given, counts)
    if len(values) == origin.node_count:
        return values[origin.nodes][source.mesh.cells]
    return MeshFile(source.mesh, cell_data={given: values[origin.cells]}).at_corners(given)


def by_region(given: dict[str, float], place: str, array: str | None, source: MeshFile) -> Floats:
    """The table's keys are labels, names of regions, or "default"."""
    by_number = any(key.isdecimal() for key in given)
    at_corners = source.regions(array, by_number=by_number)
    if not np.isfinite(at_corners).all():
        raise FluostreamError(f"{place} is by region, but some region labels are not numbers.")
    present = np.unique(at_corners)
    labels = [round(label) for label in present.tolist()]
    names = _names(source, array)
    known = f"The mesh has the regions {list_regions(labels, names)}"

    values: dict[int, float] = {}
    for key, value in given.items():
        if key == "default":
            continue
        meant = labels_meant(key, labels, names)
        if not meant:
            raise FluostreamError(f"{place} names region {printable(key)}. {known}.")
        if twice := values.keys() & set(meant):
            raise FluostreamError(f"{place} gives region {min(twice)} two values. Remove one.")
        values |= dict.fromkeys(meant, value)
    if "default" not in given and (absent := set(labels) - values.keys()):
        raise FluostreamError(
            f"{place} lacks region {min(absent)}. {known}; give each a value, or add a default."
        )
    table = np.array([values[label] if label in values else given["default"] for label in labels])
    return np.asarray(table[np.searchsorted(present, at_corners)])


def _names(source: MeshFile, array: str | None) -> dict[int, str]:
    return source.region_names if array in (None, source.region_array) else {}
