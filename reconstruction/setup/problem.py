"""Set up the problem that a configuration describes."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from reconstruction.core.arrays import Bools, Floats
from reconstruction.core.binning import Binning
from reconstruction.core.errors import FluostreamError
from reconstruction.core.memory import Memory
from reconstruction.forward import assembly
from reconstruction.forward.optics import Medium
from reconstruction.forward.optodes import Optodes, boundary_optodes, joined
from reconstruction.forward.problem import Problem
from reconstruction.geometry import shapes
from reconstruction.geometry.mesh import Mesh, refine_corner_values
from reconstruction.geometry.motion import Motion
from reconstruction.geometry.surface import Surface
from reconstruction.readers.mesh_file import MeshFile
from reconstruction.readers.nirfast import NirfastSet
from reconstruction.setup.cameras import (
    binned_optodes,
    choose_binning,
    line_optodes,
    pattern_optodes,
)
from reconstruction.setup.config import Config
from reconstruction.setup.media import calibrated, read_media
from reconstruction.setup.meshes import (
    COARSER,
    coarse_mesh,
    require_cells,
    wall_radius,
)
from reconstruction.setup.placement import point_optodes
from reconstruction.setup.pose import view_motions
from reconstruction.setup.projection import projection_of


def mesh_source(config: Config) -> MeshFile:
    """The mesh before any refinement, with the arrays that came with it."""
    return coarse_mesh(config, NirfastSet.at(config.mesh.file), memory_of(config))


def make_problem(
    config: Config,
    source: MeshFile | None = None,
    alter: Callable[[Mesh, list[Medium]], list[Medium]] | None = None,
) -> Problem:
    """Read or make the mesh, then the optics, the support and the optodes on it.

    `alter` changes the two media before the optodes are placed in them.
    """
    memory = memory_of(config)
    source = source or mesh_source(config)
    media, mesh = read_media(config, source, NirfastSet.at(config.mesh.file)), source.mesh
    chosen = _in_regions(config, source)
    require_cells(memory, len(mesh.cells) << mesh.dimension * config.mesh.refinement)
    for _ in range(config.mesh.refinement):
        mesh, _ = shapes.refine(mesh, wall_radius(config.mesh))
        media = [medium.refined() for medium in media]
        chosen = None if chosen is None else refine_corner_values(chosen)
    media = calibrated(config, mesh, media)
    if alter:
        media = alter(mesh, media)
    surface = Surface(mesh)
    support = mesh.used
    if chosen is not None:
        support = np.isin(np.arange(len(support)), mesh.cells[chosen > 0.5])
    if config.support.margin:
        support = support & surface.deeper_than(config.support.margin)
    if not support.any():
        raise FluostreamError(
            f"No node is left in the support. Lower [support] margin ({config.support.margin:g}); "
            f"the mesh is {np.ptp(mesh.bounds, axis=0).min():.4g} across."
        )

    # A surface made from voxels is known only to within one of them.
    slack = float(source.volume.steps.max()) if source.volume else 0.0
    motions = view_motions(config, mesh)
    sources = _placed("sources", config, surface, media[0], motions, slack=slack)
    binning = choose_binning(config, surface, media[1], sources, motions)
    detectors = _placed("detectors", config, surface, media[1], motions, binning, slack)
    tissue = config.optics is None or config.optics.excitation.in_tissue_terms
    regions = source.cell_regions(config.mesh.regions)
    if regions is not None:
        regions = np.repeat(regions, len(mesh.cells) // len(regions))
    return Problem(
        surface=surface,
        support=support,
        excitation=media[0],
        emission=media[1],
        sources=sources,
        detectors=detectors,
        unit="mm" if tissue else "",
        regions=regions,
        volume=source.volume,
        binning=binning,
        view_count=len(motions),
    )


def refine_problem(problem: Problem, config: Config) -> Problem:
    """The same optodes and media on a mesh with every edge halved `[scan] refinement` times."""
    mesh, media, times = (
        problem.mesh,
        [problem.excitation, problem.emission],
        config.scan.refinement,
    )
    if not times:
        return problem
    require_cells(memory_of(config), len(mesh.cells) << mesh.dimension * times)
    hats = eye_array(len(mesh.points), format="csr")
    for _ in range(times):
        mesh, parents = shapes.refine(mesh, wall_radius(config.mesh))
        media = [medium.refined() for medium in media]
        hats = csr_array(vstack([hats, (hats[parents[:, 0]] + hats[parents[:, 1]]) / 2]))
    surface = Surface(mesh)

    motions = view_motions(config, problem.mesh)

    def carried(name: str, optodes: Optodes, medium: Medium) -> Optodes:
        if optodes.gram is None:
            binning = problem.binning if name == "detectors" else None
            # The optodes have been checked against the coarse mesh.
            return _placed(name, config, surface, medium, motions, binning, slack=mesh.diagonal)
        loads = assembly.surface_mass(surface, medium.rho) @ hats[:, problem.surface.nodes]
        return replace(optodes, loads=csr_array(loads))

    # What placing the optodes had to report was said for the coarse mesh.
    with warnings.catch_warnings(action="ignore"):
        sources = carried("sources", problem.sources, media[0])
        detectors = carried("detectors", problem.detectors, media[1])
    support = hats @ problem.support > 0.5
    regions = problem.regions
    if regions is not None:
        regions = np.repeat(regions, len(mesh.cells) // len(regions))
    return replace(
        problem,
        surface=surface,
        support=support,
        excitation=media[0],
        emission=media[1],
        sources=sources,
        detectors=detectors,
        regions=regions,
    )


def pixel_detectors(config: Config, problem: Problem) -> Optodes:
    """One detector for each reading of a frame, whatever bins the problem has."""
    if problem.binning is None or problem.binning.trivial:
        return problem.detectors
    with warnings.catch_warnings(action="ignore"):
        motions = view_motions(config, problem.mesh)
        return _placed("detectors", config, problem.surface, problem.emission, motions)


def _placed(
    name: str,
    config: Config,
    surface: Surface,
    medium: Medium,
    motions: Sequence[Motion],
    binning: Binning | None = None,
    slack: float = 0.0,
) -> Optodes:
    """The sources or the detectors of every view, each of which `motions` takes to the scanner."""
    section = getattr(config, name)
    bins = None if binning is None or binning.trivial else binning
    if section.kind == "pattern":
        optodes = pattern_optodes(section, surface, medium, motions)
    elif section.direction:
        rays = projection_of(name, section, surface.mesh)
        views = [rays.moved(motion.inverse()) for motion in motions]
        if bins:
            optodes = binned_optodes(section, surface, medium, views, bins)
        else:
            # Part of a camera's frame is always background, and a turning body dodges beams.
            usual = len(views) > 1 or (config.version > 1 and name == "detectors")
            optodes = line_optodes(name, section, surface, medium, views, expect_misses=usual)
    elif section.kind == "boundary":
        size = 24 * len(surface.nodes) ** 2
        memory_of(config).require(size, f"the inner product of the {name}", COARSER)
        optodes = boundary_optodes(surface, medium)
    else:
        nirfast = NirfastSet.at(config.mesh.file)
        file = nirfast.files.get(".source" if name == "sources" else ".meas") if nirfast else None
        optodes = joined(
            [point_optodes(name, section, surface, medium, file, view, slack) for view in motions]
        )
    channels = bins.pixels if bins else len(optodes) // len(motions)
    dead = channel_mask(f"{name}.dead", section.dead, channels)
    if bins:
        dead = bins.means(dead[None])[0] > 0.5
    return replace(optodes, live=optodes.live & ~np.tile(dead, len(motions)))


def channel_mask(key: str, channels: list[int], count: int) -> Bools:
    """True for each listed source or detector."""
    if max(channels, default=0) >= count:
        raise FluostreamError(f"{key} lists {max(channels)}, but they run from 0 to {count - 1}.")
    return np.isin(np.arange(count), channels)


def memory_of(config: Config) -> Memory:
    return Memory(1e9 * (config.reduction.memory_gb or np.inf))


def _in_regions(config: Config, source: MeshFile) -> Floats | None:
    """1 at the cell corners that lie in the support's regions, else 0."""
    if config.support.regions is None:
        return None
    labels = source.regions(config.mesh.regions)
    if stray := set(config.support.regions) - set(present := np.unique(labels)):
        raise FluostreamError(
            f"support.regions names region {min(stray)}, but the mesh has "
            f"{', '.join(f'{label:.0f}' for label in present)}."
        )
    return 1.0 * np.isin(labels, config.support.regions)
