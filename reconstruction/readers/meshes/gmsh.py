"""Gmsh's .msh files, versions 2 and 4.1, as text or binary."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats, Ints
from reconstruction.geometry.splitting import Shape
from reconstruction.readers.meshes.raw import (
    Block,
    RawMesh,
    Unreadable,
    body_blocks,
    cell_count,
    group_labels,
    next_rows,
    node_count,
    positions,
    renumbered,
    whole,
)
from reconstruction.readers.meshes.scanning import Cursor, Rows, ends_early, plain_text

# The number of nodes of each element type. None stands for points and lines.
_NODES: dict[Shape | None, dict[int, int]] = {
    None: {15: 1, 1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    Shape.TRIANGLE: {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    Shape.QUADRILATERAL: {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    Shape.TETRAHEDRON: {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 137: 16},
    Shape.PYRAMID: {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 125: 21, 126: 29},
    Shape.PRISM: {6: 6, 13: 18, 18: 15, 90: 40, 91: 75},
    Shape.HEXAHEDRON: {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 99: 32, 100: 44},
}
_TYPES = {code: (shape, nodes) for shape, codes in _NODES.items() for code, nodes in codes.items()}


@dataclass
class _Contents:
    """What the sections have said so far. Groups and entities are keyed by (dimension, tag)."""

    size_type: str = "u8"
    node_tags: Ints = field(default_factory=lambda: np.empty(0, int))
    points: Floats = field(default_factory=lambda: np.empty((0, 3)))
    blocks: list[Block] = field(default_factory=list)
    cell_tags: list[Ints] = field(default_factory=list)
    entities: list[Ints] = field(default_factory=list)
    groups: dict[tuple[int, int], list[Ints]] = field(default_factory=lambda: defaultdict(list))
    groups_of: dict[tuple[int, int], Ints] = field(default_factory=dict)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    # Each view is its section, its name, the tags that it covers, and a value for each.
    views: list[tuple[str, str, Ints, Floats]] = field(default_factory=list)


def read_gmsh(path: Path, *, binary: bool) -> RawMesh:
    cursor = Cursor(path.read_bytes() if binary else plain_text(path))
    found, old = _Contents(), False
    while not cursor.finished():
        line = cursor.line()
        if not line.startswith("$"):
            raise Unreadable(f"it has {line[:40]!r} where a section should begin")
        section = line[1:]
        if section == "MeshFormat":
            old = _format(cursor, found, binary) < 3
        elif section == "PhysicalNames":
            _names(cursor, found)
        elif section in ("Entities", "PartitionedEntities"):
            _entities(cursor, found, partitioned=section != "Entities")
        elif section in ("Nodes", "ParametricNodes"):
            (_old_nodes if old else _nodes)(cursor, found, section)
        elif section == "Elements":
            (_old_elements if old else _elements)(cursor, found)
        elif section in ("NodeData", "ElementData"):
            _view(cursor, found, section)
        rest = cursor.until(f"$End{section}".encode())
        if section in ("Nodes", "Elements") and rest.strip():
            raise Unreadable(f"its section ${section} holds more than it announces")
        cursor.line()
    return _assemble(path, found)


def _format(cursor: Cursor, found: _Contents, binary: bool) -> float:
    version, _, size = cursor.line().split()[:3]
    found.size_type = "u4" if size == "4" else "u8"
    if binary:
        cursor.byte_order = "<" if cursor.data[cursor.at] == 1 else ">"
    return float(version)


def _names(cursor: Cursor, found: _Contents) -> None:
    for _ in range(int(cursor.line())):
        dimension, tag, name = cursor.line().split(maxsplit=2)
        found.names[int(dimension), int(tag)] = name.strip('"')


def _entities(cursor: Cursor, found: _Contents, *, partitioned: bool) -> None:
    def counted() -> Ints:
        return cursor.ints(cursor.integer(found.size_type))

    if partitioned:
        cursor.integer(found.size_type)
        cursor.ints(2 * cursor.integer(found.size_type))  # ghost entities
    for dimension, count in enumerate(cursor.ints(4, found.size_type)):
        for _ in range(count):
            tag = cursor.integer()
            if partitioned:
                cursor.ints(2)  # the parent
                counted()  # the partitions
            cursor.array(6 if dimension else 3)  # the bounding box
            found.groups_of[dimension, tag] = np.abs(counted())
            if dimension:
                counted()  # the entities that bound it


def _nodes(cursor: Cursor, found: _Contents, _section: str) -> None:
    blocks, total, _, _ = cursor.ints(4, found.size_type)
    node_count(total)
    tags, points = [found.node_tags], [found.points]
    for _ in range(blocks):
        dimension, _, parametric = cursor.ints(3).tolist()
        count = node_count(cursor.integer(found.size_type))
        width = 3 + (dimension if parametric else 0)
        tags.append(cursor.ints(count, found.size_type))
        points.append(cursor.array(count * width).reshape(count, width)[:, :3])
    found.node_tags, found.points = np.concatenate(tags), np.vstack(points)


def _elements(cursor: Cursor, found: _Contents) -> None:
    blocks, total, _, _ = cursor.ints(4, found.size_type)
    cell_count(total)
    for _ in range(blocks):
        dimension, entity, code = cursor.ints(3).tolist()
        count = cell_count(cursor.integer(found.size_type))
        shape, nodes = _type(code)
        table = cursor.ints(count * (1 + nodes), found.size_type).reshape(count, 1 + nodes)
        if shape is not None:
            rows = next_rows(found.blocks, count)
            found.blocks.append(Block(shape, table[:, 1:], rows))
            found.cell_tags.append(table[:, 0])
            found.entities.append(np.full(count, entity))
            for group in found.groups_of.get((dimension, entity), ()):
                found.groups[dimension, int(group)].append(rows)


def _old_nodes(cursor: Cursor, found: _Contents, section: str) -> None:
    count = node_count(int(cursor.line()))
    if not cursor.byte_order:
        table = Rows.parse(cursor.until(b"$End")).exactly(count, "nodes").first(4)
        found.node_tags, found.points = whole(table[:, 0]), table[:, 1:]
    elif section == "Nodes":
        records = cursor.array(count, [("tag", "i4"), ("point", "f8", 3)])
        found.node_tags, found.points = whole(records["tag"]), records["point"]
    else:
        raise Unreadable("it has parametric nodes", "Save it with Mesh.SaveParametric = 0.")


def _old_elements(cursor: Cursor, found: _Contents) -> None:
    count = cell_count(int(cursor.line()))
    if cursor.byte_order:
        tags, codes, label_counts, rest = _old_binary_elements(cursor, count)
    else:
        table = Rows.parse(cursor.until(b"$End")).exactly(count, "elements")
        tags, codes, label_counts = (table.column(column) for column in range(3))
        rest = table.after(3)
    if (label_counts < 0).any():
        raise Unreadable("an element has a negative number of tags")
    physical, entity = np.zeros((2, count), np.int64)
    physical[label_counts > 0] = np.abs(rest[label_counts > 0].column(0))
    entity[label_counts > 1] = rest[label_counts > 1].column(1)

    found.blocks, found.cell_tags, found.entities = [], [tags], [entity]
    found.groups.clear()
    for code in np.unique(codes).tolist():
        shape, width = _type(code)
        if shape is None:
            continue
        rows = np.flatnonzero(codes == code)
        nodes = whole(rest.after(label_counts)[rows].first(width))
        # An element is written once for each physical group that holds it.
        again = (nodes[1:] == nodes[:-1]).all(axis=1) & (np.diff(physical[rows]) != 0)
        first = np.append(True, ~again)
        found.blocks.append(Block(shape, nodes[first], rows[first]))
        cells = rows[first][np.cumsum(first) - 1]
        order = np.argsort(physical[rows], kind="stable")
        groups, starts = np.unique(physical[rows][order], return_index=True)
        for group, members in zip(groups.tolist(), np.split(cells[order], starts[1:]), strict=True):
            found.groups[shape.dimension, group].append(members)


def _old_binary_elements(cursor: Cursor, count: int) -> tuple[Ints, Ints, Ints, Rows]:
    """Each element's tag, type and number of labels, and a row of its labels and nodes."""
    start = cursor.at
    values = cursor.array((len(cursor.data) - start) // 4, "i4").astype(np.int32)
    numbers, headers, at, seen = values.data, [], 0, 0
    while seen < count:
        if at + 3 > len(values):
            raise ends_early()
        code, run, labels = numbers[at : at + 3]
        width = 1 + labels + _type(code)[1]
        if run < 1 or labels < 0 or at + 3 + run * width > len(values):
            raise ends_early()
        headers += [at, width]
        at, seen = at + 3 + run * width, seen + run
    cursor.at = start + 4 * at
    places, widths = np.array(headers, np.int64).reshape(-1, 2).T
    runs = values[places + 1]
    within = np.arange(seen) - np.repeat(np.cumsum(runs) - runs, runs)
    places, widths = np.repeat(places, runs), np.repeat(widths, runs)
    table = Rows(values, places + 3 + within * widths, widths).exactly(count, "elements")
    return table.column(0), values[places], values[places + 2], table.after(1)


def _type(code: int) -> tuple[Shape | None, int]:
    if code not in _TYPES:
        raise Unreadable(f"it has elements of type {code}", "Mesh it with Mesh.ElementOrder = 1.")
    return _TYPES[code]


def _view(cursor: Cursor, found: _Contents, section: str) -> None:
    texts, _, counts = ([cursor.line() for _ in range(int(cursor.line()))] for _ in range(3))
    if not texts or int(counts[1]) != 1:
        return
    count = cell_count(int(counts[2]))
    if cursor.byte_order:
        records = cursor.array(count, [("tag", "i4"), ("value", "f8")])
        tags, values = records["tag"], records["value"]
    else:
        tags, values = cursor.array(2 * count).reshape(count, 2).T
    found.views.append((section, texts[0].strip('"'), whole(tags), values))


def _assemble(path: Path, found: _Contents) -> RawMesh:
    blocks = renumbered(body_blocks(found.blocks), found.node_tags)
    if not blocks:
        return RawMesh(found.points, [])
    dimension = blocks[0].shape.dimension
    cell_tags, entities = np.concatenate(found.cell_tags), np.concatenate(found.entities)
    groups = {
        tag: np.concatenate(parts)
        for (group_dimension, tag), parts in found.groups.items()
        if group_dimension == dimension and tag
    }
    names = {tag: name for (of, tag), name in found.names.items() if of == dimension}
    node_data: dict[str, NDArray[Any]] = {}
    cell_data: dict[str, NDArray[Any]] = {"gmsh:geometrical": entities}
    cell_data["gmsh:physical"] = group_labels(groups, len(cell_tags))
    numbering = ""
    if not groups and entities.any():
        cell_data["gmsh:physical"] = entities
        if names:
            numbering = (
                f"{path} names physical groups but puts no cell in them, as Gmsh does in format 2 "
                "with Mesh.SaveAll = 1. The regions are the numbers of its elementary entities; "
                "for the groups, save it in format 4.1."
            )
    for section, name, tags, values in found.views:
        known, data = (
            (found.node_tags, node_data) if section == "NodeData" else (cell_tags, cell_data)
        )
        places = positions(known, tags)
        data[name] = np.array(data.get(name, np.full(len(known), np.nan)), float)
        data[name][places[places >= 0]] = values[places >= 0]
    return RawMesh(
        found.points,
        blocks,
        node_data,
        cell_data,
        region_names=names if groups else {},
        numbering=numbering,
        place=lambda row: f"{path}, element {cell_tags[row]}",
    )
