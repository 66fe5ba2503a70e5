"""Small tables: optode positions, links, and one value per node or detector."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from reconstruction.core.arrays import Bools, Floats, Ints
from reconstruction.core.errors import FluostreamError
from reconstruction.readers.text import Table, read_table, require_file


@dataclass(frozen=True)
class OptodeTable:
    """Positions (optodes, dimension) and spot sizes. `fixed` forbids moving them."""

    positions: Floats
    fwhm: Floats
    fixed: bool


def read_optodes(path: Path, dimension: int) -> OptodeTable:
    """Columns x, y and z, by their headings if there are any."""
    table = read_table(path).filled()
    columns = [c for axis in "xyz" if (c := table.column(axis)) is not None]
    if len(columns) < 2:
        columns = table.numeric_columns
    if not dimension <= len(columns) <= 3:
        raise FluostreamError(
            f"{path} has {len(columns)} columns of coordinates, but the mesh is {dimension}D. "
            f"Head the columns {', '.join('xyz'[:dimension])}."
        )
    positions = table.numbers(columns)
    if np.ptp(positions[:, dimension:], axis=0).any():
        raise FluostreamError(f"{path} has a third column that varies, but the mesh is 2D.")
    spot, number = table.column("fwhm"), table.column("num")
    fwhm = np.zeros(len(positions)) if spot is None else table.numbers([spot])[:, 0]
    if fwhm.min() < 0:
        raise table.error(int(fwhm.argmin()), "fwhm must not be negative.")
    # NIRFAST's links refer to the column num, which need not be in order.
    order = np.arange(len(positions))
    if number is not None:
        numbers = table.indices([number], len(positions), "optode")[:, 0]
        _refuse_repeats(table, numbers, "optode number")
        order = np.argsort(numbers)
    fixed = any("fixed" in title for title in table.titles)
    return OptodeTable(positions[order, :dimension], fwhm[order], fixed)


def read_pairs(table: Table, shape: tuple[int, int]) -> tuple[Ints, Ints, Bools]:
    """The detector, the source and the active flag of each row of a list of pairs."""
    source, detector = table.column("source", "src"), table.column("detector", "det")
    active = table.column("active")
    if source is None or detector is None:
        source, detector, active = 0, 1, 2 if table.width > 2 else None
    detectors = table.indices([detector], shape[0], "detector")[:, 0]
    sources = table.indices([source], shape[1], "source")[:, 0]
    _refuse_repeats(table, detectors * shape[1] + sources, "pair")
    flags = np.ones(len(sources)) if active is None else table.numbers([active])[:, 0]
    return detectors, sources, flags != 0


def read_links(path: Path, shape: tuple[int, int]) -> Bools:
    """Which of the detectors × sources pairs are measured."""
    detectors, sources, active = read_pairs(read_table(path).filled(), shape)
    links = np.zeros(shape, bool)
    links[detectors, sources] = active
    return links


def read_npy(path: Path) -> Floats:
    require_file(path)
    try:
        with path.open("rb") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise FluostreamError(
            f"{path} is not a NumPy array of numbers ({error}). Save it with numpy.save."
        ) from None


def read_values(path: Path, counts: dict[int, str]) -> Floats:
    """One row or column of numbers. `counts` maps each allowed length to what it counts."""
    values = read_npy(path) if path.suffix.lower() == ".npy" else _read_list(path)
    if values.size not in counts or values.size not in values.shape:
        wanted = " or ".join(f"per {name} ({count})" for count, name in counts.items())
        raise FluostreamError(
            f"{path} holds {' × '.join(map(str, values.shape))} values; it needs one {wanted}."
        )
    if values.dtype.kind not in "fiu" or not np.isfinite(values).all():
        raise FluostreamError(f"{path} must hold finite real numbers only.")
    return values.astype(float).ravel()


def _read_list(path: Path) -> Floats:
    """A table's numbers, without a first column that only numbers the rows."""
    table = read_table(path).filled()
    columns = table.numeric_columns
    if len(columns) != 2 or len(table.rows) == 1:
        return table.numbers(columns)
    numbered = (np.diff(table.numbers(columns[:1])[:, 0]) == 1).all()
    # A single column with decimal commas looks like two columns of whole numbers.
    headed = table.titles and len(table.titles[-1]) > 1
    if table.delimiter == "," and not headed and not any("." in "".join(r) for r in table.rows):
        if numbered:
            raise table.error(0, "is the comma a decimal mark? Use a point, or head both columns.")
        return read_table(path, ";").filled().numbers([0])
    return table.numbers(columns[1:] if numbered else columns)


def _refuse_repeats(table: Table, keys: Ints, what: str) -> None:
    repeats = np.setdiff1d(np.arange(len(keys)), np.unique(keys, return_index=True)[1])
    if len(repeats):
        raise table.error(int(repeats[0]), f"this {what} is listed twice. Remove one of them.")
