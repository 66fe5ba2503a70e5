"""The mesh that a configuration names: a shape or a file."""

from dataclasses import replace
from math import prod
from pathlib import Path

from reconstruction.core.errors import FluostreamError
from reconstruction.core.memory import Memory
from reconstruction.geometry import shapes
from reconstruction.geometry.mesh import Mesh
from reconstruction.readers.mesh_file import MeshFile
from reconstruction.readers.meshes.formats import read_mesh_or_surface
from reconstruction.readers.meshes.matlab import holds_mesh
from reconstruction.readers.meshes.raw import MAX_CELLS
from reconstruction.readers.nirfast import NirfastSet
from reconstruction.readers.volume import is_volume_file
from reconstruction.readers.volumes.slices import PICTURE_ENDINGS
from reconstruction.setup.anatomy import mesh_label_volume
from reconstruction.setup.config import Config
from reconstruction.setup.mesh_config import MeshConfig

_BYTES_PER_CELL = 900  # the peak of assembly and factorisation, as measured in 2D
COARSER = "Lower refinement, raise [mesh] spacing, or use a coarser mesh."


def coarse_mesh(config: Config, nirfast: NirfastSet | None, memory: Memory) -> MeshFile:
    section = config.mesh
    if section.shape == "mouse":
        return mesh_label_volume(config)
    if section.file:
        return _from_file(section.file, config, nirfast)
    radius, height = wall_radius(section) or 0.0, section.height or 30.0
    size = {
        "disc": [2 * radius] * 2,
        "cylinder": [2 * radius, 2 * radius, height],
    }.get(str(section.shape), section.size or [40.0, 40.0, 15.0])
    spacing = section.spacing or max(size) / 20
    require_cells(memory, (2 if len(size) == 2 else 6) * prod(side / spacing for side in size))
    if section.shape == "disc":
        return MeshFile(shapes.disc(radius, section.spacing))
    if section.shape == "cylinder":
        return MeshFile(shapes.cylinder(radius, height, spacing))
    return MeshFile(shapes.box(tuple(size), spacing))


def _from_file(path: Path, config: Config, nirfast: NirfastSet | None) -> MeshFile:
    section, matlab = config.mesh, path.suffix.lower() == ".mat"
    named_mesh = matlab and section.variable is not None and holds_mesh(path, section.variable)
    if section.gap or (not (nirfast or named_mesh) and (section.variable or is_volume_file(path))):
        return mesh_label_volume(config)
    if path.suffix.lower() in PICTURE_ENDINGS:
        raise FluostreamError(
            f"{path} is a picture. For an outline, give the plates' distance as [mesh] gap. For "
            "slices, name their folder."
        )
    source = nirfast.mesh() if nirfast else read_mesh_or_surface(path, section.variable)
    keys = ["voxel", "threshold", "air"] + ["spacing"] * isinstance(source, MeshFile)
    if stray := [key for key in keys if getattr(section, key) is not None]:
        raise FluostreamError(
            f"[mesh] {stray[0]} is for label volumes, and {path} is a mesh already. Remove it; "
            "refinement makes a mesh finer, and scale changes its unit."
        )
    if not isinstance(source, MeshFile):
        return mesh_label_volume(config, source)
    if section.scale == 1:
        return source
    return replace(source, mesh=Mesh(source.mesh.points * section.scale, source.mesh.cells))


def wall_radius(section: MeshConfig) -> float | None:
    return section.radius or {"disc": 1.0, "cylinder": 12.5}.get(str(section.shape))


def require_cells(memory: Memory, cells: float) -> None:
    memory.require(_BYTES_PER_CELL * cells, f"a mesh of {cells:,.0f} cells", COARSER)
    if cells > MAX_CELLS:
        raise FluostreamError(
            f"The mesh would have {cells:,.0f} cells, and the limit is {MAX_CELLS:,}. {COARSER}"
        )
