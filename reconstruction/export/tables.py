"""Tables for spreadsheets and pandas, in which users' text stays text."""

import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from reconstruction.core.atomic import write_atomically
from reconstruction.core.errors import FluostreamError, printable

Cell = str | float
TABLE_ENDINGS = (".csv", ".xlsx")

_FORMULA = re.compile(r"[\t\n]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]+)?")
_UNWRITABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_SHEET_ROWS = 2**20


def write_table(path: Path, headings: Sequence[str], rows: Iterable[Sequence[Cell]]) -> None:
    """A workbook if `path` ends in .xlsx, and else CSV. NaN is an empty cell."""
    encode = _xlsx if path.suffix.lower() == ".xlsx" else _csv
    write_atomically(path, encode([headings, *rows]))


def _csv(rows: list[Sequence[Cell]]) -> bytes:
    columns = [_csv_column(cells) for cells in zip(*rows[1:], strict=True)]
    lines = [",".join(cells) for cells in (_csv_column(rows[0]), *zip(*columns, strict=True))]
    # Without the byte-order mark, Excel reads the file in the local code page.
    return "\r\n".join([*lines, ""]).encode("utf-8-sig")


def _csv_column(cells: Sequence[Cell]) -> list[str]:
    """Labels, times and volumes repeat all down a table, so each is spelt out only once."""
    texts = {
        cell: _csv_text(cell) if isinstance(cell, str) else format(cell, ".10g")
        for cell in set(cells)
        if cell == cell
    }
    return [texts.get(cell, "") for cell in cells]


def _csv_text(text: str) -> str:
    text = _writable(text)
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = "'" + text
    if re.search(r'[",;\t\n]|^ | $', text):
        text = '"' + text.replace('"', '""') + '"'
    return text


def _xlsx(rows: list[Sequence[Cell]]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    if len(rows) > _SHEET_ROWS:
        raise FluostreamError(f"A sheet cannot hold {len(rows):,} rows. Write a .csv.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("measures")

    def typed(cell: Cell) -> object:
        if not isinstance(cell, str):
            return cell if cell == cell else None
        text = WriteOnlyCell(sheet, _writable(cell))
        text.data_type = "s"
        return text

    for row in rows:
        sheet.append([typed(cell) for cell in row])
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _writable(text: str) -> str:
    return _UNWRITABLE.sub(lambda found: printable(found[0]), text)
