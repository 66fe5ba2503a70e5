"""Text files as people and spreadsheets save them."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from reconstruction.core.arrays import Floats, Ints
from reconstruction.core.errors import FluostreamError

_EMPTY = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_NUMBER = re.compile(r"[-+−]?(inf(inity)?|[.,]?\d[\d.,]*(e[-+−]?\d+)?)", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#+|#[^\s#]{2,12}[!?]|#NV|Err:\d+")
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")


def require_file(path: Path) -> None:
    if not path.is_file():
        problem = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise FluostreamError(f"{path} {problem}. Check the path.")


def read_text(path: Path) -> str:
    """The file's text with plain newlines, whatever its byte-order mark."""
    require_file(path)
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Digits and separators are the same in every legacy code page; only titles differ.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise FluostreamError(f"{path} is not a text file. Save it as CSV or plain text.")
    return re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a")


@dataclass(frozen=True)
class Table:
    """The rows of a file of numbers, still as text, with the line number of each.

    `titles` are the rows above the first row of numbers, in lower case. Rows of empty cells
    are kept, since in a matrix they may be missing readings; `filled` drops them.
    """

    path: Path
    titles: list[list[str]]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str

    def filled(self) -> "Table":
        keep = [i for i, row in enumerate(self.rows) if any(row)]
        rows, lines = [self.rows[i] for i in keep], [self.lines[i] for i in keep]
        return replace(self, rows=rows, lines=lines)

    def without_labels(self) -> "Table":
        """The table without its first column, if that holds a name in every row."""
        if any(any(row) and (not row[0] or _is_number(row[0])) for row in self.rows):
            return self
        return replace(self, rows=[row[1:] for row in self.rows])

    @cached_property
    def width(self) -> int:
        """The number of columns up to the last that holds anything."""
        return max(_width(row) for row in self.rows)

    @property
    def numeric_columns(self) -> list[int]:
        """The columns that hold a number in any row."""
        return [
            c for c in range(self.width) if any(c < len(r) and _is_number(r[c]) for r in self.rows)
        ]

    def column(self, *names: str) -> int | None:
        """The column headed by one of `names`, a unit in brackets or after `_` aside."""
        for title in reversed(self.titles):
            for position, heading in enumerate(title):
                if re.sub(r"\s*[(\[].*|[_ /](mm|cm|m)$", "", heading) in names:
                    return position
        return None

    def error(self, row: int, problem: str) -> FluostreamError:
        return FluostreamError(f"{self.path}, line {self.lines[row]}: {problem}")

    def numbers(self, columns: Sequence[int], *, gaps: bool = False) -> Floats:
        """The columns as (rows, columns). With `gaps`, an empty cell is NaN, not an error."""
        cells = [[row[c] if c < len(row) else "" for c in columns] for row in self.rows]
        try:
            values = np.array(cells, float)
        except ValueError:
            comma = self._decimal_comma(cells)
            values = np.array(
                [
                    [self._number(cell, comma, r, c) for cell, c in zip(row, columns, strict=True)]
                    for r, row in enumerate(cells)
                ]
            )
        if not gaps and not np.isfinite(values).all():
            r, c = np.argwhere(~np.isfinite(values))[0]
            raise self.error(r, f"column {columns[c] + 1} needs a finite number.")
        return values

    def indices(self, columns: Sequence[int], count: int, what: str) -> Ints:
        """Columns that number things from 1 to `count`, as indices from 0."""
        values = self.numbers(columns)
        wrong = (values < 1) | (values > count) | (values % 1 != 0)
        if wrong.any():
            r, c = np.argwhere(wrong)[0]
            hint = " It seems to count from 0: add 1 to every number." if values.min() == 0 else ""
            raise self.error(
                r, f"there is no {what} {values[r, c]:g}; they run from 1 to {count}.{hint}"
            )
        return np.asarray(values - 1, int)

    def _decimal_comma(self, cells: list[list[str]]) -> bool:
        marked = [
            (r, cell)
            for r, row in enumerate(cells)
            for cell in row
            if ("," in cell or "." in cell) and _NUMBER.fullmatch(cell)
        ]
        # 1,234 may be a decimal or a thousand. Any other marked number settles which.
        for _, cell in marked:
            mark = max(",.", key=cell.rfind)
            if not _GROUPED.fullmatch(cell):
                return (mark == ",") == (cell.count(mark) == 1)
        commas = [(r, cell) for r, cell in marked if "," in cell]
        if commas and (self.delimiter != ";" or len(commas) < len(marked)):
            r, cell = commas[0]
            raise self.error(
                r, f"{cell!r} may be a decimal or a thousand. Save it with a decimal point only."
            )
        return bool(commas)

    def _number(self, cell: str, comma: bool, row: int, column: int) -> float:
        if cell.lower() in _EMPTY:
            return np.nan
        text, group = cell.replace("−", "-"), "." if comma else ","
        if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{group}]\d{{3}})+([^\d{group}]\d*)?", text):
            text = text.replace(group, "")
        try:
            return float(text.replace(",", ".") if group not in text else "mixed marks")
        except ValueError:
            hint = " Use one decimal mark throughout." if _NUMBER.fullmatch(cell) else ""
            raise self.error(
                row, f"{cell[:40]!r} in column {column + 1} is not a number.{hint}"
            ) from None


def read_table(path: Path, delimiters: str = ";\t|, ") -> Table:
    """Read numbers separated by commas, semicolons, tabs, bars or spaces."""
    text = read_text(path).split("\n")
    numbered = [(n, line) for n, line in enumerate(text, start=1) if line.strip(" \xa0")]
    sample = [line for _, line in numbered[-40:]]
    # Rows of data are mostly numbers, unless the file has columns of names and notes.
    for share in (0.5, 0.0):
        delimiter = max(delimiters, key=partial(_fit, sample, share))
        rows = [_split(line, delimiter) for _, line in numbered]
        if widths := Counter(len(row) for row in rows[-200:] if _is_data(row, share)):
            break
    else:
        raise FluostreamError(f"{path} holds no rows of numbers.")
    usual = widths.most_common(1)[0][0]
    # A title may hold a number too, as in "Scan;12", but then it starts with a word and is short.
    first = next(
        i
        for i, row in enumerate(rows)
        if _is_data(row, share)
        and not (i and _is_units(row))
        and (_width(row) >= usual - 1 or _is_number(row[0]) or not row[0])
    )
    while first and not any(rows[first - 1]):
        first -= 1
    titles = [_split(line.lower().lstrip("#% "), delimiter) for _, line in numbered[:first]]
    body = [i for i in range(first, len(rows)) if not _is_comment(rows[i])]
    return Table(path, titles, [rows[i] for i in body], [numbered[i][0] for i in body], delimiter)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _fit(lines: list[str], share: float, delimiter: str) -> int:
    """How many lines the delimiter cuts into several cells that are all numbers, labels aside."""
    rows = [_split(line, delimiter) for line in lines]
    return sum(
        len(row) > 1
        and _is_data(row, share)
        and not any(re.search(r"\d[\s;|]+[-\d]", c) for c in row[1:])
        for row in rows
    )


def _is_number(cell: str) -> bool:
    """Whether the cell stands where a number would, readable or not."""
    broken = len(cell) > 2 and _SPREADSHEET_ERROR.fullmatch(cell)
    return cell.lower() in _EMPTY - {""} or bool(_NUMBER.fullmatch(cell) or broken)


def _is_comment(row: list[str]) -> bool:
    return bool(row) and row[0].startswith(("#", "%")) and not _is_number(row[0])


def _is_units(row: list[str]) -> bool:
    """A dash is a missing reading, but also stands for "no unit" under a heading."""
    return "-" in row and not any(_is_number(cell) for cell in row if cell != "-")


def _is_data(row: list[str], share: float) -> bool:
    cells = [cell for cell in row[:50] if cell] or [cell for cell in row if cell]
    return not _is_comment(row) and sum(map(_is_number, cells)) > share * len(cells)


def _width(row: list[str]) -> int:
    return next((i for i in range(len(row), 0, -1) if row[i - 1]), 0)
