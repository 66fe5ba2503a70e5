"""Lists with one value for each node, detector or source."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.core.shapes import shape_text
from reconstruction.readers.cells import Table
from reconstruction.readers.containers import holds_arrays, one_table, one_variable
from reconstruction.readers.labels import is_numbering, label_numbers, role_of
from reconstruction.readers.links import read_links
from reconstruction.readers.numpy_files import read_npy
from reconstruction.readers.optodes import OptodeTable, read_optodes
from reconstruction.readers.text import read_table

__all__ = [
    "OptodeTable",
    "checked_values",
    "read_links",
    "read_npy",
    "read_numbers",
    "read_optodes",
    "read_values",
]


def read_values(path: Path, counts: dict[int, str]) -> Floats:
    """One row or column of numbers. `counts` maps each allowed length to what it counts."""
    return checked_values(read_numbers(path, ("values",), counts), counts, path)


def checked_values(values: NDArray[Any], counts: dict[int, str], path: Path) -> Floats:
    if values.size not in counts or values.size not in values.shape:
        wanted = " or ".join(f"per {name} ({count})" for count, name in counts.items())
        raise FluostreamError(
            f"{path} holds {shape_text(values.shape or (1,))} values; it needs one {wanted}."
        )
    if not np.isfinite(values).all():
        raise FluostreamError(f"{path} must hold finite real numbers only.")
    return values.astype(float).ravel()


def read_numbers(path: Path, names: Sequence[str], counts: Collection[int]) -> NDArray[Any]:
    """An array, or a table's numbers without those that only number its rows and columns."""
    if holds_arrays(path):
        return one_variable(path, names).read()
    table = _without_heading(one_table(path, names).filled(), counts)
    columns = table.numeric_columns
    if (numbering := _numbering(table)) is not None:
        columns = [numbering, *(c for c in columns if c != numbering)]
        if len(columns) == 1:
            raise FluostreamError(f"{table.name} numbers its rows, but has no column of values.")
    if len(columns) != 2 or len(table.rows) == 1:
        return table.numbers(columns)
    first = table.numbers(columns[:1])[:, 0]
    with np.errstate(over="ignore"):
        numbered = (np.diff(first) == 1).all()
    # A single column with decimal commas looks like two columns of whole numbers.
    headed = table.titles and len(table.titles[-1]) > 1
    if table.delimiter == "," and not headed and not any("." in "".join(r) for r in table.rows):
        if numbered:
            raise table.error(0, "is the comma a decimal mark? Use a point, or head both columns.")
        if len(table.rows) in counts:
            return read_table(path, ";").filled().numbers([0])
    if len(table.rows) in counts and (numbered or is_numbering(first)):
        return table.numbers(columns[1:])[np.argsort(first)]
    return table.numbers(columns[1:] if numbered and 2 * len(first) not in counts else columns)


def _numbering(table: Table) -> int | None:
    """The column that numbers the rows, by its heading and its numbers."""
    for column, heading in enumerate(table.headings()[: table.width]):
        if role_of(heading) or heading in ("node", "index", "id", "number", "num", "no"):
            numbers = label_numbers(table.cells(column))
            counted = numbers is not None and len(numbers) > 2 and is_numbering(numbers)
            return column if counted and column in table.numeric_columns else None
    return None


def _without_heading(table: Table, counts: Collection[int]) -> Table:
    """A data frame heads a column that has no name with 0."""
    rest = table.only(range(1, len(table.rows)))
    if len(rest.rows) not in counts or len(table.rows) in counts:
        return table
    first = table.rows[0][: table.width]
    decimal = not any(cell.isdigit() for cell in rest.cells(0))
    if first == ["", "0"] or (first == ["0"] and decimal):
        return replace(rest, titles=[first], title_lines=[0])
    return table
