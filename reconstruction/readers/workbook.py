"""The sheets of an Excel workbook, as tables."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from itertools import chain, repeat
from pathlib import Path
from typing import Any

from reconstruction.core.errors import FluostreamError, printable
from reconstruction.core.limits import MAX_WORKBOOK_BYTES, MAX_WORKBOOK_CELLS, check_bytes
from reconstruction.readers.cells import Table
from reconstruction.readers.guards import parsing
from reconstruction.readers.text import table_of

WORKBOOK_ENDINGS = (".xlsx", ".xlsm", ".xls", ".ods")
_AS_TEXT = "Save the table as CSV."
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+)(\d+):[A-Z]+(\d+)""")
# XML cannot hold these characters, so no cell's own text is mistaken for them.
_FORMULA, _EMPTY_RESULT = "\1", "\2"

Sheets = dict[str, list[list[str]]]


def read_cells(path: Path, empty_result: str = "") -> Sheets:
    """The visible sheets' cells as text. A cell that is merged downwards stands in each row.

    `empty_result` is the text for a formula that gave an empty text.
    """
    if path.suffix.lower() in (".xls", ".ods"):
        raise FluostreamError(
            f"{path}: this kind of workbook is not read. Save it as .xlsx or CSV."
        )
    # openpyxl warns of styles and extensions that it drops, none of which is a value.
    with parsing(path, "an Excel workbook"), warnings.catch_warnings(action="ignore"):
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        check_bytes(size, MAX_WORKBOOK_BYTES, f"{path}, unpacked,", _AS_TEXT)
        sheets = _cells(path, computed=False)
        if any(_FORMULA in row for rows in sheets.values() for row in rows):
            _put_results(path, sheets, empty_result)
    return sheets


def read_sheets(path: Path) -> dict[str, Table]:
    """The visible sheets that hold numbers, by their names in lower case."""
    tables = {}
    for name, rows in read_cells(path, empty_result="nan").items():
        # A cell of text may have a decimal comma, as between semicolons.
        with suppress(FluostreamError):
            table = table_of(path, rows, range(1, len(rows) + 1), ";", f"sheet {printable(name)}")
            tables[name.strip().lower()] = table
    if not tables:
        raise FluostreamError(f"{path} holds no rows of numbers.")
    return tables


def sheet_error(path: Path, sheets: dict[str, Table], name: str) -> FluostreamError:
    return FluostreamError(
        f"{path} has numbers in the sheets {printable(', '.join(sheets))}. Name the one to read "
        f"'{name}'."
    )


def _cells(path: Path, computed: bool) -> Sheets:
    from openpyxl import load_workbook

    sheets: Sheets = {}
    count = 0
    with path.open("rb") as file, closing(load_workbook(file, True, data_only=computed)) as book:
        worksheets: list[Any] = book.worksheets
        for sheet in worksheets:
            if sheet.sheet_state != "visible":
                continue
            # The size that a sheet declares is often wrong.
            sheet.reset_dimensions()
            rows = sheets[sheet.title] = []
            for number, cells in enumerate(sheet.iter_rows()):
                row = _row(cells, computed)
                # Cells that are only formatted cost no memory, but some time.
                count += max(len(row), len(cells) // 20, 1)
                _check_count(path, count)
                if row:
                    rows += [[""] for _ in range(number - len(rows))] + [row]
            for column, merged in _merged_rows(sheet, rows):
                count += len(merged) * (column + 1)
                _check_count(path, count)
                for row in filter(any, merged[1:]):
                    row += [""] * (column + 1 - len(row))
                    row[column] = merged[0][column]
    return sheets


def _check_count(path: Path, count: int) -> None:
    if count > MAX_WORKBOOK_CELLS:
        raise FluostreamError(
            f"{path} spans more cells than the limit of {MAX_WORKBOOK_CELLS:,}. {_AS_TEXT}"
        )


def _row(cells: Sequence[Any], computed: bool) -> list[str]:
    """Up to the last cell that holds anything."""
    filled = [cell for cell in cells if cell.value is not None or cell.data_type == "str"]
    row = [""] * (filled[-1].column if filled else 0)
    for cell in filled:
        if cell.data_type == "f":
            row[cell.column - 1] = _FORMULA
        elif cell.value is not None:
            row[cell.column - 1] = str(cell.value).strip()
        elif computed:
            row[cell.column - 1] = _EMPTY_RESULT
    return row


def _merged_rows(sheet: Any, rows: list[list[str]]) -> Iterator[tuple[int, list[list[str]]]]:
    """The first column and the rows of each merged range. openpyxl skips them when it streams."""
    from openpyxl.utils import column_index_from_string

    with sheet._get_source() as source:
        ranges = _MERGED.findall(source.read())
    for letters, first, last in ranges:
        column = column_index_from_string(letters.decode()) - 1
        merged = rows[int(first) - 1 : int(last)]
        if merged and column < len(merged[0]):
            yield column, merged


def _put_results(path: Path, sheets: Sheets, empty_result: str) -> None:
    """A formula that no spreadsheet has computed yet would pass for an empty cell."""
    results = _cells(path, computed=True)
    for name, rows in sheets.items():
        # The results lack the last rows if those hold only formulas without any.
        computed = chain(results[name], repeat([""]))
        for number, (row, values) in enumerate(zip(rows, computed, strict=False), 1):
            for column in (column for column, cell in enumerate(row) if cell == _FORMULA):
                if not any(values[column : column + 1]):
                    raise FluostreamError(
                        f"{path}, sheet {printable(name)}, row {number}: a formula has no stored "
                        "result. Open the workbook in a spreadsheet program and save it."
                    )
                row[column] = values[column].replace(_EMPTY_RESULT, empty_result)
