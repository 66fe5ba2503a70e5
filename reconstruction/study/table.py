"""The table of a study, as people and spreadsheets save it. Every cell of it is text."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from reconstruction.core.errors import FluostreamError, printable
from reconstruction.readers.cells import TOTALS
from reconstruction.readers.guards import parsing
from reconstruction.readers.text import read_text
from reconstruction.readers.workbook import WORKBOOK_ENDINGS, read_cells

REQUIRED = ("name", "config", "readings")
_OPTIONAL = ("excitation", "blank", "blank_excitation")
_EXPOSURES = ("exposure", "excitation_exposure")
_OTHER_NAMES = {
    **dict.fromkeys(("reading", "emission"), "readings"),
    **dict.fromkeys(("excitation_blank", "blank's_excitation"), "blank_excitation"),
    "emission_exposure": "exposure",
    "configuration": "config",
}
# Words after a heading that only say what kind of file its column names.
_FILE_WORDS = re.compile(
    r"([\s_-]+(scan|stack|frame|image|reading|data|tiff?|folder|file|filename|file name|path)s?)+$"
)
_DURATION = re.compile(r"(\d*[.,]?\d+(?:e[-+]?\d+)?)(m?s)?")
_NOTHING = {"", "-", "–", "—", "na", "n/a", "#n/a", "nan", "none", "null"}
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u202a-\u202e]")

_Lines = list[tuple[int, list[str]]]


@dataclass(frozen=True)
class Row:
    """A row of a study, which is one scan. `notes` are the user's own cells, by their headings.

    An exposure is in ms, or a file of them. `problem` says why the row cannot be run, if the
    table alone shows that.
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
    exposure: float | Path | None = None
    excitation_exposure: float | Path | None = None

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
    keys = _keys(headings)
    for key in REQUIRED + _OPTIONAL + _EXPOSURES:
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
        exposures: dict[str, Any] = {}
        for key in set(_EXPOSURES) & set(keys):
            try:
                exposures[key] = _exposure(path, headings[keys.index(key)], known[key])
            except FluostreamError as error:
                problem = str(error)
        rows.append(Row(line, known["name"], notes=notes, problem=problem, **files, **exposures))
    if not rows:
        raise FluostreamError(f"{path} has no rows below its headings. Add one for each scan.")
    _warn_of_unused_scans(path, rows)
    if len({row.exposure is None for row in rows if not row.problem}) > 1:
        warnings.warn(f"{path} gives an exposure in some rows, but not in all.", stacklevel=2)
    return rows


def _headed_lines(path: Path) -> tuple[list[str], _Lines]:
    """The headings, and the lines below them. They tell which delimiter or sheet is meant."""
    is_workbook = path.suffix.lower() in WORKBOOK_ENDINGS
    nearest: set[str] = set()
    tables = []
    for lines in _sheets(path) if is_workbook else _splittings(path):
        for position, (_, cells) in enumerate(lines):
            found = set(map(_key, cells)) & set(REQUIRED)
            nearest = max(nearest, found, key=len)
            if len(found) == len(REQUIRED):
                tables.append((cells, lines[position + 1 :]))
                break
        if tables and not is_workbook:
            break
    if len(tables) > 1:
        warnings.warn(
            f"{path} has a study in {len(tables)} sheets, and only the first is run. Put all rows "
            "in one, or hide the others.",
            stacklevel=3,
        )
    if tables:
        return tables[0]
    absent = " or ".join(f"'{key}'" for key in REQUIRED if key not in nearest)
    raise FluostreamError(
        f"{path} has no column {absent}{' in a visible sheet' if is_workbook else ''}. Its "
        "headings must include name, config and readings."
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
    for rows in read_cells(path).values():
        yield [(line, list(map(_cleaned, row))) for line, row in enumerate(rows, 1) if any(row)]


def _cleaned(cell: str) -> str:
    return _INVISIBLE.sub("", cell).strip()


def _key(heading: str) -> str:
    """The readings may be headed `Readings file`, `emission_stack` or `READINGS (.tif)`."""
    words = _FILE_WORDS.sub("", re.sub(r"\s*[(\[].*", "", heading.lower()).strip("#*: "))
    key = re.sub(r"(?<=exposure)(_time)?(_m?s)?$", "", re.sub(r"[\s-]+", "_", words))
    return _OTHER_NAMES.get(key, key)


def _keys(headings: list[str]) -> list[str]:
    """Beside a column headed just `blank`, one headed `Blank scan` holds notes."""
    plain = [heading.lower() for heading in headings]
    keys = map(_key, headings)
    return [own if key in plain else key for key, own in zip(keys, plain, strict=True)]


def _warn_of_unused_scans(path: Path, rows: list[Row]) -> None:
    """Notes that name files like the readings' were most likely meant as blanks or excitations."""
    endings = tuple({file.suffix.lower() for row in rows for file in row.scan_files} - {""})
    for heading in rows[0].notes:
        named = any(row.notes[heading].lower().endswith(endings) for row in rows)
        if named and _key(heading) not in _EXPOSURES:
            warnings.warn(
                f"{path}: the column '{printable(heading)}' names scans, but is only copied as "
                f"notes. To have them used, head it {' or '.join(_OPTIONAL)}.",
                stacklevel=3,
            )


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
    """A line that speaks of no scan, a comment, a total, or the headings over again."""
    filled = [cell for cell in cells if cell]
    essential = {key: cell for key, cell in zip(keys, cells, strict=False) if key in REQUIRED}
    if not any(essential.values()) or list(map(_key, essential.values())) == list(essential):
        return True
    if essential.get("name", "").lower() in TOTALS and not essential.get("readings"):
        return True
    # A name may well be "#12", but not "# 12".
    return filled[0].startswith("# ") or (filled[0].startswith("#") and len(filled) == 1)


def _file(table: Path, cell: str) -> Path | None:
    if cell.lower() in _NOTHING:
        return None
    # Windows separates with backslashes, and its "Copy as path" adds quotes.
    path = Path(cell.strip('"').replace("\\", "/"))
    return table.parent / (path.expanduser() if path.parts[:1] == ("~",) else path)


def _exposure(table: Path, heading: str, cell: str) -> float | Path | None:
    """In ms, unless the cell or its heading says seconds. Words, such as "low", are only notes."""
    duration = _DURATION.fullmatch(re.sub(r"\s", "", cell.lower()))
    if duration is None:
        file = _file(table, cell) if re.search(r"[\d.]", cell) else None
        if file and not file.is_file():
            raise FluostreamError(f"The exposure '{printable(cell)}' is no number and no file.")
        return file
    # Where semicolons part the cells, a point may part thousands.
    thousands = re.fullmatch(r"[1-9]\d{0,2}([.,])\d{3}", duration[1])
    if thousands and (thousands[1] == "," or _has_semicolons(table)):
        raise FluostreamError(
            f"The exposure {cell} is ambiguous. Write it without a mark for thousands, or with "
            "one more decimal."
        )
    in_heading = re.search(r"[(\[].*[)\]]|[ _]s$", heading.lower())
    unit = duration[2] or (in_heading[0].strip("()[]_ ") if in_heading else "ms")
    if unit not in ("ms", "s"):
        raise FluostreamError(f"Give the column '{printable(heading)}' in ms, or rename it.")
    return float(duration[1].replace(",", ".")) * (1000 if unit == "s" else 1)


def _has_semicolons(table: Path) -> bool:
    return table.suffix.lower() not in WORKBOOK_ENDINGS and ";" in read_text(table)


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
