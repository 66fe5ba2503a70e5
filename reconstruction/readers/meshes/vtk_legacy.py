"""VTK's legacy .vtk files, up to version 5.1, as text or binary."""

from dataclasses import dataclass, field
from math import prod
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats, Ints
from reconstruction.readers.meshes import vtk_cells
from reconstruction.readers.meshes.raw import (
    Block,
    RawMesh,
    Unreadable,
    cell_count,
    node_count,
    whole,
)
from reconstruction.readers.meshes.scanning import (
    Cursor,
    Rows,
    ends_early,
    plain_text,
    warn_of_open_end,
)

_TYPES = {
    "float": "f4",
    "double": "f8",
    "vtkidtype": "i4",
    "signed_char": "i1",
    "char": "i1",
    "short": "i2",
    "int": "i4",
    "long": "i8",
    "unsigned_char": "u1",
    "unsigned_short": "u2",
    "unsigned_int": "u4",
    "unsigned_long": "u8",
    **{f"vtktypeint{bits}": f"i{bits // 8}" for bits in (8, 16, 32, 64)},
    **{f"vtktypeuint{bits}": f"u{bits // 8}" for bits in (8, 16, 32, 64)},
}
# The components of attributes whose line is: keyword, name, type.
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_COMPONENTS |= dict.fromkeys(("GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"), 1)
# The cell type that stands for each list of a POLYDATA, in the order of its cell arrays.
_POLYDATA = {"VERTICES": 2, "LINES": 4, "POLYGONS": vtk_cells.POLYGON, "TRIANGLE_STRIPS": 6}
_END_THE_LINE = "Copy it again. If it is whole, add a line break at its end."


@dataclass
class _Geometry:
    """The geometry that has been read so far.

    `grid` has the numbers after DIMENSIONS, ORIGIN, SPACING and X_, Y_ and Z_COORDINATES.
    """

    points: Floats | None = None
    lists: dict[str, Rows] = field(default_factory=dict)
    types: Ints | None = None
    grid: dict[str, Floats] = field(default_factory=dict)


def read_vtk_legacy(path: Path, *, binary: bool) -> RawMesh:
    content = path.read_bytes()
    # The title may hold any bytes, so a file that needs no decoding gets none.
    if not binary and (not content.startswith(b"# ") or b"\r" in content or b"\x1a" in content):
        content = plain_text(path).lstrip()
    cursor = Cursor(content, ">" if binary else "")
    cursor.raw_line()
    cursor.raw_line()  # the title
    cursor.line()  # ASCII or BINARY
    geometry = _Geometry()
    data: dict[str, dict[str, NDArray[Any]]] = {"POINT_DATA": {}, "CELL_DATA": {}}
    target: dict[str, NDArray[Any]] = {}
    count, keyword, in_geometry = 0, "", False
    while not cursor.finished():
        keyword = cursor.word().upper()
        in_geometry = _geometry(cursor, keyword, geometry)
        if keyword in data:
            target, count = data[keyword], cell_count(int(cursor.word()))
        elif keyword == "FIELD":
            target |= _field(cursor, count)
        elif not in_geometry:
            target |= _attribute(cursor, keyword, count)
    # A last number that has lost digits is still a number. Types are checked against their cells.
    if not binary and content[-1:].strip() and keyword != "CELL_TYPES":
        if in_geometry:
            raise Unreadable("it ends within a line, so it seems cut short", _END_THE_LINE)
        warn_of_open_end(content, path)
    points, blocks = _mesh(path, geometry)
    return RawMesh(points, blocks, data["POINT_DATA"], data["CELL_DATA"])


def _geometry(cursor: Cursor, keyword: str, found: _Geometry) -> bool:
    """Read the section if it is part of the geometry, and say whether it is."""
    if keyword == "DATASET":
        cursor.word()
    elif keyword == "POINTS":
        count = node_count(int(cursor.word()))
        found.points = _array(cursor, cursor.word(), count, 3).reshape(count, 3)
    elif keyword == "CELLS" or keyword in _POLYDATA:
        found.lists[keyword] = _cell_list(cursor)
    elif keyword == "CELL_TYPES":
        found.types = whole(_array(cursor, "int", cell_count(int(cursor.word()))))
    elif keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
        numbers = np.array([float(cursor.word()) for _ in range(3)])
        found.grid[keyword.replace("ASPECT_RATIO", "SPACING")] = numbers
    elif keyword in ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
        count = node_count(int(cursor.word()))
        found.grid[keyword[0]] = _array(cursor, cursor.word(), count)
    else:
        return False
    return True


def _cell_list(cursor: Cursor) -> Rows:
    count, size = cell_count(int(cursor.word())), int(cursor.word())
    if cursor.data[cursor.at : cursor.at + 40].lstrip().upper().startswith(b"OFFSETS"):
        cursor.word()
        offsets = whole(_array(cursor, cursor.word(), count))
        cursor.word()  # CONNECTIVITY
        return vtk_cells.between(offsets, whole(_array(cursor, cursor.word(), size)))
    # Before version 5, each cell is its number of nodes and then the nodes.
    values = whole(_array(cursor, "int", size))
    numbers, starts, at = values.data, [], 0
    for _ in range(count):
        if at >= size or numbers[at] < 0:
            raise Unreadable("its list of cells is not as long as it announces")
        starts.append(at + 1)
        at += numbers[at] + 1
    first = np.array(starts, np.int64)
    return Rows(values, first, values[first - 1])


def _attribute(cursor: Cursor, keyword: str, count: int) -> dict[str, NDArray[Any]]:
    """The array by its name if it has one number per node or cell, else nothing."""
    name = unquote(cursor.word())
    colour = "unsigned_char" if cursor.byte_order else "float"
    if keyword == "SCALARS":
        kind, *rest = cursor.raw_line().split()
        components = int(rest[0]) if rest else 1
        if cursor.data[cursor.at : cursor.at + 40].lstrip().upper().startswith(b"LOOKUP_TABLE"):
            cursor.word(), cursor.word()
        else:
            cursor.at -= 1
    elif keyword in _COMPONENTS:
        kind, components = cursor.word(), _COMPONENTS[keyword]
    elif keyword == "TEXTURE_COORDINATES":
        components, kind = int(cursor.word()), cursor.word()
    elif keyword == "COLOR_SCALARS":
        kind, components = colour, int(cursor.word())
    elif keyword == "LOOKUP_TABLE":
        kind, count, components = colour, int(cursor.word()), 4
    else:
        raise Unreadable(f"it has {keyword[:40]!r} where a keyword belongs")
    values = _array(cursor, kind, count, components)
    if keyword == "COLOR_SCALARS" and not cursor.byte_order:
        # VTK writes scalars of one byte as colours, and in text as shares of 255.
        values = np.rint(255 * values)
    return {name: values} if components == 1 and len(values) else {}


def _field(cursor: Cursor, count: int) -> dict[str, NDArray[Any]]:
    cursor.word()
    arrays = {}
    for _ in range(int(cursor.word())):
        name = unquote(cursor.word())
        if name == "NULL_ARRAY":
            continue
        components, tuples = int(cursor.word()), int(cursor.word())
        values = _array(cursor, cursor.word(), tuples, components)
        if components == 1 and len(values) == count:
            arrays[name] = values
    return arrays


def _array(cursor: Cursor, kind: str, tuples: int, components: int = 1) -> NDArray[Any]:
    """The numbers below the line that the cursor is on. Text and bits give no numbers."""
    kind, count = kind.lower(), tuples * components
    if cursor.byte_order or kind not in _TYPES:
        cursor.raw_line()
    values: NDArray[Any] = np.empty(0)
    if kind in _TYPES:
        values = cursor.array(count, _TYPES[kind])
    elif kind == "bit":
        cursor.array((count + 7) // 8 if cursor.byte_order else count, "u1")
    elif kind in ("string", "utf8_string"):
        _skip_strings(cursor, count)
    else:
        raise Unreadable(f"it has an array of type {kind[:40]!r}", "Save it as .vtu.")
    if not cursor.finished() and cursor.data.startswith(b"METADATA", cursor.at):
        _skip_metadata(cursor, components)
    return values


def _skip_strings(cursor: Cursor, count: int) -> None:
    for _ in range(count):
        if not cursor.byte_order:
            cursor.raw_line()
            continue
        if cursor.at >= len(cursor.data):
            raise ends_early()
        # The two highest bits tell how many bytes hold the length.
        size = 8 >> (cursor.data[cursor.at] >> 6)
        length = int.from_bytes(cursor.data[cursor.at : cursor.at + size]) % (1 << (8 * size - 2))
        cursor.array(size + length, "u1")


def _skip_metadata(cursor: Cursor, components: int) -> None:
    """It ends at a blank line, but a component with no name is a blank line too."""
    while cursor.at < len(cursor.data) and (line := cursor.raw_line()):
        if line == "COMPONENT_NAMES":
            for _ in range(components):
                cursor.raw_line()


def _mesh(path: Path, found: _Geometry) -> tuple[Floats, list[Block]]:
    points, grid = found.points, found.grid
    if "DIMENSIONS" in grid:
        counts = vtk_cells.grid_size(whole(grid["DIMENSIONS"]).tolist())
        if points is None:
            origin, spacing = grid.get("ORIGIN", np.zeros(3)), grid.get("SPACING", np.ones(3))
            even = [origin[axis] + spacing[axis] * np.arange(counts[axis]) for axis in range(3)]
            axes = [grid.get(name, ticks) for name, ticks in zip("XYZ", even, strict=True)]
            if [len(axis) for axis in axes] != counts:
                raise Unreadable("its coordinates do not match its DIMENSIONS")
            points = vtk_cells.grid_points(axes)
        if len(points) != prod(counts):
            raise Unreadable("its points do not match its DIMENSIONS")
        return points, vtk_cells.grid_blocks(path, counts)
    if points is None or ("CELLS" in found.lists) != (found.types is not None):
        raise ends_early()
    if found.types is not None:
        return points, vtk_cells.cell_blocks(found.types, found.lists["CELLS"])
    blocks, before = [], 0
    for keyword, code in _POLYDATA.items():
        if (rows := found.lists.get(keyword)) is not None:
            for block in vtk_cells.cell_blocks(np.full(len(rows), code), rows):
                blocks.append(Block(block.shape, block.nodes, before + block.rows))
            before += len(rows)
    return points, blocks
