"""Tables of optode positions: typed, from NIRFAST or Toast++, or a MATLAB variable."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.core.limits import MAX_OPTODES
from reconstruction.readers.cells import Table
from reconstruction.readers.containers import array_table, holds_arrays, one_table, read_variables
from reconstruction.readers.labels import is_numbering
from reconstruction.readers.toast_qm import is_qm, qm_optodes
from reconstruction.readers.variables import Variable, beside, choice_error, named

_NAMES = {
    "sources": ("sources", "source", "srcpos", "src", "qpos"),
    "detectors": ("detectors", "detector", "detpos", "det", "meas", "mpos"),
}


@dataclass(frozen=True)
class OptodeTable:
    """Positions (optodes, dimension) and spot sizes. `fixed` forbids moving them."""

    positions: Floats
    fwhm: Floats
    fixed: bool


def read_optodes(path: Path, dimension: int, name: str = "sources") -> OptodeTable:
    """Columns x, y and z. `name`, "sources" or "detectors", chooses in a file that has both."""
    if is_qm(path):
        table = qm_optodes(path, name)
    elif holds_arrays(path):
        table = _from_variables(path, dimension, name)
    else:
        table = one_table(path, _NAMES[name], MAX_OPTODES).filled()
    words = {cell for title in table.titles for cell in title}
    if "distributed" in words:
        raise FluostreamError(
            f"{path} is marked 'distributed', for which NIRFAST lights all sources at once, as "
            "one. fluostream needs a frame from each source. If you have those, remove the mark."
        )
    table, columns, spot = _coordinates(table, dimension)
    if not dimension <= len(columns) <= 3:
        raise FluostreamError(
            f"{table.name} has {len(columns)} columns of coordinates, but the mesh is "
            f"{dimension}D. Head the columns {', '.join('xyz'[:dimension])}."
        )
    positions = table.numbers(columns)
    if (positions[:, dimension:] != positions[0, dimension:]).any():
        raise FluostreamError(f"{table.name} has a third column that varies, but the mesh is 2D.")
    fwhm = np.zeros(len(positions)) if spot is None else table.numbers([spot])[:, 0]
    if fwhm.min() < 0:
        raise table.error(int(fwhm.argmin()), "fwhm must not be negative.")
    # NIRFAST's links refer to the column num, which need not be in order.
    order = np.arange(len(positions))
    if (number := table.column("num")) is not None:
        numbers = table.indices([number], len(positions), "optode")[:, 0]
        table.refuse_repeats(numbers, "optode number")
        order = np.argsort(numbers)
    # NIRFASTer adds each optode's element once it has placed it, and then moves it no more.
    fixed = "fixed" in words or {"ele", "ip1"} <= words
    return OptodeTable(positions[order, :dimension], fwhm[order], fixed)


def _coordinates(table: Table, dimension: int) -> tuple[Table, list[int], int | None]:
    """The rows of optodes, their columns of coordinates, and the column of their widths."""
    columns = [c for axis in "xyz" if (c := table.column(axis)) is not None]
    if len(columns) >= 2:
        title = table.title_with("x", "y")
        assert title is not None
        return table.below(title), columns, table.column("fwhm")
    table = _without_numbered_heading(table)
    spot, number = table.column("fwhm"), table.column("num")
    columns = [c for c in table.numeric_columns if c not in (spot, number)]
    if len(columns) > dimension:
        # NIRFAST's older files have no headings, and the width last.
        if table.path.suffix.lower() == ".source" and len(columns) == dimension + 1:
            return table, columns[:-1], columns[-1]
        first = table.numbers(columns[:1], gaps=True)[:, 0]
        counted = is_numbering(first) and (np.diff(first) > 0).all()
        # Of three columns, the first numbers the rows only if it has no heading and others do.
        if counted and (len(columns) > 3 or table.headings()[:1] == [""]):
            columns = columns[1:]
    return table, columns, spot


def _without_numbered_heading(table: Table) -> Table:
    """A data frame heads its columns 0, 1, 2, which could be an optode too."""
    first = table.rows[0][: table.width]
    cells = first[1:] if not first[0] else first
    if len(table.rows) < 2 or len(cells) < 2 or cells != [str(c) for c in range(len(cells))]:
        return table
    rest = table.only(range(1, len(table.rows)))
    if not first[0]:
        return replace(rest, titles=[*table.titles, first], title_lines=[*table.title_lines, 0])
    if table.titles and len(table.headings()) >= table.width:
        return table
    decimal = not any(cell.lstrip("-").isdigit() for row in rest.rows for cell in row)
    meaning = "the columns' numbers" if decimal else "an optode"
    warnings.warn(
        f"{table.name}: the first row, {' '.join(cells)}, is read as {meaning}. The headings x, y "
        "and z would leave no doubt.",
        stacklevel=2,
    )
    return rest if decimal else table


def _from_variables(path: Path, dimension: int, name: str) -> Table:
    """A matrix with a row for each optode, vectors x, y and z, or NIRFAST's struct."""
    variables = read_variables(path)
    other = named(variables, _NAMES["detectors" if name == "sources" else "sources"])
    found = named(variables, _NAMES[name]) or [v for v in variables if v not in other]
    columns: dict[str, Variable | None] = {}
    if len(xs := [variable for variable in found if variable.key == "x"]) == 1:
        main = xs[0]
        columns = {axis: beside(main, found, axis) for axis in "yz"}
    else:
        if len(found) > 1:
            found = named(found, ("coord", "positions", "pos")) or list(filter(_fits, found))
        if len(found) != 1:
            raise choice_error(path, variables, f"the matrix of positions '{name}'")
        main = found[0]
    if max(main.shape, default=0) > MAX_OPTODES or main.size > 4 * MAX_OPTODES:
        raise FluostreamError(f"{main.name} has more optodes than the limit of {MAX_OPTODES:,}.")
    values = main.read().reshape(-1, 1) if columns else np.atleast_2d(main.read())
    if values.ndim == 2 and dimension <= len(values) <= 3 < values.shape[1]:
        values = values.T
    if not columns and (values.ndim != 2 or values.shape[1] not in (2, 3)):
        return array_table(main, values)
    headings, flags = list("xyz"[: values.shape[1]]), []
    # Fields beside a struct's positions belong to them. Other variables of a workspace need not.
    if main.key in ("coord", "x"):
        columns |= {key: beside(main, variables, key) for key in ("num", "fwhm")}
        marks = (beside(main, variables, key) for key in ("fixed", "distributed"))
        flags = [mark.key for mark in marks if mark and mark.read().any()]
    for heading, column in columns.items():
        if column is not None:
            if column.size != len(values):
                raise FluostreamError(f"{column.name} needs a value for each of the {name}.")
            values = np.column_stack([values, column.read().ravel()])
            headings.append(heading)
    return array_table(main, values, [flags, headings])


def _fits(variable: Variable) -> bool:
    return len(variable.shape) == 2 and min(variable.shape) > 0 and bool({2, 3} & {*variable.shape})
