"""From the cells that a file lists to a checked mesh of triangles or tetrahedra."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Bools, Floats, Ints
from reconstruction.core.errors import FluostreamError
from reconstruction.geometry import flat_cells
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.splitting import split
from reconstruction.geometry.topology import collapsed, match_facets
from reconstruction.readers.mesh_file import MeshFile, Origin
from reconstruction.readers.meshes import checks
from reconstruction.readers.meshes.raw import Block, RawMesh, body_blocks, node_count, require_cells

# Volumes of cells must neither overflow nor vanish.
_LARGEST, _SMALLEST = 1e30, 1e-30


def convert(raw: RawMesh, path: Path) -> MeshFile:
    """Refuse what is no body, and warn of all that is changed or doubtful."""
    blocks = body_blocks(raw.blocks)
    if not blocks:
        raise FluostreamError(
            f"{path} has no cells with an area or a volume. Mesh the body, and export it again."
        )
    place = raw.place or (lambda row: f"{path}, cell {row} (from 0)")
    node_count(len(raw.points))
    require_cells(sum(len(b.rows) * (b.shape.corners - b.shape.dimension) for b in blocks))
    for block in blocks:
        _check_numbers(block, len(raw.points), path, place)
    points = _coordinates(raw.points, blocks, path)
    cells, rows = _simplices(blocks, points, path)
    mesh = Mesh(points, cells)
    nodes: Ints = np.arange(len(points))

    flat, limit = flat_cells.find(mesh)
    if flat.any():
        mended = _mend(mesh, flat, limit, path, place(rows[flat.argmax()]))
        mesh, nodes, rows = mended.mesh, mended.node_origin, rows[mended.cell_origin]
    if (specks := mesh.volumes < _SMALLEST**mesh.dimension).any():
        raise FluostreamError(
            f"{place(rows[specks.argmax()])} has next to no size, so the nodes' coordinates seem "
            "damaged. Export the mesh again."
        )
    facets = match_facets(mesh.cells)
    if len(facets.crowded):
        checks.refuse_rounded_numbers(cells, path)
        last = facets.crowded.max() // mesh.cells.shape[1]
        raise FluostreamError(
            f"{place(rows[last])} shares a facet with two or more other cells. "
            "Remove repeated or overlapping cells."
        )

    listed = np.sort(np.concatenate([block.rows for block in blocks]))
    same = len(nodes) == len(points) and np.array_equal(rows, listed)
    origin = Origin(nodes, np.searchsorted(listed, rows), len(points), len(listed))
    source = MeshFile(
        mesh,
        node_data=_carried(raw.node_data, nodes, len(points)),
        cell_data=_carried(raw.cell_data, rows, listed[-1] + 1),
        region_names=raw.region_names,
        numbering=raw.numbering,
        origin=None if same else origin,
    )
    checks.check_folds(mesh, facets, path, lambda cell: place(rows[cell]))
    checks.check_wholeness(source, facets, path)
    return source


def surface_triangles(raw: RawMesh, path: Path) -> Floats | None:
    """The corners (n, 3, 3) of the triangles, if the mesh is a surface that is not flat."""
    blocks = body_blocks(raw.blocks)
    if not blocks or blocks[0].shape.dimension != 2 or raw.points.shape[1] != 3:
        return None
    fans = []
    for block in blocks:
        _check_numbers(block, len(raw.points), path, lambda row: f"{path}, face {row} (from 0)")
        fans += [block.nodes[:, [0, last - 1, last]] for last in range(2, block.shape.corners)]
    triangles = np.asarray(raw.points, float)[np.vstack(fans)]
    if not (np.abs(triangles) < _LARGEST).all():
        raise FluostreamError(f"{path} has a node with no finite position. Export it again.")
    spans = np.ptp(triangles, axis=(0, 1))
    return triangles if spans[2] > 1e-9 * spans.max() else None


def _check_numbers(block: Block, count: int, path: Path, place: Callable[[int], str]) -> None:
    stray = (block.nodes < 0) | (block.nodes >= count)
    if stray.any():
        checks.refuse_rounded_numbers(block.nodes, path)
        cell, corner = np.argwhere(stray)[0]
        hint = " The cells seem to count from 1." if block.nodes.max() == count else ""
        raise FluostreamError(
            f"{place(block.rows[cell])} uses node {block.nodes[cell, corner]}, but the nodes run "
            f"from 0 to {count - 1}.{hint}"
        )


def _coordinates(given: Floats, blocks: list[Block], path: Path) -> Floats:
    """As many coordinates as the cells have dimensions."""
    points, dimension = np.asarray(given, float), blocks[0].shape.dimension
    if not (usable := (np.abs(points) < _LARGEST).all(axis=1)).all():
        raise FluostreamError(f"{path}: node {usable.argmin()} (from 0) has no finite position.")
    if points.shape[1] < dimension:
        raise FluostreamError(
            f"{path} has {blocks[0].shape.plural} but only two coordinates per node."
        )
    used = np.zeros(len(points), bool)
    for block in blocks:
        used[block.nodes] = True
    spans = np.ptp(points[used], axis=0)
    if spans.max() < _SMALLEST:
        raise FluostreamError(f"{path} has all its nodes at one place. Export it again.")
    if (spans[dimension:] > 1e-9 * spans.max()).any():
        raise FluostreamError(
            f"{path} has {blocks[0].shape.plural} that do not lie in a plane of constant z. "
            "If it is a surface, save it as STL, or mesh the volume inside with tetrahedra. If "
            "Gmsh has done so, put the volume in a Physical Volume, or it is not saved."
        )
    return np.ascontiguousarray(points[:, :dimension])


def _simplices(blocks: list[Block], points: Floats, path: Path) -> tuple[Ints, Ints]:
    """The cells in the file's order, and the row that each came from."""
    cells, rows = [], []
    for block in blocks:
        corners = block.nodes[:, : block.shape.corners].astype(np.int32)
        simplices, parents = split(block.shape, corners, points)
        cells.append(simplices)
        rows.append(block.rows[parents])
    if curved := sum(len(b.rows) for b in blocks if b.nodes.shape[1] > b.shape.corners):
        warnings.warn(
            f"{path} has {curved:,} cells of second or higher order. Only their corners are used; "
            "the other nodes get the concentration 0.",
            stacklevel=2,
        )
    if others := {b.shape.plural for b in blocks if b.shape.corners > b.shape.dimension + 1}:
        simple = "triangles" if points.shape[1] == 2 else "tetrahedra"
        warnings.warn(
            f"{path} has {' and '.join(sorted(others))}, which are split into {simple}.",
            stacklevel=2,
        )
    order = np.argsort(np.concatenate(rows), kind="stable")
    if not len(order):
        raise FluostreamError(f"{path} has only cells that name a node twice. Export it again.")
    return np.vstack(cells)[order], np.concatenate(rows)[order]


def _mend(mesh: Mesh, flat: Bools, limit: float, path: Path, first: str) -> flat_cells.Mended:
    """A few flat cells come from the mesher. Many are the sign of another fault."""
    measure = "area" if mesh.dimension == 2 else "volume"
    fault = (
        f"{first} is degenerate: it has no {measure} ({flat.sum():,} such cells of {len(flat):,})"
    )
    repeating = collapsed(mesh.cells)
    if repeating.any():
        checks.refuse_rounded_numbers(mesh.cells, path)
    if repeating.mean() > 0.05:
        raise FluostreamError(
            f"{fault}, as it names a node twice. Does a column of the cells hold something else "
            "than node numbers, such as the region?"
        )
    if checks.twin_count(mesh.points[mesh.used]) > 0.05 * mesh.used.sum():
        raise FluostreamError(
            f"{fault}, as many nodes lie at the same place. Were the coordinates saved with too "
            "few digits, or is a column of them something else? Export the mesh again."
        )
    if flat.mean() > 0.5:
        raise FluostreamError(
            f"{fault}. Check that the columns of the nodes are x, y and z, and that the cells "
            "belong to these nodes."
        )
    mended = flat_cells.without_flat_cells(mesh, limit)
    if mended is None:
        raise FluostreamError(
            f"{fault}. They lie in stacks, as when many points on one circle are triangulated, and "
            "removing them would tear the mesh. Mesh the body with Gmsh or TetGen."
        )
    added = len(mended.mesh.points) - len(mesh.points)
    closing = f", and {added:,} nodes are added to close the slits that they leave" if added else ""
    warnings.warn(f"{fault}. These flat cells are dropped{closing}.", stacklevel=2)
    return mended


def _carried(arrays: dict[str, NDArray[Any]], origin: Ints, least: int) -> dict[str, Floats]:
    return {
        name: np.asarray(values, float).ravel()[origin]
        for name, values in arrays.items()
        if values.size == len(values) >= least and values.dtype.kind in "fiu"
    }
