"""Abaqus .inp files, flat or in parts and instances. Element sets become regions."""

import re
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from reconstruction.core.arrays import Floats, Ints
from reconstruction.geometry.splitting import Shape
from reconstruction.readers.mesh_file import list_regions
from reconstruction.readers.meshes.raw import (
    MAX_MESH_BYTES,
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
from reconstruction.readers.meshes.scanning import Rows, plain_text

# The name of an element type ends in its number of nodes, and perhaps in letters after that.
_SOLID = re.compile(r"(?:\w*C3D|COH3D|SC)(\d\d?)[A-Z]*")
_FACE = re.compile(r"(?:\w*2D|\w*AX|CPS|CPEG?|D?S|STRI|S?F?M3D|R3D)([34689])\w*")
_NEITHER = re.compile(r"T[23]D|B\d|R2D|RB|DC1D|CONN|PIPE|FRAME|SPRING|DASHPOT|MASS|ROTARY|DCOUP")
_SOLIDS = {
    **dict.fromkeys((4, 10), Shape.TETRAHEDRON),
    **dict.fromkeys((5, 13), Shape.PYRAMID),
    **dict.fromkeys((6, 15), Shape.PRISM),
    **dict.fromkeys((8, 20, 27), Shape.HEXAHEDRON),
}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
_MAX_INCLUDES = 100


@dataclass(frozen=True)
class _Card:
    """A keyword line and the data below it."""

    keyword: str
    options: dict[str, str]
    data: bytes

    def rows(self) -> Rows:
        return Rows.parse(self.data.replace(b",", b" "))


@dataclass
class _Part:
    """Nodes and elements with a numbering of their own. Sets are keyed in upper case."""

    node_tags: list[Ints] = field(default_factory=list)
    points: list[Floats] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    cell_tags: list[Ints] = field(default_factory=list)
    sets: dict[str, Ints] = field(default_factory=dict)
    placement: Floats = field(default_factory=lambda: np.empty(0))

    def extend_set(self, name: str, tags: Ints) -> None:
        members = np.sort(np.concatenate([self.sets.get(name.upper(), tags[:0]), tags]))
        self.sets[name.upper()] = members[np.diff(members, prepend=-1) != 0]


def read_abaqus(path: Path) -> RawMesh:
    top = part = _Part()
    parts: dict[str, _Part] = {}
    instances: dict[str, _Part] = {}
    names: dict[str, str] = {}
    with_section: set[str] = set()
    for card in _cards(path, [path]):
        name, set_name = card.options.get("NAME", "").upper(), card.options.get("ELSET", "")
        if card.keyword == "PART":
            part = parts[name] = _Part()
        elif card.keyword == "INSTANCE":
            part = instances[name] = deepcopy(_named(parts, card.options.get("PART", ""), "part"))
            part.placement = card.rows().values
            cell_count(len(instances) * sum(map(len, part.cell_tags)))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            part = top
        elif card.keyword == "NODE":
            _add_nodes(part, card)
        elif card.keyword == "ELEMENT":
            _add_elements(part, card)
        elif card.keyword == "ELSET":
            owner = card.options.get("INSTANCE")
            _add_set(_named(instances, owner, "instance") if owner else part, card, instances)
        elif card.keyword in ("SOLIDSECTION", "SHELLSECTION"):
            with_section.add(set_name.upper())
        elif card.keyword in _GENERATORS or (card.keyword == "SYSTEM" and card.data.strip()):
            raise Unreadable(f"it uses *{card.keyword}", "Export it with every node written out.")
        if set_name:
            names.setdefault(set_name.upper(), set_name)
    return _assemble(path, [top, *(instances or parts).values()], names, with_section)


def _cards(path: Path, opened: list[Path]) -> Iterator[_Card]:
    for chunk in re.split(rb"\n[ \t]*\*", _with_includes(path, opened))[1:]:
        line, _, data = chunk.partition(b"\n")
        while line.rstrip().endswith(b",") and b"=" in data[:80].partition(b"\n")[0]:
            more, _, data = data.partition(b"\n")
            line += more
        keyword, options = _keyword_line(line)
        if "INPUT" in options and keyword in ("NODE", "ELEMENT", "ELSET"):
            data = _included(path, options["INPUT"], opened)
        yield _Card(keyword, options, data)


def _keyword_line(line: bytes) -> tuple[str, dict[str, str]]:
    keyword, *words = line.decode(errors="replace").split(",")
    pairs = [word.partition("=") for word in words]
    options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
    return "".join(keyword.split()).upper(), options


def _with_includes(path: Path, opened: list[Path]) -> bytes:
    """The text after a newline, without comments, and with the files that it includes."""

    def include(line: re.Match[bytes]) -> bytes:
        return _included(path, _keyword_line(line[0])[1].get("INPUT", ""), opened)

    text = re.sub(rb"\n[ \t]*\*\*[^\n]*", b"", b"\n" + plain_text(path))
    return re.sub(rb"\n[ \t]*\*(?i:include)[^\n]*", include, text)


def _included(parent: Path, name: str, opened: list[Path]) -> bytes:
    path = parent.parent / name.replace("\\", "/")
    if not path.is_file():
        raise Unreadable(f"it includes {path}, which does not exist", "Put that file there.")
    opened.append(path)
    if len(opened) > _MAX_INCLUDES or sum(file.stat().st_size for file in opened) > MAX_MESH_BYTES:
        raise Unreadable("it includes too much, or includes itself", "Export it as one file.")
    return _with_includes(path, opened)


def _named(parts: dict[str, _Part], name: str, what: str) -> _Part:
    if name.upper() not in parts:
        raise Unreadable(f"it uses the {what} {name!r}, which it does not define")
    return parts[name.upper()]


def _add_nodes(part: _Part, card: _Card) -> None:
    if card.options.get("SYSTEM", "R").upper() != "R":
        raise Unreadable("its nodes are not Cartesian", "Export it with x, y and z.")
    # A coordinate that is left out is zero.
    rows = Rows.parse(re.sub(rb",[ \t]*(?=,)", b",0", card.data).replace(b",", b" "))
    points = np.zeros((node_count(len(rows)), 3))
    points[:, :2] = rows.after(1).first(2)
    points[rows.widths > 3, 2] = rows[rows.widths > 3].after(3).first(1)[:, 0]
    part.node_tags.append(rows.column(0))
    part.points.append(points)


def _add_elements(part: _Part, card: _Card) -> None:
    kind = card.options.get("TYPE", "").upper()[:40]
    if _NEITHER.match(kind):
        part.extend_set(card.options.get("ELSET", ""), np.empty(0, int))
        return
    if (found := _SOLID.fullmatch(kind)) and int(found[1]) in _SOLIDS:
        shape = _SOLIDS[int(found[1])]
    elif found := _FACE.fullmatch(kind):
        shape = Shape.TRIANGLE if found[1] in "36" else Shape.QUADRILATERAL
    else:
        raise Unreadable(f"it has elements of type {kind!r}", "Mesh it with C3D4.")
    numbers, width = whole(card.rows().values), 1 + int(found[1])
    if len(numbers) % width:
        raise Unreadable(f"its {kind} elements do not all have {width - 1} nodes")
    table = numbers.reshape(-1, width)
    part.blocks.append(Block(shape, table[:, 1:], next_rows(part.blocks, len(table))))
    part.cell_tags.append(table[:, 0])
    if name := card.options.get("ELSET"):
        part.extend_set(name, table[:, 0])


def _add_set(part: _Part, card: _Card, instances: dict[str, _Part]) -> None:
    name = card.options.get("ELSET", "")
    members: list[Ints] = [np.empty(0, np.int64)]
    if "GENERATE" in card.options:
        total = 0
        rows = card.rows()
        steps = np.ones(len(rows), np.int64)
        steps[rows.widths > 2] = rows[rows.widths > 2].column(2).clip(min=1)
        for first, last, step in zip(rows.column(0), rows.column(1), steps, strict=True):
            total = cell_count(total + int(max(last - first, 0) // step))
            members.append(np.arange(first, last + 1, step))
    elif not re.search(rb"[^\d\s,]", card.data):
        members.append(whole(card.rows().values))
    else:
        for word in re.findall(r'[^,\s"][^,\n"]*', card.data.decode(errors="replace").upper()):
            # A member is an element or a set, of this part or of the instance before the dot.
            prefix, _, member = word.strip().rpartition(".")
            owner = _named(instances, prefix, "instance") if prefix else part
            if not member.isdecimal() and member not in owner.sets:
                raise Unreadable(f"the set {name} lists {member!r}, which is no set")
            tags = np.array([int(member)], np.int64) if member.isdecimal() else owner.sets[member]
            if owner is part:
                members.append(tags)
            else:
                owner.extend_set(name, tags)
    part.extend_set(name, np.concatenate(members))


def _placed(part: _Part) -> Floats:
    """An instance is moved, then turned about an axis through two points."""
    points = np.vstack(part.points)
    if len(part.placement) not in (0, 3, 10):
        raise Unreadable("an instance has no proper translation and rotation")
    if len(part.placement):
        points += part.placement[:3]
    if len(part.placement) == 10:
        start, axis = part.placement[3:6], part.placement[6:9] - part.placement[3:6]
        turn = Rotation.from_rotvec(part.placement[9] * axis / np.linalg.norm(axis), degrees=True)
        points = turn.apply(points - start) + start
    return points


def _assemble(
    path: Path, parts: list[_Part], names: dict[str, str], with_section: set[str]
) -> RawMesh:
    points: list[Floats] = [np.empty((0, 3))]
    tags: list[Ints] = [np.empty(0, np.int64)]
    blocks: list[Block] = []
    sets: dict[str, list[Ints]] = {name: [] for name in names}
    for part in filter(lambda part: part.blocks, parts):
        if not part.points:
            raise Unreadable("it has elements but no *NODE")
        nodes, cells = sum(map(len, points)), sum(map(len, tags))
        for block in renumbered(part.blocks, np.concatenate(part.node_tags)):
            blocks.append(Block(block.shape, nodes + block.nodes, cells + block.rows))
        points.append(_placed(part))
        tags.append(np.concatenate(part.cell_tags))
        for name in sets.keys() & part.sets.keys():
            found = positions(tags[-1], part.sets[name])
            sets[name].append(cells + found[found >= 0])

    cell_tags = np.concatenate(tags)
    in_body = np.zeros(len(cell_tags), bool)
    for block in body_blocks(blocks):
        in_body[block.rows] = True
    members = {name: np.concatenate(rows) for name, rows in sets.items() if rows}
    members = {name: rows[in_body[rows]] for name, rows in members.items() if in_body[rows].any()}
    # Best are the sets that have a material. Last come those that Gmsh writes for its entities.
    chosen = (
        [name for name in members if name in with_section]
        or [name for name in members if not re.fullmatch(r"(VOLUME|SURFACE)\d+|_.*", name)]
        or list(members)
    )
    groups = {place: members[name] for place, name in enumerate(chosen, start=1)}
    places = group_labels(groups, len(cell_tags))
    used = [place for place in np.unique(places).tolist() if place]
    shown = [names[chosen[place - 1]] for place in used]
    numbers = _own_numbers(shown)
    regions = dict(zip(numbers or range(1, len(used) + 1), shown, strict=True))
    label_of_place = np.zeros(len(chosen) + 1, np.int64)
    label_of_place[used] = list(regions)
    numbering = (
        f"The element sets of {path} have no numbers, so they are counted in the file's order: "
        f"{list_regions(list(regions), regions)}. In a table of optics, their names are safer."
    )
    return RawMesh(
        np.vstack(points),
        blocks,
        cell_data={"region": label_of_place[places]} if regions else {},
        region_names=regions,
        numbering="" if numbers else numbering,
        place=lambda row: f"{path}, element {cell_tags[row]}",
    )


def _own_numbers(names: list[str]) -> list[int] | None:
    """The numbers of sets that differ in nothing else, such as Set-1 and Set-4."""
    matches = [re.fullmatch(r"(\D*)(\d{1,9})", name.upper()) for name in names]
    stems = {match and match[1] for match in matches}
    numbers = [int(match[2]) for match in matches if match]
    return numbers if len(stems) == 1 and len(set(numbers)) == len(names) else None
