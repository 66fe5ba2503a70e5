"""The .node and .ele files of TetGen and Triangle."""

from pathlib import Path

from reconstruction.geometry.splitting import Shape
from reconstruction.readers.meshes.raw import (
    Block,
    RawMesh,
    Unreadable,
    cell_count,
    next_rows,
    node_count,
    renumbered,
    whole,
)
from reconstruction.readers.meshes.scanning import Cursor, Rows, plain_text, without_comments

_SHAPES = {3: Shape.TRIANGLE, 6: Shape.TRIANGLE, 4: Shape.TETRAHEDRON, 10: Shape.TETRAHEDRON}


def read_tetgen(node_path: Path, cell_path: Path) -> RawMesh:
    (count, dimension, attributes, markers), text = _header(node_path, [0, 3, 0, 0])
    count = node_count(count)
    if dimension not in (2, 3) or markers not in (0, 1) or attributes < 0:
        raise Unreadable(
            f"{node_path.name} does not begin with the number of nodes, the dimension, and the "
            "numbers of attributes and markers"
        )
    nodes = Rows.parse(text).exactly(count, "nodes").first(1 + dimension + attributes + markers)
    extra = nodes[:, 1 + dimension :].T
    node_data = {f"tetgen:attr{k + 1}": values for k, values in enumerate(extra[:attributes])}
    if markers:
        node_data["tetgen:ref"] = extra[-1]

    (count, width, attributes), text = _header(cell_path, [0, dimension + 1, 0])
    count = cell_count(count)
    if width not in _SHAPES or attributes < 0:
        raise Unreadable(
            f"{cell_path.name} does not begin with the numbers of cells, of nodes to a cell, and "
            "of attributes"
        )
    cells = Rows.parse(text).exactly(count, "cells").first(1 + width + attributes)
    block = Block(_SHAPES[width], whole(cells[:, 1 : 1 + width]), next_rows([], count))
    cell_data = {
        f"tetgen:ref{k + 1 if k else ''}": values
        for k, values in enumerate(cells[:, 1 + width :].T)
    }
    return RawMesh(
        nodes[:, 1 : 1 + dimension],
        renumbered([block], whole(nodes[:, 0])),
        node_data,
        cell_data,
        place=lambda row: f"{cell_path}, cell {cells[row, 0]:.0f}",
    )


def _header(path: Path, defaults: list[int]) -> tuple[list[int], bytes]:
    """The numbers of the first line, of which all but one are optional, and the text below it."""
    cursor = Cursor(without_comments(plain_text(path)).replace(b",", b" "))
    if cursor.finished():
        raise Unreadable(f"{path.name} is empty")
    words = cursor.line().split()[: len(defaults)]
    given = Cursor(" ".join(words).encode()).ints(len(words)).tolist()
    return given + defaults[len(given) :], cursor.data[cursor.at :]
