"""Toast++ meshes, which begin with "MeshData 5.0"."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats
from reconstruction.geometry.splitting import GRID_ORDER, Shape
from reconstruction.readers.meshes.raw import (
    Block,
    RawMesh,
    Unreadable,
    cell_count,
    node_count,
    renumbered,
    whole,
)
from reconstruction.readers.meshes.scanning import Cursor, Rows, ends_early, plain_text

# An element's line begins with a letter for its type.
_TYPES = {
    **dict.fromkeys("aop", (Shape.TRIANGLE, 3)),
    **dict.fromkeys("fhq", (Shape.TRIANGLE, 6)),
    **dict.fromkeys("ij", (Shape.TRIANGLE, 10)),
    **dict.fromkeys("gk", (Shape.TETRAHEDRON, 10)),
    "c": (Shape.TETRAHEDRON, 4),
    "d": (Shape.PRISM, 6),
    "e": (Shape.HEXAHEDRON, 8),
    "n": (Shape.QUADRILATERAL, 4),
}
_LETTER = re.compile(rb"\n[ \t]*(\S)")
_BLANKED = bytes.maketrans(b"[]R", b"   ")


def read_toast(path: Path) -> RawMesh:
    text = plain_text(path)
    node_list, count = _list(text, b"NodeList")
    count = node_count(count)
    points, node_data = _nodes(node_list, count)

    element_list, count = _list(text, b"ElementList")
    count = cell_count(count)
    letters = np.frombuffer(b"".join(_LETTER.findall(element_list)), np.uint8)
    table = Rows.parse(_LETTER.sub(b"\n0 ", element_list).translate(_BLANKED))
    table = table.exactly(count, "elements").after(1)
    blocks, labels = [], np.full(count, -1)
    for code in np.unique(letters).tolist():
        # Old files count the types 1, 2, 3 in place of a, b, c.
        letter = chr(code - ord("1") + ord("a")) if chr(code) in "123456789" else chr(code)
        if letter not in _TYPES:
            raise Unreadable(f"it has elements of type {letter!r}", "Mesh it with tetrahedra.")
        shape, width = _TYPES[letter]
        rows = np.flatnonzero(letters == code)
        nodes = whole(table[rows].first(width))
        if letter in "en":
            nodes = nodes[:, GRID_ORDER[:width]]
        blocks.append(Block(shape, nodes, rows))
        labelled = rows[table.widths[rows] > width]
        labels[labelled] = table[labelled].column(width)

    cell_data: dict[str, NDArray[Any]] = {}
    # Where the elements have no regions of their own, files give them all the same one.
    if (labels >= 0).any() and (np.ptp(labels) or not np.ptp(node_data.get("region", 0))):
        cell_data["region"] = labels
    by_element, parameters = _parameters(text, len(points), count)
    (cell_data if by_element else node_data).update(parameters)
    return RawMesh(points, renumbered(blocks, 1 + np.arange(len(points))), node_data, cell_data)


def _list(text: bytes, name: bytes) -> tuple[bytes, int]:
    """The lines under a heading, each after a newline, and how many the heading announces."""
    heading = re.search(rb"(?i)\n[ \t]*" + name + rb"[ \t]+(\d{1,18})[^\n]*", text)
    if heading is None:
        raise ends_early()
    following = re.compile(rb"\n[ \t]*(?:[A-Za-z]{4}|\[[A-Z])").search(text, heading.end())
    return text[heading.end() : following.start() if following else None], int(heading[1])


def _nodes(lines: bytes, count: int) -> tuple[Floats, dict[str, NDArray[Any]]]:
    """Lines such as B[1.5 2 0]R3: a letter for the boundary, the position, and the region."""
    first = lines.partition(b"[")[2].partition(b"]")[0]
    dimension = 2 if len(first.split()) == 2 else 3
    table = Rows.parse(_LETTER.sub(b"\n", lines).translate(_BLANKED)).exactly(count, "nodes")
    labelled = table.widths > dimension
    labels = np.full(count, -1)
    labels[labelled] = table[labelled].column(dimension)
    return table.first(dimension), {"region": labels} if labelled.any() else {}


def _parameters(text: bytes, nodes: int, cells: int) -> tuple[bool, dict[str, Floats]]:
    """Whether the optics are by element, and their columns by name: mua, kappa or mus, and n."""
    cursor = Cursor(text.partition(b"[ParameterList]")[2])
    if not cursor.data:
        return False, {}
    heading = cursor.until(b"Data").decode(errors="replace")
    cursor.word()
    size = re.search(r"Size\s+(\d{1,18})", heading)
    names = [name.lower() for name in re.findall(r"Param\d\s+(\w+)", heading)]
    count = int(size[1]) if size else 0
    if count not in (nodes, cells):
        return False, {}
    columns = cursor.array(count * len(names)).reshape(count, len(names)).T
    by_element = count == cells and (count != nodes or heading.startswith("E"))
    return by_element, dict(zip(names, columns, strict=True))
