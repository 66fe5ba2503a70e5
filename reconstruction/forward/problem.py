"""The full discrete problem that a configuration describes."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from reconstruction.arrays import Bools, Floats, digest
from reconstruction.config import Config, MeshConfig
from reconstruction.errors import FluostreamError
from reconstruction.files.mesh_file import MeshFile, read_mesh
from reconstruction.files.nirfast import NirfastSet
from reconstruction.forward import assembly
from reconstruction.forward.media import read_media
from reconstruction.forward.optics import Medium
from reconstruction.forward.optodes import Optodes, boundary_optodes, point_optodes
from reconstruction.geometry import shapes
from reconstruction.geometry.mesh import Mesh, refine_corner_values
from reconstruction.geometry.surface import Surface
from reconstruction.memory import Memory
from reconstruction.signature import Signature

_BYTES_PER_CELL = 900  # the peak of assembly and factorisation, as measured in 2D
_COARSER = "Lower [mesh] refinement or use a coarser mesh."


@dataclass(frozen=True)
class Problem:
    """T(c) = Vᵀ diag(w·c) U, where U and V solve the two media's systems for the optodes' loads.

    c is zero outside `support`. `unit` is "mm" for tissue optics and empty otherwise.
    """

    surface: Surface
    support: Bools
    excitation: Medium
    emission: Medium
    sources: Optodes
    detectors: Optodes
    unit: str

    @property
    def mesh(self) -> Mesh:
        return self.surface.mesh

    @property
    def has_point_optodes(self) -> bool:
        return self.sources.gram is None and self.detectors.gram is None

    @cached_property
    def signature(self) -> Signature:
        optodes = (self.sources, self.detectors)
        # Sums of a fixed function over the loads tell spot sizes and kinds apart.
        probe = np.cos(9 * self.mesh.points.sum(axis=1) / self.mesh.diagonal)
        return Signature(
            len(self.sources),
            len(self.detectors),
            mesh=digest(self.mesh.points, self.mesh.cells),
            optics=digest(*self.excitation.coefficients, *self.emission.coefficients),
            optodes=digest(*(o.positions for o in optodes), *(probe @ o.loads for o in optodes)),
        )

    def matrices(self) -> tuple[csr_array, csr_array]:
        """The excitation and emission systems: one object twice if the optics are the same."""
        excitation = assembly.system_matrix(self.surface, *self.excitation.coefficients)
        if all(map(np.array_equal, self.excitation.coefficients, self.emission.coefficients)):
            return excitation, excitation
        return excitation, assembly.system_matrix(self.surface, *self.emission.coefficients)


def make_problem(config: Config) -> Problem:
    """Read or make the mesh, then the optics, the support and the optodes on it."""
    memory = memory_of(config)
    nirfast = NirfastSet.at(config.mesh.file)
    source = _coarse_mesh(config.mesh, nirfast, memory)
    media, mesh = read_media(config, source, nirfast), source.mesh
    chosen = _in_regions(config, source)
    _require_cells(memory, len(mesh.cells) << mesh.dimension * config.mesh.refinement)
    for _ in range(config.mesh.refinement):
        mesh, _ = shapes.refine(mesh, _wall_radius(config.mesh))
        media = [medium.refined() for medium in media]
        chosen = None if chosen is None else refine_corner_values(chosen)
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

    sources = _placed("sources", config, surface, media[0])
    detectors = _placed("detectors", config, surface, media[1])
    tissue = config.optics is None or config.optics.excitation.in_tissue_terms
    return Problem(surface, support, media[0], media[1], sources, detectors, "mm" * tissue)


def refine_problem(problem: Problem, config: Config) -> Problem:
    """The same optodes and media on a mesh with every edge halved `[scan] refinement` times."""
    mesh, media, times = (
        problem.mesh,
        [problem.excitation, problem.emission],
        config.scan.refinement,
    )
    if not times:
        return problem
    _require_cells(memory_of(config), len(mesh.cells) << mesh.dimension * times)
    hats = eye_array(len(mesh.points), format="csr")
    for _ in range(times):
        mesh, parents = shapes.refine(mesh, _wall_radius(config.mesh))
        media = [medium.refined() for medium in media]
        hats = csr_array(vstack([hats, (hats[parents[:, 0]] + hats[parents[:, 1]]) / 2]))
    surface = Surface(mesh)

    def carried(name: str, optodes: Optodes, medium: Medium) -> Optodes:
        if optodes.gram is None:
            return _placed(name, config, surface, medium)
        loads = assembly.surface_mass(surface, medium.rho) @ hats[:, problem.surface.nodes]
        return replace(optodes, loads=csr_array(loads))

    # What placing the optodes had to report was said for the coarse mesh.
    with warnings.catch_warnings(action="ignore"):
        sources = carried("sources", problem.sources, media[0])
        detectors = carried("detectors", problem.detectors, media[1])
    support = hats @ problem.support > 0.5
    return Problem(surface, support, media[0], media[1], sources, detectors, problem.unit)


def _placed(name: str, config: Config, surface: Surface, medium: Medium) -> Optodes:
    section = getattr(config, name)
    if section.kind == "boundary":
        size = 24 * len(surface.nodes) ** 2
        memory_of(config).require(size, f"the inner product of the {name}", _COARSER)
        optodes = boundary_optodes(surface, medium)
    else:
        nirfast = NirfastSet.at(config.mesh.file)
        file = nirfast.files.get(".source" if name == "sources" else ".meas") if nirfast else None
        optodes = point_optodes(name, section, surface, medium, file)
    dead = channel_mask(f"{name}.dead", section.dead, len(optodes))
    return replace(optodes, live=optodes.live & ~dead)


def channel_mask(key: str, channels: list[int], count: int) -> Bools:
    """True for each listed source or detector."""
    if max(channels, default=0) >= count:
        raise FluostreamError(f"{key} lists {max(channels)}, but they run from 0 to {count - 1}.")
    return np.isin(np.arange(count), channels)


def memory_of(config: Config) -> Memory:
    return Memory(1e9 * (config.reduction.memory_gb or np.inf))


def _coarse_mesh(section: MeshConfig, nirfast: NirfastSet | None, memory: Memory) -> MeshFile:
    if section.file:
        source = nirfast.mesh() if nirfast else read_mesh(section.file)
        return replace(source, mesh=Mesh(source.mesh.points * section.scale, source.mesh.cells))
    radius, height = _wall_radius(section) or 0.0, section.height or 30.0
    size = {
        "disc": [2 * radius] * 2,
        "cylinder": [2 * radius, 2 * radius, height],
    }.get(str(section.shape), section.size or [40.0, 40.0, 15.0])
    spacing = section.spacing or max(size) / 20
    _require_cells(memory, (2 if len(size) == 2 else 6) * prod(side / spacing for side in size))
    if section.shape == "disc":
        return MeshFile(shapes.disc(radius, section.spacing))
    if section.shape == "cylinder":
        return MeshFile(shapes.cylinder(radius, height, spacing))
    return MeshFile(shapes.box(tuple(size), spacing))


def _wall_radius(section: MeshConfig) -> float | None:
    return section.radius or {"disc": 1.0, "cylinder": 12.5}.get(str(section.shape))


def _require_cells(memory: Memory, cells: float) -> None:
    memory.require(_BYTES_PER_CELL * cells, f"a mesh of {cells:,.0f} cells", _COARSER)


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
