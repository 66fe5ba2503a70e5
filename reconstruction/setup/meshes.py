"""The mesh that a configuration names: a shape or a file."""

from dataclasses import replace
from math import prod

import numpy as np

from reconstruction.core.memory import Memory
from reconstruction.geometry import shapes
from reconstruction.geometry.mesh import Mesh
from reconstruction.readers.matlab_mesh import read_matlab_mesh
from reconstruction.readers.mesh_file import MeshFile, read_mesh
from reconstruction.readers.nirfast import NirfastSet
from reconstruction.setup.anatomy import is_label_volume, mesh_label_volume
from reconstruction.setup.config import Config
from reconstruction.setup.mesh_config import MeshConfig

_BYTES_PER_CELL = 900  # the peak of assembly and factorisation, as measured in 2D
COARSER = "Lower [mesh] refinement or use a coarser mesh."


def coarse_mesh(config: Config, nirfast: NirfastSet | None, memory: Memory) -> MeshFile:
    section = config.mesh
    if section.shape == "mouse":
        return mesh_label_volume(config)
    if section.file and not nirfast and is_label_volume(section.file, section.variable):
        return mesh_label_volume(config)
    if section.file:
        if nirfast:
            source = nirfast.mesh()
        elif section.file.suffix.lower() == ".mat":
            source = read_matlab_mesh(section.file)
        else:
            source = read_mesh(section.file)
        return _scaled(source, section.scale)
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


def _scaled(source: MeshFile, scale: float) -> MeshFile:
    if scale == 1:
        return source
    mesh = Mesh(source.mesh.points * scale, source.mesh.cells)
    volume = source.volume
    if volume is not None:
        volume = replace(volume, affine=np.diag([scale, scale, scale, 1]) @ volume.affine)
    return replace(source, mesh=mesh, volume=volume)


def wall_radius(section: MeshConfig) -> float | None:
    return section.radius or {"disc": 1.0, "cylinder": 12.5}.get(str(section.shape))


def require_cells(memory: Memory, cells: float) -> None:
    memory.require(_BYTES_PER_CELL * cells, f"a mesh of {cells:,.0f} cells", COARSER)
