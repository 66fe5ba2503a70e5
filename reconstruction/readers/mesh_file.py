"""Read and check a user's mesh."""

import io
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from math import factorial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from reconstruction.core.arrays import Floats, Ints, squared_rows
from reconstruction.core.errors import FluostreamError, suggestion
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.surface import facet_keys
from reconstruction.geometry.volume import VoxelGrid
from reconstruction.readers.text import read_text, require_file

_REGION_NAMES = ("region", "regions", "gmsh:physical", "medit:ref", "tetgen:ref", "material")


@dataclass(frozen=True)
class MeshFile:
    """A mesh with the named arrays that came with it, each with one value per node or cell."""

    mesh: Mesh
    node_data: dict[str, Floats] = field(default_factory=dict)
    cell_data: dict[str, Floats] = field(default_factory=dict)
    volume: VoxelGrid | None = None

    def cell_regions(self, name: str | None) -> Ints | None:
        """The region of each cell, if there are labels. Labels by node give their median."""
        arrays = {key.lower() for key in [*self.node_data, *self.cell_data]}
        if name is None and arrays.isdisjoint(_REGION_NAMES):
            return None
        corners = np.sort(self.regions(name), axis=1)
        return np.asarray(np.nan_to_num(corners[:, 1]).round(), np.int32)

    def at_corners(self, name: str) -> Floats:
        """A named array at the corners of each cell, (cells, corners)."""
        if name in self.cell_data:
            return np.repeat(self.cell_data[name][:, None], self.mesh.dimension + 1, axis=1)
        if name in self.node_data:
            return self.node_data[name][self.mesh.cells]
        names = [*self.node_data, *self.cell_data]
        raise FluostreamError(f"The mesh has no array named '{name}'. {suggestion(name, names)}")

    def regions(self, name: str | None) -> Floats:
        """The region label at the corners of each cell."""
        names = {key.lower(): key for key in [*self.node_data, *self.cell_data]}
        name = name or next((names[key] for key in _REGION_NAMES if key in names), None)
        if name is None:
            raise FluostreamError(
                "The mesh has no region labels. Name their array with [mesh] regions. "
                + suggestion("region", names.values())
            )
        return self.at_corners(name)


def read_mesh(path: Path) -> MeshFile:
    """Any format that meshio reads. Cells of lower dimension, such as faces, are ignored."""
    require_file(path)
    raw = _read_with_meshio(path)
    top = max((block.dim for block in raw.cells), default=0)
    chosen = [i for i, block in enumerate(raw.cells) if block.dim == top]
    kinds = {raw.cells[i].type for i in chosen}
    if kinds not in ({"triangle"}, {"tetra"}):
        raise FluostreamError(
            f"{path} has {' and '.join(sorted(kinds)) or 'no'} cells. "
            "Mesh it with first-order triangles or tetrahedra only."
        )
    cells = np.vstack([raw.cells[i].data for i in chosen])
    mesh = checked_mesh(raw.points, cells, path, lambda cell: f"{path}, cell {cell} (from 0)")
    cell_data = {
        name: np.concatenate([parts[i] for i in chosen]) for name, parts in raw.cell_data.items()
    }
    return MeshFile(mesh, _scalars(raw.point_data), _scalars(cell_data))


def checked_mesh(points: Floats, cells: Ints, path: Path, where: Callable[[int], str]) -> Mesh:
    """The mesh, or an error that says `where` the first bad cell is."""
    points, cells = np.asarray(points, float), cells.astype(np.int64)
    dimension = cells.shape[1] - 1
    if not np.isfinite(points).all():
        node = np.argwhere(~np.isfinite(points))[0, 0]
        raise FluostreamError(f"{path}: node {node} (from 0) has no finite position.")
    if len(stray := np.argwhere((cells < 0) | (cells >= len(points)))):
        hint = " The cells seem to count from 1." if cells.max() == len(points) else ""
        raise FluostreamError(
            f"{where(stray[0, 0])} uses node {cells[tuple(stray[0])]}, but the nodes run from 0 "
            f"to {len(points) - 1}.{hint}"
        )
    spans = np.ptp(points[np.unique(cells)], axis=0)
    if points.shape[1] < dimension:
        raise FluostreamError(f"{path} has tetrahedra but only two coordinates per node.")
    if (spans[dimension:] > 1e-9 * spans.max()).any():
        raise FluostreamError(
            f"{path} has triangles that do not lie in a plane of constant z. "
            "If it is a surface, mesh the volume inside with tetrahedra."
        )
    mesh = Mesh(np.ascontiguousarray(points[:, :dimension]), cells.astype(np.int32))
    sizes = np.sqrt(squared_rows(mesh.points[cells[:, 1:]] - mesh.points[cells[:, :1]]).max(axis=1))
    if len(flat := np.flatnonzero(mesh.volumes <= 1e-12 * sizes**dimension / factorial(dimension))):
        raise FluostreamError(
            f"{where(flat[0])} is degenerate: it has no {'area' if dimension == 2 else 'volume'} "
            f"({len(flat)} such cells in all). Remove them or mesh again."
        )
    _, facet, counts = np.unique(facet_keys(mesh), return_inverse=True, return_counts=True)
    if len(crowded := np.argwhere(counts[facet].reshape(cells.shape) > 2)):
        raise FluostreamError(
            f"{where(crowded[-1, 0])} shares a facet with two or more other cells. "
            "Remove repeated or overlapping cells."
        )
    if twins := int(mesh.used.sum()) - len(np.unique(mesh.points[mesh.used], axis=0)):
        warnings.warn(
            f"{path}: {twins} nodes coincide with others. Light does not cross such a seam; "
            "merge the nodes unless it is meant.",
            stacklevel=2,
        )
    return mesh


def _read_with_meshio(path: Path) -> Any:
    import meshio

    def attempt(source: Path) -> Any:
        # meshio prints its complaints, and leaves through sys.exit when every reader fails.
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            return meshio.read(source)

    try:
        return attempt(path)
    except (Exception, SystemExit) as error:
        reason = "it is not in the format that its ending names"
        reason = reason if isinstance(error, SystemExit) else str(error) or reason
    # meshio's text readers know no byte-order marks, UTF-16 or old line endings.
    try:
        with TemporaryDirectory() as folder:
            plain = Path(folder, path.name)
            plain.write_bytes(read_text(path).lstrip().encode())
            return attempt(plain)
    except (Exception, SystemExit):
        raise FluostreamError(
            f"{path} cannot be read as a mesh: {reason}. Export it again as Gmsh .msh or VTK .vtu."
        ) from None


def _scalars(arrays: dict[str, Any]) -> dict[str, Floats]:
    return {
        name: np.asarray(values, float).ravel()
        for name, values in arrays.items()
        if np.size(values) == len(values) and np.asarray(values).dtype.kind in "fiu"
    }
