"""The sheets of an Excel workbook, as tables."""

import warnings
import zipfile
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from reconstruction.core.errors import FluostreamError, printable
from reconstruction.core.limits import MAX_WORKBOOK_BYTES, MAX_WORKBOOK_CELLS, check_bytes
from reconstruction.readers.cells import Table
from reconstruction.readers.guards import parsing
from reconstruction.readers.text import table_of

WORKBOOK_ENDINGS = (".xlsx", ".xlsm", ".xls", ".ods")
_AS_TEXT = "Save the table as CSV."

Sheets = dict[str, list[list[str]]]


def read_sheets(path: Path) -> dict[str, Table]:
    """The visible sheets that hold numbers, by their names in lower case."""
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
        if any(cell.startswith("=") for rows in sheets.values() for row in rows for cell in row):
            sheets = _with_results(path, sheets)
    tables = {}
    for name, rows in sheets.items():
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
    from openpyxl.cell.read_only import EMPTY_CELL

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
            for row in sheet.iter_rows():
                count += max(len(row), 1)
                if count > MAX_WORKBOOK_CELLS:
                    raise FluostreamError(
                        f"{path} spans more cells than the limit of {MAX_WORKBOOK_CELLS:,}. "
                        f"{_AS_TEXT}"
                    )
                cells = ["" if cell is EMPTY_CELL else _text(cell, computed) for cell in row]
                rows.append(cells or [""])
    return sheets


def _text(cell: Any, computed: bool) -> str:
    if cell.data_type == "f":
        return "="
    if cell.value is None:
        # A formula that gave an empty text has a result, unlike one that was never computed.
        return "nan" if computed and cell.data_type == "str" else ""
    return str(cell.value).strip()


def _with_results(path: Path, formulas: Sheets) -> Sheets:
    """A formula that no spreadsheet has computed yet would pass for a missing reading."""
    results = _cells(path, computed=True)
    for name, rows in formulas.items():
        for number, (row, values) in enumerate(zip(rows, results[name], strict=True), start=1):
            if any(cell == "=" and not value for cell, value in zip(row, values, strict=True)):
                raise FluostreamError(
                    f"{path}, sheet {printable(name)}, row {number}: a formula has no stored "
                    "result. Open the workbook in a spreadsheet program and save it."
                )
    return results
