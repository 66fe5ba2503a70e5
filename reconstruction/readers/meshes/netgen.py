"""Netgen's .vol files and its neutral format."""

import gzip
import re
from pathlib import Path

import numpy as np

from reconstruction.geometry.splitting import Shape
from reconstruction.readers.meshes.raw import (
    MAX_MESH_BYTES,
    Block,
    RawMesh,
    Unreadable,
    cell_count,
    node_count,
    renumbered,
    whole,
)
from reconstruction.readers.meshes.scanning import (
    Cursor,
    Rows,
    plain_text,
    warn_of_open_end,
    without_comments,
)

# Shapes by dimension and number of nodes.
_SHAPES = {
    2: {3: Shape.TRIANGLE, 6: Shape.TRIANGLE, 4: Shape.QUADRILATERAL, 8: Shape.QUADRILATERAL},
    3: {
        **dict.fromkeys((4, 10), Shape.TETRAHEDRON),
        **dict.fromkeys((5, 13), Shape.PYRAMID),
        **dict.fromkeys((6, 12, 15), Shape.PRISM),
        **dict.fromkeys((8, 20), Shape.HEXAHEDRON),
    },
}
_KEYWORD = re.compile(rb"\n[ \t]*([A-Za-z]\w*)")


def read_netgen(path: Path) -> RawMesh:
    text = _text(path)
    warn_of_open_end(text, path)
    sections = _sections(without_comments(text))
    if "points" not in sections:
        raise Unreadable("it has no section 'points', so it was cut short or is not from Netgen")
    nodes = sections["points"]
    count = node_count(nodes.integer())
    rows = _rows(nodes).exactly(count, "nodes")
    points = rows.first(2 if (rows.widths == 2).all() else 3)

    volume = sections.get("volumeelements", Cursor(b"0"))
    faces = [cursor for name, cursor in sections.items() if name.startswith("surfaceelements")]
    if count := cell_count(volume.integer()):
        dimension, table = 3, _rows(volume).exactly(count, "cells")
        labels, cells = table.column(0), table.after(1)
    elif faces:
        count = cell_count(faces[0].integer())
        dimension, table = 2, _rows(faces[0]).exactly(count, "cells")
        labels, cells = table.column(1), table.after(4)
    else:
        return RawMesh(points, [])

    blocks, widths = [], cells.column(0)
    for width in np.unique(widths).tolist():
        if width not in _SHAPES[dimension]:
            raise Unreadable(f"it has cells of {width} nodes", "Mesh it with tetrahedra.")
        chosen = np.flatnonzero(widths == width)
        listed = whole(cells[chosen].after(1).first(width))
        if (dimension, width) == (3, 4):
            listed = listed[:, [0, 2, 1, 3]]  # Netgen's tetrahedra are left-handed.
        blocks.append(Block(_SHAPES[dimension][width], listed, chosen))
    materials = sections.get("materials", Cursor(b"")).data.decode(errors="replace")
    names = re.findall(r"^[ \t]*(\d{1,9})[ \t]+(\S.*)", materials, re.MULTILINE)
    return RawMesh(
        points,
        renumbered(blocks, 1 + np.arange(len(points))),
        cell_data={"netgen:index": labels},
        region_names={int(label): name.strip() for label, name in names},
    )


def read_neutral(path: Path) -> RawMesh:
    """A count and the nodes; a count and the tetrahedra, each after its region; then faces."""
    cursor = Cursor(plain_text(path))
    node_count(cursor.integer())
    rows = Rows.parse(cursor.data)
    nodes = int(rows.values[0])
    points = rows[1 : 1 + nodes].exactly(nodes, "nodes").first(3)
    count = cell_count(rows[1 + nodes :][:1].exactly(1, "list of cells").column(0)[0])
    cells = rows[2 + nodes :][:count].exactly(count, "cells")
    table = whole(cells.first(11 if (cells.widths == 11).all() else 5))
    block = Block(Shape.TETRAHEDRON, table[:, 1:], np.arange(count))
    blocks = renumbered([block], 1 + np.arange(nodes))
    return RawMesh(points, blocks, cell_data={"netgen:index": table[:, 0]})


def _text(path: Path) -> bytes:
    if path.suffix.lower() != ".gz":
        return plain_text(path)
    with gzip.open(path) as file:
        # Text shrinks some threefold. This bound keeps a file of zeros from filling the memory.
        bound = min(MAX_MESH_BYTES, 100 * path.stat().st_size)
        text = file.read(bound + 1)
    if len(text) > bound:
        raise Unreadable(f"it unpacks to more than {bound:,} bytes", "Unpack it and look inside.")
    return text


def _sections(text: bytes) -> dict[str, Cursor]:
    """What follows each keyword, up to the geometry that Netgen appends after the mesh."""
    _, *parts = _KEYWORD.split(b"\n" + text.partition(b"\nendmesh")[0])
    sections: dict[str, Cursor] = {}
    for name, body in zip(parts[::2], parts[1::2], strict=True):
        sections.setdefault(name.decode(), Cursor(body))
    return sections


def _rows(cursor: Cursor) -> Rows:
    return Rows.parse(cursor.data[cursor.at :])
