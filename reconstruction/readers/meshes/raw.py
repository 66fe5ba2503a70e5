"""A mesh as a file lists it, before its cells are split and checked."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats, Ints
from reconstruction.core.memory import Memory
from reconstruction.geometry.splitting import Shape

MAX_NODES = 20_000_000
MAX_CELLS = 50_000_000
MAX_MESH_BYTES = 2 * 10**9
_BYTES_PER_CELL = 300


class Unreadable(ValueError):
    """The error that a file is no mesh, with its reason as a clause and a remedy."""

    def __init__(self, reason: str, remedy: str = "Copy or export it again.") -> None:
        super().__init__(f"{reason}. {remedy}")


@dataclass(frozen=True)
class Block:
    """Cells of one shape. `nodes` (cells, nodes) count from 0 and begin with the corners.

    `rows` are the cells' places in the file's list of cells, and so in its arrays.
    """

    shape: Shape
    nodes: Ints
    rows: Ints


@dataclass(frozen=True)
class RawMesh:
    """A mesh as its file lists it, before any check or conversion.

    `place` names a row of the list of cells. The other fields are those of `MeshFile`.
    """

    points: Floats
    blocks: list[Block]
    node_data: dict[str, NDArray[Any]] = field(default_factory=dict)
    cell_data: dict[str, NDArray[Any]] = field(default_factory=dict)
    region_names: dict[int, str] = field(default_factory=dict)
    numbering: str = ""
    place: Callable[[int], str] | None = None


def body_blocks(blocks: list[Block]) -> list[Block]:
    """The blocks of the highest dimension. The others are the body's faces."""
    filled = [block for block in blocks if len(block.rows)]
    dimension = max((block.shape.dimension for block in filled), default=0)
    return [block for block in filled if block.shape.dimension == dimension]


def next_rows(blocks: list[Block], count: int) -> Ints:
    """The rows of `count` cells that follow these blocks."""
    start = next((int(block.rows[-1]) + 1 for block in reversed(blocks) if len(block.rows)), 0)
    return np.arange(start, start + count)


def node_count(stated: float) -> int:
    return _within(stated, MAX_NODES, "nodes")


def cell_count(stated: float) -> int:
    return _within(stated, MAX_CELLS, "cells")


def require_cells(count: int) -> None:
    """Refuse a mesh that has too many simplices to be checked."""
    size = _BYTES_PER_CELL * cell_count(count)
    Memory().require(size, f"checking a mesh of {count:,} cells", "Use a coarser mesh.")


def _within(stated: float, limit: int, what: str) -> int:
    if not stated >= 0 or stated % 1:
        raise Unreadable(f"it claims to have {stated:g} {what}")
    if stated > limit:
        raise Unreadable(
            f"it has {stated:,.0f} {what}, and the limit is {limit:,}",
            "Mesh the body with larger cells; about 1 mm suits tissue.",
        )
    return int(stated)


def whole(values: NDArray[Any]) -> Ints:
    """Numbers of nodes or cells, which some formats keep as floats."""
    if values.dtype.kind == "f":
        wrong = ~(np.abs(values) < 2**53) | (values != np.rint(values))
        if wrong.any():
            raise Unreadable(f"it has {values[wrong][0]:g} where a whole number belongs")
    return values.astype(np.int64)


def positions(tags: Ints, wanted: Ints) -> Ints:
    """Where each of the `wanted` numbers stands among `tags`, or -1."""
    if not len(tags):
        return np.full(wanted.shape, -1)
    if (np.diff(tags) == 1).all():
        return np.where((wanted >= tags[0]) & (wanted <= tags[-1]), wanted - tags[0], -1)
    order = np.argsort(tags, kind="stable")
    found = order[np.searchsorted(tags[order], wanted).clip(max=len(tags) - 1)]
    return np.where(tags[found] == wanted, found, -1)


def renumbered(blocks: list[Block], tags: Ints) -> list[Block]:
    """Blocks that call nodes by the file's `tags`, with nodes counted from 0 instead."""
    ascending = np.sort(tags)
    if len(twice := ascending[1:][np.diff(ascending) == 0]):
        raise Unreadable(f"it defines node {twice[0]} twice")
    if not blocks:
        return []
    wanted = np.concatenate([block.nodes.ravel() for block in blocks])
    found = positions(tags, wanted)
    if (found < 0).any():
        raise Unreadable(f"a cell uses node {wanted[found.argmin()]}, which it does not define")
    parts = np.split(found, np.cumsum([block.nodes.size for block in blocks])[:-1])
    return [
        Block(block.shape, part.reshape(block.nodes.shape), block.rows)
        for block, part in zip(blocks, parts, strict=True)
    ]


def group_labels(groups: dict[int, Ints], count: int) -> Ints:
    """A label for each of `count` cells: that of the smallest group that lists it, else 0.

    So an organ keeps its label when another group holds the whole body. The first wins a tie.
    """
    labels = np.zeros(count, np.int64)
    for label in sorted(groups, key=lambda label: len(groups[label]))[::-1]:
        labels[groups[label]] = label
    return labels
