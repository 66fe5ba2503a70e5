"""A table's cells, still as text, and the numbers that they stand for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from reconstruction.core.arrays import Floats, Ints
from reconstruction.core.errors import FluostreamError

TOTALS = ("grand total", "total", "all", "sum", "mean", "average")
_EMPTY = {"nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-"}
_NUMBER = re.compile(r"[-+−]?(inf(inity)?|[.,]?\d[\d.,]*(e[-+−]?\d+)?)", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#+|#[^\s#]{2,12}[!?]|#NV|Err:\d+")
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_THOUSANDS = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([^\d{mark}]\d*)?") for mark in ".,"
}
_UNIT = re.compile(r"[(\[].*[)\]]|[mcuµμn]?m|in|a\.?u\.?|counts|deg|°|units?|[-=_:#/1]*")


@dataclass(frozen=True)
class Table:
    """The rows of a file of numbers, still as text, with the line number of each.

    `titles` are the rows above the first row of numbers, in lower case. Rows of empty cells
    are kept, since in a matrix they may be missing readings; `filled` drops them. `place` is
    the sheet or variable, in a file that has several. A title that is a comment has line 0.
    """

    path: Path
    titles: list[list[str]]
    rows: list[list[str]]
    lines: Sequence[int]
    delimiter: str
    title_lines: Sequence[int] = ()
    place: str = ""

    def filled(self) -> "Table":
        return self.only([i for i, row in enumerate(self.rows) if any(row)])

    def only(self, keep: Sequence[int]) -> "Table":
        rows, lines = [self.rows[i] for i in keep], [self.lines[i] for i in keep]
        return replace(self, rows=rows, lines=lines)

    def below(self, title: int) -> "Table":
        """The table whose rows start under this title, so that a faulty row is no title."""
        lost = [
            i
            for i in range(title + 1, len(self.titles))
            if self.title_lines[i] and any(self.titles[i]) and not _explains(self.titles[i])
        ]
        return replace(
            self,
            titles=self.titles[: title + 1],
            title_lines=self.title_lines[: title + 1],
            rows=[self.titles[i] for i in lost] + self.rows,
            lines=[self.title_lines[i] for i in lost] + list(self.lines),
        )

    @cached_property
    def width(self) -> int:
        """The number of columns up to the last that holds anything."""
        return max(map(row_width, self.rows), default=0)

    @cached_property
    def numeric_columns(self) -> list[int]:
        """The columns that hold a number in any row."""
        found: set[int] = set()
        for row in self.rows:
            found.update(c for c, cell in enumerate(row) if c not in found and is_number(cell))
        return sorted(found)

    def cells(self, column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in self.rows]

    def headings(self, title: int = -1) -> list[str]:
        """A title's cells as plain names, each over its column."""
        names = [plain_heading(cell) for cell in self.titles[title]] if self.titles else []
        # R, and a heading that starts with "#", leave out the cell over the rows' names.
        if names and len(names) == self.width - 1 and names[0]:
            first = self.cells(0)
            if all(map(is_name, first)) or first == [str(n + 1) for n in range(len(first))]:
                return ["", *names]
        return names

    def title_with(self, *names: str) -> int | None:
        """The last title that has one of `names` for a heading."""
        found = (i for i in reversed(range(len(self.titles))) if self._has(i, names))
        return next(found, None)

    def _has(self, title: int, names: Sequence[str]) -> bool:
        return any(plain_heading(cell) in names for cell in self.titles[title])

    def column(self, *names: str) -> int | None:
        """The column headed by one of `names`, a unit aside."""
        if (title := self.title_with(*names)) is None:
            return None
        return next(c for c, heading in enumerate(self.headings(title)) if heading in names)

    @property
    def name(self) -> str:
        return f"{self.path}, {self.place}" if self.place else str(self.path)

    def error(self, row: int, problem: str) -> FluostreamError:
        word = "row" if self.place else "line"
        return FluostreamError(f"{self.name}, {word} {self.lines[row]}: {problem}")

    def numbers(self, columns: Sequence[int], *, gaps: bool = False) -> Floats:
        """The columns as (rows, columns). With `gaps`, an empty cell is NaN, not an error."""
        # One very long row must not make all the others as long.
        if len(columns) * len(self.rows) > 10 * sum(map(len, self.rows)) + 10**6:
            longest = max(range(len(self.rows)), key=lambda r: len(self.rows[r]))
            raise self.error(longest, "this row is far longer than the others.")
        values, comma = np.empty((len(self.rows), len(columns))), None
        for r, row in enumerate(self.rows):
            cells = [row[c] if c < len(row) else "" for c in columns]
            try:
                values[r] = [float(cell or "nan") for cell in cells]
            except ValueError:
                comma = self._decimal_comma(columns)
                break
        if comma is not None:
            for r, row in enumerate(self.rows):
                values[r] = [self._number(row, comma, r, c) for c in columns]
        if not gaps and not np.isfinite(values).all():
            r, c = np.argwhere(~np.isfinite(values))[0]
            raise self.error(r, f"column {columns[c] + 1} needs a finite number.")
        return values

    def indices(self, columns: Sequence[int], count: int, what: str) -> Ints:
        """Columns that number things from 1 to `count`, as indices from 0."""
        return self.as_indices(self.numbers(columns), count, what)

    def as_indices(self, values: Floats, count: int, what: str) -> Ints:
        """The same for numbers (rows, columns) that were read from this table."""
        wrong = (values < 1) | (values > count) | (values % 1 != 0)
        if wrong.any():
            r, c = np.argwhere(wrong)[0]
            hint = " It seems to count from 0: add 1 to every number." if values.min() == 0 else ""
            raise self.error(
                r, f"there is no {what} {values[r, c]:g}; they run from 1 to {count}.{hint}"
            )
        return np.asarray(values - 1, int)

    def refuse_repeats(self, keys: Ints, what: str) -> None:
        repeats = np.setdiff1d(np.arange(len(keys)), np.unique(keys, return_index=True)[1])
        if len(repeats):
            raise self.error(int(repeats[0]), f"this {what} is listed twice. Remove one of them.")

    def _decimal_comma(self, columns: Sequence[int]) -> bool:
        cells = ((r, row[c]) for r, row in enumerate(self.rows) for c in columns if c < len(row))
        marked = []
        # 1,234 may be a decimal or a thousand. Any other marked number settles which.
        for r, cell in cells:
            if ("," in cell or "." in cell) and _NUMBER.fullmatch(cell):
                mark = max(",.", key=cell.rfind)
                if not _GROUPED.fullmatch(cell):
                    return (mark == ",") == (cell.count(mark) == 1)
                marked.append((r, cell))
        commas = [(r, cell) for r, cell in marked if "," in cell]
        if commas and (self.delimiter != ";" or len(commas) < len(marked)):
            r, cell = commas[0]
            raise self.error(
                r, f"{cell!r} may be a decimal or a thousand. Save it with a decimal point only."
            )
        return bool(commas)

    def _number(self, cells: list[str], comma: bool, row: int, column: int) -> float:
        cell = cells[column] if column < len(cells) else ""
        if not cell or cell.lower() in _EMPTY:
            return np.nan
        text, group = cell.replace("−", "-"), "." if comma else ","
        if group in text and _THOUSANDS[group].fullmatch(text):
            text = text.replace(group, "")
        try:
            return float(text.replace(",", ".") if group not in text else "mixed marks")
        except ValueError:
            hint = " Use one decimal mark throughout." if _NUMBER.fullmatch(cell) else ""
            raise self.error(
                row, f"{cell[:40]!r} in column {column + 1} is not a number.{hint}"
            ) from None


def is_number(cell: str) -> bool:
    """Whether the cell stands where a number would, readable or not."""
    broken = len(cell) > 2 and _SPREADSHEET_ERROR.fullmatch(cell)
    return bool(_NUMBER.fullmatch(cell) or broken) or cell.lower() in _EMPTY


def is_name(cell: str) -> bool:
    return bool(cell) and not is_number(cell)


def is_comment(row: list[str]) -> bool:
    return bool(row) and row[0].startswith(("#", "%")) and not is_number(row[0])


def is_units(row: list[str]) -> bool:
    """Whether the row gives units, or underlines the headings."""
    return all(_UNIT.fullmatch(cell.lower()) for cell in row[1:] or row)


def _explains(title: list[str]) -> bool:
    """A row of units, or a line of words such as "fixed", which may stand under headings."""
    if len(title) == 1:
        return not any(map(str.isdigit, title[0]))
    return title[0] == "fixed" or is_units(title if row_width(title) > 1 else title[:1])


def row_width(row: list[str]) -> int:
    """The number of cells up to the last that holds anything."""
    return next((i for i in range(len(row), 0, -1) if row[i - 1]), 0)


def plain_heading(heading: str) -> str:
    """In lower case, without a unit in brackets or after `_`, and without "position"."""
    name = re.sub(r"\s*[(\[].*|[_ /,]+(in )?(mm|cm|m)$", "", heading[:100].lower())
    place = "pos(ition)?|coord(inate)?"
    return re.sub(rf"^({place})[-_ .]*(?=[xyz]$)|(?<=^[xyz])[-_ .]*({place})$", "", name)
