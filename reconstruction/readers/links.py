"""Which sources and detectors are paired: a list of pairs, NIRFAST's older layout, or a mask."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Bools, Floats, Ints
from reconstruction.core.errors import FluostreamError
from reconstruction.core.shapes import Shape
from reconstruction.readers.cells import Table, is_name
from reconstruction.readers.containers import one_table
from reconstruction.readers.grid import read_grid
from reconstruction.readers.labels import Role, label_numbers, numbering_column
from reconstruction.readers.toast_qm import is_qm, qm_links

ACTIVE = ("active", "enabled", "use", "used")
_TRUTH = {"true": "1", "yes": "1", "false": "0", "no": "0"}


@dataclass(frozen=True)
class Pairs:
    """A list of pairs in the order of its file, counted from 0."""

    detectors: Ints
    sources: Ints
    active: Bools

    def __len__(self) -> int:
        return len(self.active)

    @classmethod
    def of_mask(cls, mask: Bools) -> "Pairs":
        """The marked pairs of detectors × sources, source by source."""
        sources, detectors = np.nonzero(mask.T)
        return cls(detectors, sources, np.ones(len(sources), bool))

    def mask(self, shape: Shape) -> Bools:
        mask = np.zeros(shape, bool)
        mask[self.detectors, self.sources] = self.active
        return mask

    def matrix(self, values: NDArray[Any], shape: Shape) -> Floats:
        """Detectors × sources from one value for each pair, or for each active pair."""
        values = values.ravel()
        values = values[self.active] if len(values) == len(self) else values
        matrix = np.full(shape, np.nan)
        # A 16-bit count at full scale is saturated, which its type alone tells.
        if values.dtype.kind == "u" and values.dtype.itemsize == 2:
            values = np.where(values == 65535, np.inf, values)
        matrix[self.detectors[self.active], self.sources[self.active]] = values
        return matrix


def read_links(path: Path, shape: Shape) -> Bools:
    """Which of the detectors × sources pairs are measured."""
    return _read(path, shape).mask(shape)


def read_link_order(path: Path, shape: Shape) -> Ints:
    """The file's pairs in its own order, as rows of detector, source and active flag."""
    pairs = _read(path, shape)
    return np.column_stack([pairs.detectors, pairs.sources, pairs.active]).astype(np.int32)


def _read(path: Path, shape: Shape) -> Pairs:
    if is_qm(path):
        detectors, sources = qm_links(path, shape)
        return Pairs(detectors, sources, np.ones(len(sources), bool))
    return table_links(one_table(path, ("links", "link")).filled(), shape)


def table_links(table: Table, shape: Shape) -> Pairs:
    if (headed := under_pair_headings(table)) is not None:
        return read_pairs(headed, shape)
    large = min(len(table.rows), table.width) >= min(shape) > 1
    if large and (mask := _as_mask(table, shape)) is not None:
        return Pairs.of_mask(mask)
    headings = table.headings()
    if len(headings) == table.width and numbering_column(headings[:1], "detector") == 0:
        return _listed(table, shape, 1, 0, 2 if table.width > 2 else None)
    values = table.numbers(range(max(table.width, 2)), gaps=True)
    by_source = None if len(headings) == table.width > 1 else _by_source(values, shape)
    if by_source is not None and _could_be_listed(values, shape):
        older = table.path.suffix.lower() == ".link"
        meaning = "the detectors of one source" if older else "one pair"
        warnings.warn(
            f"{table.name} has no headings, and each row is read as {meaning}. The headings "
            "source and detector mark a list of pairs.",
            stacklevel=2,
        )
        by_source = by_source if older else None
    if by_source is not None:
        return by_source
    if not table.titles and (values[:, 2:] > 1).any():
        raise FluostreamError(
            f"{table.name} has no headings, so it must list source, detector and 0 or 1 in each "
            f"row, or in row i the detectors (1 to {shape[0]}) of source i (1 to {shape[1]}). It "
            f"has {len(values)} rows of up to {table.width} numbers."
        )
    return _listed(table, shape, 0, 1, 2 if table.width > 2 else None)


def under_pair_headings(table: Table) -> Table | None:
    """The rows under headings that name a column of sources and one of detectors, if any do."""
    for title in reversed(range(max(len(table.titles) - 20, 0), len(table.titles))):
        headings = table.headings(title)
        if all(numbering_column(headings, role) is not None for role in ("source", "detector")):
            return table.below(title).filled()
    return None


def read_pairs(table: Table, shape: Shape, *, from_zero: bool = False) -> Pairs:
    """The pairs of a table from `under_pair_headings`. With `from_zero`, a 0 sets the base."""
    headings = table.headings()
    source, detector = (numbering_column(headings, role) for role in ("source", "detector"))
    assert source is not None and detector is not None
    return _listed(table, shape, source, detector, table.column(*ACTIVE), from_zero)


def _listed(
    table: Table,
    shape: Shape,
    source: int,
    detector: int,
    active: int | None,
    from_zero: bool = False,
) -> Pairs:
    numbers: dict[Role, Floats] = {
        "detector": _numbers(table, detector),
        "source": _numbers(table, source),
    }
    from_zero = from_zero and any(column.min() == 0 for column in numbers.values())
    indices = []
    for (role, column), count in zip(numbers.items(), shape, strict=True):
        shift = from_zero and (column.min() == 0 or column.max() < count)
        indices.append(table.as_indices(column[:, None] + shift, count, role)[:, 0])
    detectors, sources = indices
    table.refuse_repeats(detectors * shape[1] + sources, "pair")
    flags = np.ones(len(sources), bool) if active is None else _flags(table, active)
    return Pairs(detectors, sources, flags)


def _numbers(table: Table, column: int) -> Floats:
    """A column of numbers, or of names such as S1."""
    cells = table.cells(column)
    numbers = label_numbers(cells) if all(map(is_name, cells)) else None
    return table.numbers([column])[:, 0] if numbers is None else numbers


def _flags(table: Table, column: int) -> Bools:
    cells = [_TRUTH.get(cell.lower(), cell) for cell in table.cells(column)]
    rows = [[""] * column + [cell] for cell in cells]
    flags = Table(table.path, [], rows, table.lines, table.delimiter, place=table.place)
    return np.asarray(flags.numbers([column])[:, 0] != 0)


def _as_mask(table: Table, shape: Shape) -> Bools | None:
    rows = [[_TRUTH.get(cell.lower(), cell) for cell in row] for row in table.rows]
    try:
        values = read_grid(replace(table, rows=rows), shape)
    except FluostreamError:
        return None
    return values == 1 if values.shape == shape and np.isin(values, (0, 1)).all() else None


def _could_be_listed(values: Floats, shape: Shape) -> bool:
    """Whether the rows are also sound as source, detector and perhaps a flag."""
    pairs, flags = values[:, :2], values[:, 2:]
    if values.shape[1] > 3 or not np.isin(flags, (0, 1)).all() or (flags.size and not flags.any()):
        return False
    within = ((pairs >= 1) & (pairs <= shape[::-1])).all()
    return bool(within and len(np.unique(pairs, axis=0)) == len(pairs))


def _by_source(values: Floats, shape: Shape) -> Pairs | None:
    """NIRFAST's older layout: row i lists the detectors of source i, and 0 pads a row."""
    values = np.where(np.isnan(values), 0, values)
    if len(values) != shape[1] or not np.isin(values, np.arange(shape[0] + 1)).all():
        return None
    sources, places = np.nonzero(values)
    detectors = values[sources, places].astype(int) - 1
    if len(np.unique(detectors * shape[1] + sources)) < len(sources):
        return None
    return Pairs(detectors, sources, np.ones(len(sources), bool))
