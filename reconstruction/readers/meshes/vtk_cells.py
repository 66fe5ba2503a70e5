"""What VTK's legacy and XML formats share: cell types, grids, and files in several pieces."""

import warnings
from dataclasses import replace
from itertools import product
from math import prod
from pathlib import Path

import numpy as np

from reconstruction.core.arrays import Floats, Ints
from reconstruction.geometry.splitting import GRID_ORDER, Shape
from reconstruction.readers.meshes.raw import Block, RawMesh, Unreadable, node_count, require_cells
from reconstruction.readers.meshes.scanning import Rows

POLYGON = 7
_PIXEL, _VOXEL = 8, 11
_LINES = (0, 1, 2, 3, 4, 21, 35, 68, 75)
_OTHER_FACES = (6, POLYGON, 36)
_SHAPES = {
    **dict.fromkeys((5, 22, 34, 69, 76), Shape.TRIANGLE),
    **dict.fromkeys((_PIXEL, 9, 23, 28, 30, 70, 77), Shape.QUADRILATERAL),
    **dict.fromkeys((10, 24, 71, 78), Shape.TETRAHEDRON),
    **dict.fromkeys((14, 27, 37), Shape.PYRAMID),
    **dict.fromkeys((13, 26, 31, 32, 73, 80), Shape.PRISM),
    **dict.fromkeys((_VOXEL, 12, 25, 29, 33, 72, 79), Shape.HEXAHEDRON),
}


def cell_blocks(types: Ints, cells: Rows) -> list[Block]:
    """Blocks from each cell's type and its row of nodes."""
    cells.exactly(len(types), "cells")
    if len(cells) and (cells.widths.min() < 0 or cells.starts.min() < 0):
        raise Unreadable("the offsets of its cells do not ascend")
    if (cells.starts + cells.widths > len(cells.values)).any():
        raise Unreadable("its cells need more node numbers than it lists")
    types = np.where((types == POLYGON) & (cells.widths == 3), 5, types)
    types = np.where((types == POLYGON) & (cells.widths == 4), 9, types)
    # A last type that has lost a digit would pass for a vertex or a line, and be left out.
    if len(types) and types[-1] in (1, 2, 3) and cells.widths[-1] > 3:
        raise Unreadable("the type of its last cell seems cut short")
    codes = np.unique(types).tolist()
    solid = any(code in _SHAPES and _SHAPES[code].dimension == 3 for code in codes)
    blocks = []
    for code in codes:
        if code in _LINES or (solid and code in _OTHER_FACES):
            continue
        if code not in _SHAPES:
            raise Unreadable(
                f"it has cells of VTK type {code}, such as polygons or polyhedra",
                "Apply ParaView's filter Tetrahedralize, and save it again.",
            )
        shape, rows = _SHAPES[code], np.flatnonzero(types == code)
        nodes = cells[rows].first(max(shape.corners, cells.widths[rows].min()))
        if code in (_PIXEL, _VOXEL):
            nodes = nodes[:, GRID_ORDER[: shape.corners]]
        blocks.append(Block(shape, nodes, rows))
    return blocks


def between(offsets: Ints, connectivity: Ints) -> Rows:
    """The rows that lie between consecutive offsets."""
    return Rows(connectivity, offsets[:-1], np.diff(offsets))


def grid_size(counts: list[int]) -> list[int]:
    """The numbers of nodes along x, y and z, if such a grid can be."""
    if len(counts) != 3 or min(counts) < 1:
        raise Unreadable(f"its grid has the size {counts}")
    node_count(prod(counts))
    require_cells(6 * prod(max(count - 1, 1) for count in counts))
    return counts


def grid_points(axes: list[Floats]) -> Floats:
    """The nodes of a grid, with x running fastest."""
    z, y, x = np.meshgrid(*axes[::-1], indexing="ij")
    return np.column_stack([x.ravel(), y.ravel(), z.ravel()])


def grid_blocks(path: Path, counts: list[int]) -> list[Block]:
    numbers = np.arange(prod(counts)).reshape(counts[::-1]).squeeze()
    if numbers.ndim < 2:
        return []
    warnings.warn(
        f"{path} is a grid, and all of it is taken as tissue. If part of it is air, cut that away "
        "with ParaView's filter Threshold, or save the labels as NIfTI.",
        stacklevel=2,
    )
    ends = product((slice(None, -1), slice(1, None)), repeat=numbers.ndim)
    corners = np.column_stack([numbers[end].ravel() for end in ends])
    shape = Shape.HEXAHEDRON if numbers.ndim == 3 else Shape.QUADRILATERAL
    return [Block(shape, corners[:, GRID_ORDER[: shape.corners]], np.arange(len(corners)))]


def joined(pieces: list[RawMesh], cell_counts: list[int]) -> RawMesh:
    """One mesh of the pieces, which each repeat the nodes, and perhaps cells, where they meet."""
    if len(pieces) == 1:
        return pieces[0]
    points = np.vstack([piece.points for piece in pieces])
    _, first, inverse = np.unique(points, axis=0, return_index=True, return_inverse=True)
    first_copy = first[inverse.ravel()]
    blocks, nodes, cells = [], 0, 0
    for piece, count in zip(pieces, cell_counts, strict=True):
        ghosts = piece.cell_data.get("vtkGhostType", np.zeros(count)) % 2 == 1
        own_nodes = first_copy[nodes : nodes + len(piece.points)]
        for block in piece.blocks:
            own = ~ghosts[block.rows]
            if (block.nodes < 0).any() or (block.nodes >= len(own_nodes)).any():
                raise Unreadable("a cell uses a node that its piece does not define")
            blocks.append(
                replace(block, nodes=own_nodes[block.nodes[own]], rows=cells + block.rows[own])
            )
        nodes, cells = nodes + len(piece.points), cells + count

    def common(arrays: list[dict[str, Floats]]) -> dict[str, Floats]:
        names = [name for name in arrays[0] if all(name in each for each in arrays)]
        return {name: np.concatenate([each[name] for each in arrays]) for name in names}

    node_data = common([piece.node_data for piece in pieces])
    return RawMesh(points, blocks, node_data, common([piece.cell_data for piece in pieces]))
