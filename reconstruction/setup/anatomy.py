"""Mesh a body that is given as voxels, at a spacing that suits its optics."""

import warnings

import numpy as np

from reconstruction.core.arrays import Floats, Ints
from reconstruction.core.errors import FluostreamError
from reconstruction.core.memory import Memory
from reconstruction.geometry import voxel_mesh
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.mouse import mouse_volume
from reconstruction.geometry.volume import LabelVolume
from reconstruction.readers.mesh_file import MeshFile, labels_meant, list_regions
from reconstruction.setup.body import from_outline, from_surface, from_volume, size_text
from reconstruction.setup.config import Config, MediumConfig
from reconstruction.setup.section import Property

# In mm: the spacing that resolves a target of 2 mm radius.
_TARGET_SPACING = 1.0
# The spacing gives way so that a body has about this many nodes, as far as the optics allow.
_FEWEST_NODES, _MOST_NODES = 2000, 32000
# Light may fade by e^-0.6 from node to node, in all but the darkest 5% of the body.
_FADING, _DARKEST = 0.6, 0.05
# The default is one of these in each decade, so that refitted optics rarely change the mesh.
_STEPS = (1.0, 1.25, 1.6, 2.0, 2.5, 3.2, 4.0, 5.0, 6.3, 8.0, 10.0)
# Finer voxels than so many to the spacing add nothing to the mesh.
_VOXELS_PER_SPACING = 4
_BYTES_PER_CUBE, _MANY_CUBES, _MOST_CUBES = 4000, 10**6, 10**8
# Shares of the body's volume that may be dropped or filled without a word.
_NEGLIGIBLE, _THIN_PARTS = 0.002, 0.05


def mesh_label_volume(config: Config, triangles: Floats | None = None) -> MeshFile:
    """One piece of tetrahedra, scaled, with the labels as the cell array "region".

    `triangles` are the file's, if it is a closed surface.
    """
    section, grid = config.mesh, None
    name = str(section.file or "The mouse")
    if section.file is None:
        volume = mouse_volume()
    elif triangles is not None:
        volume = from_surface(triangles, section)
    elif section.gap:
        volume = from_outline(section.file, section.gap, config)
    else:
        volume, grid = from_volume(section.file, section, _named_regions(config, {}))
    grid = grid or volume.grid
    block = volume.cropped()
    spacing = section.spacing or _default_spacing(block, config, grid.names)
    _require_room(block, spacing, config, name)
    body = _cleaned(block.thinned(spacing / _VOXELS_PER_SPACING), name)
    mesh, labels = voxel_mesh.mesh_voxels(body, spacing)
    _check_body(mesh, body, spacing, name)
    for label in sorted(_named_regions(config, grid.names) - {0, *np.unique(labels).tolist()}):
        labels = _with_small_region(mesh, labels, label, block, spacing, name)
    regions = {"region": labels.astype(float)}
    return MeshFile(mesh, cell_data=regions, volume=grid, region_names=grid.names, spacing=spacing)


def _default_spacing(block: LabelVolume, config: Config, names: dict[int, str]) -> float:
    sample = block.thinned(_extent(block).max() / 200)
    regions = sample.region_volumes() or {1: sample.grid.voxel_volume}
    body = sum(regions.values())
    spacing = (body / _MOST_NODES) ** (1 / 3)
    if all(medium.in_tissue_terms for medium in _media(config)):
        spacing = max(spacing, _TARGET_SPACING)
    spacing = min(spacing, (body / _FEWEST_NODES) ** (1 / 3))
    for medium in _media(config):
        rates = np.array([_fading_rate(medium, label, names) for label in regions])
        order = np.argsort(rates)
        shares = np.cumsum(np.array(list(regions.values()))[order]) / body
        if rate := rates[order][np.searchsorted(shares, 1 - _DARKEST)]:
            spacing = min(spacing, _FADING / rate)
    decade = 10.0 ** np.floor(np.log10(spacing))
    return float(decade * min(_STEPS, key=lambda step: abs(np.log(decade * step / spacing))))


def _fading_rate(medium: MediumConfig, label: int, names: dict[int, str]) -> float:
    """√(μ/κ) in a region, or 0 where the configuration does not say or is not physical."""

    def value(given: Property | None) -> float:
        if isinstance(given, dict):
            keys = [key for key in given if labels_meant(key, [label], names)]
            given = given.get(keys[0] if keys else "default")
        return max(given, 0.0) if isinstance(given, float | int) else 0.0

    if medium.in_tissue_terms:
        mua = value(medium.mua)
        return float(np.sqrt(3 * mua * (mua + value(medium.musp))))
    return float(np.sqrt(value(medium.mu) / (value(medium.kappa) or np.inf)))


def _media(config: Config) -> list[MediumConfig]:
    optics = config.optics
    return [medium for medium in (optics.excitation, optics.emission) if medium] if optics else []


def _named_regions(config: Config, names: dict[int, str]) -> set[int]:
    tables = [value for medium in _media(config) for _, value in medium if isinstance(value, dict)]
    keys = {key for table in tables for key in table}
    by_name = {label for key in keys for label in labels_meant(key, list(names), names)}
    by_number = {int(key) for key in keys if key.isdecimal()}
    return by_name | by_number | set(config.support.regions or ())


def _extent(block: LabelVolume) -> Floats:
    return np.asarray(block.grid.steps * block.labels.shape)


def _require_room(block: LabelVolume, spacing: float, config: Config, name: str) -> None:
    cubes = voxel_mesh.lattice_cubes(block, spacing).prod()
    what = f"meshing {name}, a body of {size_text(block.grid)}, at a spacing of {spacing:g}"
    remedy = "If that size is wrong, mend [mesh] voxel or scale. Otherwise raise [mesh] spacing."
    if cubes > _MOST_CUBES:
        raise FluostreamError(f"There is no room for {what}. {remedy}")
    memory = Memory(1e9 * (config.reduction.memory_gb or np.inf))
    memory.require(_BYTES_PER_CUBE * cubes, what, remedy)
    if cubes > _MANY_CUBES and not config.mesh.spacing:
        _report(f"The build will be slow, since the optics ask for {what}. {remedy}")


def _cleaned(volume: LabelVolume, name: str) -> LabelVolume:
    """The body alone and without cavities, since light diffuses through neither gap."""
    if not volume.labels.any():
        raise FluostreamError(f"{name} has scattered voxels but no body. Is it the right file?")
    piece = voxel_mesh.main_piece(volume).cropped()
    body = voxel_mesh.without_cavities(piece)
    whole, kept, filled = (each.filled for each in (volume, piece, body))
    if whole - kept > _NEGLIGIBLE * kept:
        lost = sorted(volume.region_volumes().keys() - piece.region_volumes().keys())
        _report(
            f"{name}: left out {whole - kept:,.4g} mm³ of voxels, such as a bed, that do not touch "
            f"the body of {kept:,.0f} mm³. "
            + (f"The labels {list_regions(lost, {})} are lost altogether. " if lost else "")
            + "The piece kept may be the bed, so look at it with `setup`. Set all but the body to "
            "0, and join what belongs to it."
        )
    if filled - kept > _NEGLIGIBLE * kept:
        _report(
            f"{name}: filled {filled - kept:,.4g} mm³ of air inside the body with the tissue "
            "around it. Give lungs or gas a label, to give them optics of their own."
        )
    return body


def _check_body(mesh: Mesh, body: LabelVolume, spacing: float, name: str) -> None:
    share = mesh.volumes.sum() / body.filled
    if abs(share - 1) <= _THIN_PARTS:
        return
    message = (
        f"{name}: a mesh with a spacing of {spacing:g} has {share:.0%} of the body's volume. The "
        f"body spans {size_text(body.grid)}, and parts thinner than the spacing or than two "
        "voxels are lost. Lower [mesh] spacing, and check that all tissue has a label, not only "
        "skin or bone."
    )
    if abs(share - 1) > 0.5:
        raise FluostreamError(message)
    _report(message)


def _with_small_region(
    mesh: Mesh, labels: Ints, label: int, block: LabelVolume, spacing: float, name: str
) -> Ints:
    """The labels with one cell for a region that the configuration names and no cell got."""
    places = block.grid.points(np.argwhere(block.labels == label))
    if not len(places):
        return labels
    labels = voxel_mesh.with_label(mesh, labels, label, places, reach=2 * spacing)
    size = f"{len(places) * block.grid.voxel_volume:.3g} mm³"
    if label not in labels:
        raise FluostreamError(
            f"{name}: region {label} ({size}) lies apart from the body, or in a part too thin to "
            "mesh. Remove it from the configuration, or lower [mesh] spacing."
        )
    _report(
        f"{name}: region {label} ({size}) is too small for a spacing of {spacing:g}, and gets a "
        "single cell. Lower [mesh] spacing if it matters."
    )
    return labels


def _report(message: str) -> None:
    warnings.warn(message, stacklevel=2)
