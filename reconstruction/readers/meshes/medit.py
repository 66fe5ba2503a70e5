"""Medit's .mesh files, as Gmsh, TetGen, CGAL and Mmg write them."""

import re
from pathlib import Path

import numpy as np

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
from reconstruction.readers.meshes.scanning import Cursor, plain_text, without_comments

_CELLS = {
    "triangles": (Shape.TRIANGLE, 3),
    "trianglesp2": (Shape.TRIANGLE, 6),
    "quadrilaterals": (Shape.QUADRILATERAL, 4),
    "quadrilateralsq2": (Shape.QUADRILATERAL, 9),
    "tetrahedra": (Shape.TETRAHEDRON, 4),
    "tetrahedrap2": (Shape.TETRAHEDRON, 10),
    "pyramids": (Shape.PYRAMID, 5),
    "prisms": (Shape.PRISM, 6),
    "pentahedra": (Shape.PRISM, 6),
    "hexahedra": (Shape.HEXAHEDRON, 8),
    "hexaedra": (Shape.HEXAHEDRON, 8),
    "hexahedraq2": (Shape.HEXAHEDRON, 27),
}
_KEYWORD = re.compile(rb"\s[A-Za-z]")


def read_medit(path: Path) -> RawMesh:
    cursor = Cursor(b"\n" + without_comments(plain_text(path)))
    precision, dimension = "f8", 3
    nodes = np.empty((0, 4))
    blocks: list[Block] = []
    labels = [np.empty(0)]
    while found := _KEYWORD.search(cursor.data, max(cursor.at - 1, 0)):
        cursor.at = found.start()
        keyword = cursor.word().lower()
        if keyword == "meshversionformatted":
            precision = "f4" if cursor.integer() < 2 else "f8"
        elif keyword == "dimension":
            if (dimension := cursor.integer()) not in (2, 3):
                raise Unreadable(f"it has {dimension} dimensions")
        elif keyword == "vertices":
            count = node_count(cursor.integer())
            nodes = cursor.array(count * (dimension + 1), precision).reshape(count, dimension + 1)
        elif keyword in _CELLS:
            shape, width = _CELLS[keyword]
            count = cell_count(cursor.integer())
            table = cursor.array(count * (width + 1)).reshape(count, width + 1)
            blocks.append(Block(shape, whole(table[:, :-1]), next_rows(blocks, count)))
            labels.append(table[:, -1])
        else:
            continue
        if not cursor.finished() and cursor.data[cursor.at : cursor.at + 1].isdigit():
            raise Unreadable(f"it lists more {keyword} than it announces")
    return RawMesh(
        nodes[:, :-1],
        renumbered(blocks, 1 + np.arange(len(nodes))),
        node_data={"medit:ref": nodes[:, -1]},
        cell_data={"medit:ref": np.concatenate(labels)},
    )
