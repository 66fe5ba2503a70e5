"""Where a configuration asks for its optodes, before they meet the surface."""

from pathlib import Path

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.surface import Surface
from reconstruction.readers.tables import OptodeTable, read_optodes
from reconstruction.setup.config import OptodeConfig


def lay_out(name: str, section: OptodeConfig, surface: Surface, file: Path | None) -> OptodeTable:
    """The optodes of the section `name`. `file` is the mesh set's own list, if it has one."""
    mesh = surface.mesh
    if section.kind == "ring":
        positions = _ring(name, section, mesh)
        if section.radius is None:
            positions = surface.project(positions)[0]
    elif section.kind in ("grid", "camera"):
        positions = _grid(name, section, mesh)
    elif section.positions:
        positions = np.array([vector(f"{name}.positions", p, mesh) for p in section.positions])
    elif file := section.file or file:
        return read_optodes(file, mesh.dimension)
    else:
        raise FluostreamError(
            f'[{name}] is missing or lists no points. Give a file, positions, or kind = "ring", '
            '"grid", "camera" or "boundary".'
        )
    return OptodeTable(positions, np.zeros(len(positions)), fixed=False)


def vector(key: str, values: object, mesh: Mesh) -> Floats:
    """A configuration value that has one number per axis of the mesh."""
    array = np.array(values, float)
    if array.shape != (mesh.dimension,):
        raise FluostreamError(
            f"{key} needs {mesh.dimension} numbers for this {mesh.dimension}D mesh, not {values}."
        )
    return array


def _ring(name: str, section: OptodeConfig, mesh: Mesh) -> Floats:
    low, high = mesh.bounds
    center = vector(f"{name}.center", section.center, mesh) if section.center else (low + high) / 2
    radius = section.radius or (high - low)[:2].max() / 2
    assert isinstance(section.count, int)
    angles = np.radians(section.angle + np.linspace(0, 360, section.count, endpoint=False))
    ring = center[:2] + radius * np.column_stack([np.cos(angles), np.sin(angles)])
    if mesh.dimension == 3:
        return np.vstack([np.insert(ring, 2, z, axis=1) for z in section.heights or [center[2]]])
    if section.heights:
        raise FluostreamError(f"{name}.heights needs a 3D mesh. Remove it.")
    return np.asarray(ring)


def _grid(name: str, section: OptodeConfig, mesh: Mesh) -> Floats:
    start, stop, counts = (
        vector(f"{name}.{key}", getattr(section, key), mesh) for key in ("start", "stop", "count")
    )
    if ((start == stop) & (counts > 1)).any():
        raise FluostreamError(f"{name}.count must be 1 along an axis where start equals stop.")
    axes = [np.linspace(a, b, int(n)) for a, b, n in zip(start, stop, counts, strict=True)]
    return np.column_stack([axis.ravel(order="F") for axis in np.meshgrid(*axes, indexing="ij")])
