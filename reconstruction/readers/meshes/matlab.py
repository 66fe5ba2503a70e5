"""Meshes in .mat files, as iso2mesh, MMC, Redbird and NIRFAST keep them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats
from reconstruction.geometry.splitting import Shape
from reconstruction.readers.matlab import matlab_variables
from reconstruction.readers.meshes.raw import (
    Block,
    RawMesh,
    Unreadable,
    cell_count,
    node_count,
    whole,
)
from reconstruction.readers.variables import Variable

_NODES = ("node", "nodes", "vertices", "vtx", "points")
_CELLS = ("elem", "elems", "elements", "cells", "idx")
_REGIONS = ("seg", "elemprop", "region", "regions")
# Shapes by the number of nodes. A further column is the region.
_SOLIDS = {4: Shape.TETRAHEDRON, 10: Shape.TETRAHEDRON, 8: Shape.HEXAHEDRON}
_FACES = {3: Shape.TRIANGLE, 6: Shape.TRIANGLE}
_WIDEST = 11

# The arrays of a struct, or of the file itself, by name in lower case.
Members = dict[str, Variable]


def read_matlab_mesh(path: Path, variable: str | None) -> RawMesh:
    """`node` holds x, y and z. `elem` holds node numbers from 1, and then perhaps the region."""
    members = _holder(matlab_variables(path), variable)
    nodes = _table(members, _NODES, node_count)
    cells = _table(members, _CELLS, cell_count)
    points = _points(nodes)

    planar = points.shape[1] == 2 or not np.ptp(points[:, 2])
    shapes = _FACES if planar or cells.shape[1] == 3 else _SOLIDS
    width = cells.shape[1] if cells.shape[1] in shapes else cells.shape[1] - 1
    if width not in shapes:
        raise Unreadable(
            f"its cells have {cells.shape[1]} columns for {'2D' if planar else '3D'} nodes",
            "Save a row for each cell: its node numbers from 1, and then its region.",
        )
    numbers = whole(cells[:, :width])
    # A mesh that was saved from Python may count from 0.
    first = 0 if numbers.min() == 0 else 1

    node_data, cell_data = _vectors(members, len(nodes)), _vectors(members, len(cells))
    labelled = "region" in node_data | cell_data
    if width < cells.shape[1] and (np.ptp(cells[:, -1]) or not labelled):
        cell_data["region"] = cells[:, -1]
    return RawMesh(
        points,
        [Block(shapes[width], numbers - first, np.arange(len(cells)))],
        node_data,
        cell_data,
        place=lambda row: f"{path}, row {row + 1} of the cells",
    )


def holds_mesh(path: Path, variable: str) -> bool:
    """Whether `variable` is a struct with a mesh."""
    return variable in _holders(matlab_variables(path))


def _holders(variables: list[Variable]) -> dict[str, Members]:
    """The structs that have nodes and cells, by name. The file itself is named ""."""
    structs: dict[str, Members] = {}
    for variable in variables:
        structs.setdefault(".".join(variable.parts[:-1]), {})[variable.key] = variable
    return {
        struct: members
        for struct, members in structs.items()
        if members.keys() & _NODES and members.keys() & _CELLS
    }


def _holder(variables: list[Variable], wanted: str | None) -> Members:
    holders = _holders(variables)
    if not holders:
        names = ", ".join(variable.label for variable in variables[:20]) or "(none)"
        raise Unreadable(f"it has the variables {names}", "Save the mesh as node and elem.")
    if wanted is None and "" not in holders and len(holders) > 1:
        raise Unreadable(
            f"it has a mesh in each of {', '.join(holders)}", "Name one in [mesh] variable."
        )
    return holders.get(wanted or "") or next(iter(holders.values()))


def _table(members: Members, names: tuple[str, ...], check: Callable[[int], int]) -> NDArray[Any]:
    """A row for each node or cell, also if the file has a column for each."""
    variable = next(members[name] for name in names if name in members)
    variable.require_numbers()
    if len(variable.shape) != 2 or not variable.size:
        raise Unreadable(f"{variable.label} is no table of numbers")
    check(max(variable.shape))
    table = variable.read()
    return table.T if len(table) <= _WIDEST < table.shape[1] else table


def _vectors(members: Members, count: int) -> dict[str, NDArray[Any]]:
    """The real arrays that have one value for each of `count` nodes or cells."""
    vectors = {}
    for variable in members.values():
        if variable.load and variable.shape in ((count, 1), (1, count), (count,)):
            values = variable.load().ravel()
            vectors[variable.parts[-1]] = values
            if variable.key in _REGIONS:
                vectors.setdefault("region", values)
    return vectors


def _points(nodes: NDArray[Any]) -> Floats:
    if not 2 <= nodes.shape[1] <= 4:
        raise Unreadable(f"its nodes have {nodes.shape[1]} columns", "Save x, y and z.")
    if nodes.shape[1] == 4:
        numbered = (np.diff(nodes[:, 0]) == 1).all()
        flagged = np.isin(nodes[:, 0], (0, 1)).all() and len(np.unique(nodes[:, 3])) > 30
        if numbered or flagged:
            return nodes[:, 1:]
    return nodes[:, :3]
