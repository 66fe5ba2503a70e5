"""Where a configuration asks for its optodes, before they meet the surface."""

from dataclasses import dataclass, replace
from math import prod
from pathlib import Path

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.motion import Motion
from reconstruction.geometry.surface import Surface
from reconstruction.readers.tables import OptodeTable, read_optodes
from reconstruction.setup.config import OptodeConfig


@dataclass(frozen=True)
class Raster:
    """A regular grid: the points `start` + Σ index · step, over the axes with more than one.

    The first axis runs fastest.
    """

    start: Floats
    steps: Floats
    counts: tuple[int, ...]

    @property
    def frame(self) -> tuple[int, int] | None:
        """The rows and columns, unless the points fill a volume."""
        columns, rows = (*self.counts, 1, 1)[:2]
        return None if len(self.counts) > 2 else (rows, columns)

    @property
    def pitches(self) -> tuple[float, float]:
        """The distance between a frame's rows and between its columns; 0 if there is only one."""
        columns, rows = (*np.linalg.norm(self.steps, axis=1).tolist(), 0.0, 0.0)[:2]
        return rows, columns

    def at(self, rows: Floats, columns: Floats) -> Floats:
        """The points of a frame, also between its pixels."""
        indices = np.column_stack([columns, rows])[:, : len(self.steps)]
        return np.asarray(self.start + indices @ self.steps)

    def points(self) -> Floats:
        indices = np.indices(self.counts[::-1]).reshape(len(self.counts), prod(self.counts))
        return np.asarray(self.start + indices[::-1].T @ self.steps)


def lay_out(
    name: str, section: OptodeConfig, surface: Surface, file: Path | None, motion: Motion
) -> OptodeTable:
    """The fibres of the section `name`, in the anatomy that `motion` takes to the scanner.

    `file` is the mesh set's own list, if it has one.
    """
    mesh = surface.mesh
    if section.kind == "ring":
        table = _unsized(_ring(name, section, mesh, motion))
    elif section.start:
        table = _unsized(raster_of(name, section, mesh).points())
    else:
        table = listed_points(name, section, mesh, file)
    offset = vector(f"{name}.offset", section.offset, mesh) if section.offset else 0.0
    positions = motion.inverse()(table.positions + offset)
    if section.kind == "ring" and section.radius is None:
        positions = surface.project(positions)[0]
    return replace(table, positions=positions)


def listed_points(name: str, section: OptodeConfig, mesh: Mesh, file: Path | None) -> OptodeTable:
    """The section's `positions`, or those of its file or else of this one."""
    if section.positions:
        return _unsized(np.array([vector(f"{name}.positions", p, mesh) for p in section.positions]))
    if file := section.file or file:
        return read_optodes(file, mesh.dimension, name)
    raise FluostreamError(
        f'[{name}] is missing or lists no points. Give a file, positions, or kind = "ring", '
        '"grid", "camera", "laser", "pattern" or "boundary".'
    )


def _unsized(positions: Floats) -> OptodeTable:
    return OptodeTable(positions, np.zeros(len(positions)), fixed=False)


def vector(key: str, values: object, mesh: Mesh) -> Floats:
    """A configuration value that has one number per axis of the mesh."""
    array = np.array(values, float)
    if array.shape != (mesh.dimension,):
        raise FluostreamError(
            f"{key} needs {mesh.dimension} numbers for this {mesh.dimension}D mesh, not {values}."
        )
    return array


def _ring(name: str, section: OptodeConfig, mesh: Mesh, motion: Motion) -> Floats:
    placed = motion(mesh.points[mesh.used])
    low, high = placed.min(axis=0), placed.max(axis=0)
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


def raster_of(name: str, section: OptodeConfig, mesh: Mesh) -> Raster:
    """The grid of a section with `start`, `stop` and `count`."""
    start = vector(f"{name}.start", section.start, mesh)
    stop = vector(f"{name}.stop", section.stop, mesh)
    if section.across:
        return _turned_raster(name, section, mesh, start, stop - start)
    counts = vector(f"{name}.count", section.count, mesh).astype(int)
    if ((start == stop) & (counts > 1)).any():
        raise FluostreamError(f"{name}.count must be 1 along an axis where start equals stop.")
    axes = np.flatnonzero(counts > 1)
    steps = np.diag((stop - start) / np.maximum(counts - 1, 1))
    return Raster(start, steps[axes], tuple(counts[axes].tolist()))


def _turned_raster(
    name: str, section: OptodeConfig, mesh: Mesh, start: Floats, diagonal: Floats
) -> Raster:
    """A frame whose rows run along `across`, and whose columns are square to that."""
    counts = section.count if isinstance(section.count, list) else []
    if len(counts) < 2 or counts[2:] not in ([], [1]):
        raise FluostreamError(f"With across, {name}.count is [columns, rows].")
    across = vector(f"{name}.across", section.across, mesh)
    first = across * (diagonal @ across) / (across @ across)
    sides = np.array([first, diagonal - first])
    spans = np.array(counts[:2]) - 1
    lengths = np.linalg.norm(sides, axis=1)
    if ((lengths <= 1e-9 * lengths.max()) & (spans > 0)).any():
        raise FluostreamError(
            f"{name}.start and stop must be opposite corners of the frame, and across the "
            "direction of one of its rows."
        )
    axes = np.flatnonzero(spans)
    return Raster(start, sides[axes] / spans[axes, None], tuple(counts[axis] for axis in axes))
