"""A matrix as a table has it: under headings and beside labels, which may be numbers too."""

import re
import warnings
from dataclasses import dataclass, replace

import numpy as np

from reconstruction.core.arrays import Bools, Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.core.shapes import Shape
from reconstruction.readers.cells import TOTALS, Table, is_name, is_number, row_width
from reconstruction.readers.labels import (
    Role,
    is_numbering,
    is_scale,
    label_numbers,
    role_of,
    shared_role,
)


@dataclass(frozen=True)
class _Axis:
    """What the labels of the rows, or of the columns, tell."""

    role: Role | None = None
    numbers: Floats | None = None
    labelled: bool = False


def read_grid(table: Table, shape: Shape) -> Floats:
    """Detectors × sources, as far as labels and `shape` tell. The caller checks the shape."""
    table, rows, columns = _without_words(table)
    if rows.role is not None and rows.role == columns.role:
        raise FluostreamError(
            f"{table.name} labels both its rows and its columns as {rows.role}s. Give a row to "
            "each detector and a column to each source."
        )
    transposed = rows.role == "source" or columns.role == "detector"
    wanted = shape[::-1] if transposed else shape
    values = _values(table, wanted, 0 if columns.numbers is None else len(columns.numbers))
    filled = np.array([any(row) for row in table.rows])
    if rows.labelled:
        values = values[filled]
    else:
        values = _without_blank_rows(values, filled, wanted[0], columns.labelled)
    values, rows, columns = _without_numbers(values, wanted, rows, columns)
    values = _in_order(values, rows, wanted[0], table.name, "rows")
    values = _in_order(values.T, columns, wanted[1], table.name, "columns").T
    return values.T if transposed else values


def _without_words(table: Table) -> tuple[Table, _Axis, _Axis]:
    """Take off the headings and labels that words mark as such."""
    table = _with_labels_first(_without_margin(_with_dead_rows(table)))
    headings = next((t for t in reversed(table.titles) if row_width(t) >= table.width - 1), [])
    top = next(i for i, row in enumerate(table.rows) if any(row))
    row_role = column_role = None
    numbered = _is_corner(table, top)
    if numbered:
        headings, table = table.rows[top], table.only(range(top + 1, len(table.rows))).filled()
        corner = [role_of(part.strip()) for part in re.split(r"[\\/|×]| vs?\.? ", headings[0])]
        row_role, column_role = corner[0], corner[-1] if len(corner) > 1 else None
        # pandas names the columns in the corner, and the rows in a line of its own.
        name = table.rows[0][0]
        if len(table.rows) > 1 and row_width(table.rows[0]) == 1 and not _has_digit(name):
            row_role, column_role = role_of(name), row_role
            table = table.only(range(1, len(table.rows)))
    table, headings = _without_totals(table, headings)

    labels = table.filled().cells(0)
    headings = headings[: row_width(headings)]
    cornered = len(headings) > 2 and _stands_apart(headings)
    if not (numbered or cornered or all(map(is_name, labels))):
        columns = _axis(headings[: table.width] if len(headings) > 1 else [], None)
        # Words without numbers may be a title, with the columns' numbers still to come.
        return table, _Axis(), replace(columns, labelled=columns.numbers is not None)
    if len(headings) >= table.width or numbered or cornered:
        row_role = row_role or (role_of(headings[0]) if headings and not numbered else None)
        headings = headings[1:]
    rows, columns = _axis(labels, row_role), _axis(headings, column_role)
    if rows.role == columns.role and not shared_role(labels):
        rows = replace(rows, role=None)
    # The row of a dead channel must not pass for a blank line once its label is gone.
    bare = [
        ["nan"] * max(len(row) - 1, 1) if row_width(row) == 1 else row[1:] for row in table.rows
    ]
    return replace(table, rows=bare), rows, columns


def _axis(labels: list[str], role: Role | None) -> _Axis:
    if not labels:
        return _Axis(role)
    return _Axis(shared_role(labels) or role, label_numbers(labels), labelled=True)


def _with_dead_rows(table: Table) -> Table:
    """A first row that has nothing but its label looks like a title."""
    label = next(row[0] for row in table.rows if any(row))
    count = 0
    for title in reversed(table.titles):
        if row_width(title) != 1 or not is_name(label) or label_numbers([title[0], label]) is None:
            break
        count += 1
    return table.below(len(table.titles) - count - 1)


def _without_margin(table: Table) -> Table:
    """Drop the empty columns to the left of the rows' labels, or of the first heading."""
    margin = min(_indent(row) for row in table.rows if any(row))
    headed = table.titles and _indent(table.titles[-1]) >= margin
    if not margin or not (headed or any(map(is_name, table.cells(margin)))):
        return table
    titles = [title[margin:] for title in table.titles]
    return replace(table, titles=titles, rows=[row[margin:] or [""] for row in table.rows])


def _has_digit(label: str) -> bool:
    return any(map(str.isdigit, label))


def _indent(row: list[str]) -> int:
    return next((c for c, cell in enumerate(row) if cell), len(row))


def _is_corner(table: Table, top: int) -> bool:
    """Whether the first row of numbers is a row of headings, by the cell that starts it."""
    corner, *headings = table.rows[top][: max(row_width(table.rows[top]), 1)]
    labels = [row[0] for row in table.rows[top + 1 :] if any(row)]
    headings = [heading for heading in headings if heading.lower() not in TOTALS]
    if not labels or not headings or not all(map(is_number, headings)) or is_number(corner):
        return False
    if not corner:
        return all(map(is_name, labels))
    if label_numbers([corner, labels[0]]) is not None:
        return False
    if role_of(corner) and not _has_digit(corner):
        return True
    # Any other word may be the name of a row, or a slip, unless the numbers beside it count.
    numbers = label_numbers(headings)
    counting = numbers is not None and (is_numbering(numbers) or is_scale(numbers))
    return counting and label_numbers(labels) is not None


def _with_labels_first(table: Table) -> Table:
    """Columns of words at the right are notes, or else the rows' labels."""
    width = table.numeric_columns[-1] + 1 if table.numeric_columns else table.width
    if width == table.width or not table.titles or row_width(table.titles[-1]) < width:
        return table
    keep = list(range(width))
    if shared_role(table.filled().cells(width)) and not is_name(table.filled().rows[-1][0]):
        keep.insert(0, width)

    def kept(row: list[str]) -> list[str]:
        return [row[c] if c < len(row) else "" for c in keep if c < len(row) or c == width]

    return replace(table, titles=list(map(kept, table.titles)), rows=list(map(kept, table.rows)))


def _stands_apart(headings: list[str]) -> bool:
    """Whether the first heading is that of the rows' labels, as in "detector, S1, S2"."""
    others = label_numbers(headings[1:]) is not None
    return others and not _has_digit(headings[0])


def _without_totals(table: Table, headings: list[str]) -> tuple[Table, list[str]]:
    """A pivot table may end in a column of totals."""
    width = row_width(headings)
    if width > 2 and width == table.width and headings[width - 1].lower() in TOTALS:
        return replace(table, rows=[row[: width - 1] for row in table.rows]), headings[: width - 1]
    return table, headings


def _values(table: Table, shape: Shape, headings: int) -> Floats:
    """Empty cells at the rows' ends are dead sources if the shape needs them."""
    if not table.place:
        for number, row in enumerate(table.rows):
            if any(row) and len(row) < min(table.width, shape[1]):
                raise table.error(
                    number, f"this row has {len(row)} cells and others have {table.width}."
                )
    # A workbook stores no empty cells, so there only the headings show them.
    longest = max(headings if table.place else 0, *map(len, table.rows))
    values = table.numbers(range(max(table.width, min(shape[1], longest))), gaps=True)
    margin = min(_indent(row) for row in table.rows if any(row))
    return values[:, min(margin, max(values.shape[1] - shape[1], 0)) :]


def _without_blank_rows(values: Floats, filled: Bools, count: int, headed: bool) -> Floats:
    """Rows of empty cells are dead detectors if the shape needs them."""
    first, last = np.flatnonzero(filled)[[0, -1]]
    heading = not headed and _are_labels(values[first, 1:], values[first + 1 : last + 1, 1:])
    for rows in (values, values[first:], values[: last + 1], values[first : last + 1]):
        if len(rows) == count + heading and not (heading and np.isnan(rows[0]).all()):
            return rows
    return values[filled]


def _are_labels(line: Floats, others: Floats) -> bool:
    """Whether whole numbers in even steps stand over rows of values that are neither."""
    if not is_scale(line) or (line % 1).any() or not len(others) or is_scale(others[0]):
        return False
    return bool((others[np.isfinite(others)] % 1).any())


def _without_numbers(
    values: Floats, shape: Shape, rows: _Axis, columns: _Axis
) -> tuple[Floats, _Axis, _Axis]:
    """Take off a first row and column of numbers, which data frames write unless told not to."""
    if values.shape == shape[::-1] != shape or not values.size:
        return values, rows, columns
    spare_row = len(values) == shape[0] + 1 and not columns.labelled
    spare_column = values.shape[1] == shape[1] + 1 and not rows.labelled
    top, side = values[0, int(spare_column) :], values[int(spare_row) :, 0]
    headed = spare_row and (is_numbering(top) or is_scale(top))
    indexed = spare_column and (is_numbering(side) or is_scale(side))
    # An empty corner between a scale and another line of numbers marks both as labels.
    if spare_row and spare_column and np.isnan(values[0, 0]):
        headed = indexed = headed or indexed
    if spare_row and spare_column and not (headed and indexed):
        return values, rows, columns
    # Labels must not fill the place of a row or a column that is missing.
    if not (spare_row or columns.labelled):
        headed = _are_labels(values[0, int(indexed) :], values[1:, int(indexed) :])
    if not (spare_column or rows.labelled):
        indexed = _are_labels(values[int(headed) :, 0], values[int(headed) :, 1:].T)
    if headed:
        columns = replace(columns, numbers=values[0, int(indexed) :])
    if indexed:
        rows = replace(rows, numbers=values[int(headed) :, 0])
        if columns.numbers is not None and len(columns.numbers) == values.shape[1]:
            columns = replace(columns, numbers=None)
    return values[int(headed) :, int(indexed) :], rows, columns


def _in_order(values: Floats, axis: _Axis, count: int, name: str, what: str) -> Floats:
    """Rows in the order of their numbers, which a sort by name puts as 1, 10, 2."""
    numbers = axis.numbers
    if numbers is None or len(numbers) != len(values) or not np.isfinite(numbers).all():
        return values
    first, unique = numbers.min(), len(np.unique(numbers)) == len(numbers)
    if axis.role and len(numbers) == count and not unique:
        raise FluostreamError(f"{name}: two {what} have the same label. Correct one of them.")
    # A pivot table leaves out what has no readings. The first and last number show the rest.
    spans = unique and first in (0, 1) and numbers.max() - first == count - 1
    if not spans or (numbers % 1).any() or (len(numbers) < count and not axis.role):
        return values
    if len(numbers) == count and (np.diff(numbers) > 0).all():
        return values
    if not axis.role:
        warnings.warn(f"{name}: the {what} are taken in the order of their labels.", stacklevel=2)
    ordered = np.full((count, values.shape[1]), np.nan)
    ordered[(numbers - first).astype(int)] = values
    return ordered
