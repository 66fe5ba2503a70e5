"""The table of a study, as people and spreadsheets save it. Every cell of it is text."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from reconstruction.core.errors import FluostreamError
from reconstruction.readers.guards import parsing
from reconstruction.readers.text import read_text, require_file

REQUIRED = ("name", "config", "readings")
_OPTIONAL = ("excitation", "blank", "blank_excitation")
_OTHER_NAMES = {"configuration": "config", "reading": "readings", "emission": "readings"}
_NOTHING = {"", "-", "–", "—", "na", "n/a", "#n/a", "nan", "none", "null"}
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u202a-\u202e]")

_Lines = list[tuple[int, list[str]]]


@dataclass(frozen=True)
class Row:
    """A scan. `notes` are the cells of the user's own columns, by their headings.

    `problem` says why the row cannot be run, if the table alone shows that.
    """

    line: int
    name: str
    config: Path | None
    readings: Path | None
    excitation: Path | None
    blank: Path | None
    blank_excitation: Path | None
    notes: dict[str, str]
    problem: str

    @property
    def scan_files(self) -> list[Path]:
        files = self.readings, self.excitation, self.blank, self.blank_excitation
        return [path for path in files if path]

    @property
    def title(self) -> str:
        return f"{self.name} (line {self.line})" if self.name else f"line {self.line}"


def read_study(path: Path) -> list[Row]:
    """The rows below the headings, with their paths relative to the table's folder."""
    headings, lines = _headed_lines(path)
    keys = [_key(heading) for heading in headings]
    for key in REQUIRED + _OPTIONAL:
        if keys.count(key) > 1:
            raise FluostreamError(f"{path} has two columns for '{key}'. Remove or rename one.")
    _refuse_misspelt(path, keys)
    rows: list[Row] = []
    first_lines: dict[str, int] = {}
    for line, cells in lines:
        if _is_filler(cells, keys):
            continue
        cells = cells + [""] * (len(keys) - len(cells))
        known = dict(zip(keys, cells, strict=False))
        files = {key: _file(path, known.get(key, "")) for key in REQUIRED[1:] + _OPTIONAL}
        notes = {
            heading: cell
            for heading, key, cell in zip(headings, keys, cells, strict=False)
            if key and key not in REQUIRED + _OPTIONAL
        }
        first = first_lines.setdefault(known["name"], line)
        problem = _problem(known, cells[len(keys) :], None if first == line else first)
        rows.append(Row(line, known["name"], **files, notes=notes, problem=problem))
    if not rows:
        raise FluostreamError(f"{path} has no rows below its headings. Add one for each scan.")
    return rows


def _headed_lines(path: Path) -> tuple[list[str], _Lines]:
    """The headings, and the lines below them. They tell which delimiter or sheet is meant."""
    nearest: set[str] = set()
    for lines in _sheets(path) if path.suffix.lower() == ".xlsx" else _splittings(path):
        for position, (_, cells) in enumerate(lines):
            found = set(map(_key, cells)) & set(REQUIRED)
            if len(found) == len(REQUIRED):
                return cells, lines[position + 1 :]
            nearest = max(nearest, found, key=len)
    absent = " or ".join(f"'{key}'" for key in REQUIRED if key not in nearest)
    raise FluostreamError(
        f"{path} has no column {absent}. Its headings must include name, config and readings."
    )


def _splittings(path: Path) -> Iterator[_Lines]:
    text = read_text(path)
    if not _is_unicode(path.read_bytes()):
        warnings.warn(
            f"{path} is in a local code page. If its names come out wrong, save it as CSV UTF-8.",
            stacklevel=2,
        )
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        lines: _Lines = []
        start = 1
        with parsing(path, "a table"):
            for cells in reader:
                lines.append((start, [_cleaned(cell) for cell in cells]))
                start = reader.line_num + 1
        yield lines


def _is_unicode(content: bytes) -> bool:
    in_utf16 = b"\0" in content
    return in_utf16 or content.decode(errors="ignore").encode() == content


def _sheets(path: Path) -> Iterator[_Lines]:
    from openpyxl import load_workbook

    require_file(path)
    with parsing(path, "an Excel workbook"), path.open("rb") as file:
        book = load_workbook(file, read_only=True, data_only=True)
        sheets = [list(sheet.iter_rows(values_only=True)) for sheet in book.worksheets]
    for sheet in sheets:
        texts = [[_cleaned("" if cell is None else str(cell)) for cell in row] for row in sheet]
        yield list(enumerate(texts, 1))


def _cleaned(cell: str) -> str:
    return _INVISIBLE.sub("", cell).strip()


def _key(heading: str) -> str:
    """The readings may be headed `Readings file`, `readings_path` or `READINGS (.tif)`."""
    key = re.sub(r"\s*[(\[].*|[\s_-](file|path)$", "", heading.lower()).strip("#*: ")
    return _OTHER_NAMES.get(key, re.sub(r"[\s-]+", "_", key))


def _refuse_misspelt(path: Path, keys: list[str]) -> None:
    """Taken for a column of notes, a misspelt one would change every image without a word."""
    unused = [key for key in _OPTIONAL if key not in keys]
    for key in keys:
        if meant := get_close_matches(key, unused, n=1, cutoff=0.8):
            raise FluostreamError(
                f"{path} has a column '{key}'. Did you mean '{meant[0]}'? Rename it to that, or "
                "to something less like it."
            )


def _is_filler(cells: list[str], keys: list[str]) -> bool:
    """A line that speaks of no scan, a comment, or the headings over again."""
    filled = [cell for cell in cells if cell]
    essential = [cell for key, cell in zip(keys, cells, strict=False) if key in REQUIRED]
    if not any(essential) or [_key(cell) for cell in cells] == keys:
        return True
    # A name may well be "#12", but not "# 12".
    return filled[0].startswith("# ") or (filled[0].startswith("#") and len(filled) == 1)


def _file(table: Path, cell: str) -> Path | None:
    if cell.lower() in _NOTHING:
        return None
    # Windows separates with backslashes, and its "Copy as path" adds quotes.
    path = Path(cell.strip('"').replace("\\", "/"))
    return table.parent / (path.expanduser() if path.parts[:1] == ("~",) else path)


def _problem(known: dict[str, str], beyond: list[str], earlier_line: int | None) -> str:
    if any(beyond):
        return "The row has more cells than there are headings. Quote a cell that has a comma."
    empty = [key for key in REQUIRED[1:] if known[key].lower() in _NOTHING]
    if empty or not known["name"]:
        return f"The row has no {' and no '.join(empty or ['name'])}. Fill it in."
    if any("\n" in known.get(key, "") for key in REQUIRED + _OPTIONAL):
        return "A cell runs over several lines. Close its quotes."
    if earlier_line:
        return f"Line {earlier_line} has the same name. Give each scan its own."
    return ""
