"""Text files as people and spreadsheets save them."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from reconstruction.core.errors import FluostreamError
from reconstruction.core.limits import MAX_TEXT_BYTES, check_bytes
from reconstruction.core.memory import Memory
from reconstruction.readers.cells import (
    TOTALS,
    Table,
    is_comment,
    is_name,
    is_number,
    row_width,
)
from reconstruction.readers.guards import parsing, require_file
from reconstruction.readers.labels import label_numbers

__all__ = ["Table", "read_and_guess", "read_table", "read_text", "require_file", "table_of"]

# What Python's strings and lists take for each byte of a file of numbers.
_CELL_BYTES = 10
_THOUSANDS_SPACE = re.compile(r"(?<=\d)[\xa0\u202f](?=\d{3}(?!\d))")
_TOO_LARGE = "Is it the right file? Save data of this size in a binary format."


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """The file's text with plain newlines, whatever its byte-order mark."""
    return read_and_guess(path, limit)[0]


def read_and_guess(path: Path, limit: int) -> tuple[str, bool]:
    """The text, and whether its encoding had to be guessed."""
    with parsing(path, "text"), path.open("rb") as file:
        size = path.stat().st_size
        check_bytes(size, limit, path, _TOO_LARGE)
        Memory().require(3 * size, f"reading {path}", _TOO_LARGE)
        data = file.read()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text, guessed = data.decode(encoding), False
    except UnicodeDecodeError:
        # Digits and separators are the same in every legacy code page; only titles differ.
        text, guessed = data.decode("cp1252", errors="replace"), True
    if "\0" in text:
        raise FluostreamError(f"{path} is not a text file. Save it as CSV or plain text.")
    if "\r" in text:
        text = re.sub(r"(?<!\r)\r+\n", "\n", text).replace("\r", "\n")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    # Text that was copied from a manual may still have the fence of its code block.
    if text.startswith("```"):
        text = re.sub(r"(?m)^```\w* *$", "", text)
    return text, guessed


def read_table(path: Path, delimiters: str = ";\t|, ", most_lines: int | None = None) -> Table:
    """Read numbers separated by commas, semicolons, tabs, bars or spaces."""
    text = read_text(path, 100 * most_lines if most_lines else MAX_TEXT_BYTES)
    if most_lines and (count := text.count("\n")) > most_lines:
        raise FluostreamError(
            f"{path} has {count:,} lines, and the limit is {most_lines:,}. Is it the right file?"
        )
    Memory().require(_CELL_BYTES * len(text), f"the table in {path}", _TOO_LARGE)
    lines = text.split("\n")
    numbers = [n for n, line in enumerate(lines, start=1) if line.strip(" \xa0")]
    lines = [lines[n - 1] for n in numbers]
    delimiter = _delimiter([line[:10_000] for line in lines[-40:]], delimiters)
    if delimiter != " " and ("\xa0" in text or "\u202f" in text):
        lines = [_THOUSANDS_SPACE.sub("", line) for line in lines]
    return table_of(path, [_split(line, delimiter) for line in lines], numbers, delimiter)


def table_of(
    path: Path, rows: list[list[str]], lines: Sequence[int], delimiter: str, place: str = ""
) -> Table:
    """Part rows of cells into titles and data, and drop comments and a last row of totals."""
    first = _first_data_row(rows)
    if first is None:
        raise FluostreamError(f"{path}{place and ', '}{place} holds no rows of numbers.")
    titles = [_as_title(row, delimiter) for row in rows[:first]]
    title_lines = [0 if is_comment(rows[i]) else lines[i] for i in range(first)]
    body = [i for i in range(first, len(rows)) if not is_comment(rows[i])]
    filled = [i for i in body if any(rows[i])]
    if len(filled) > 2 and next(filter(None, rows[filled[-1]])).lower() in TOTALS:
        body.remove(filled[-1])
    return Table(path, titles, rows, lines, delimiter, title_lines, place).only(body)


def _first_data_row(rows: list[list[str]]) -> int | None:
    last = [row for row in rows if any(row)][-200:]
    for share in (0.5, 0.0):
        if widths := Counter(row_width(row) for row in last if _is_data(row, share)):
            break
    else:
        return None
    usual = widths.most_common(1)[0][0]
    # A title may hold a number too, as in "Scan;12", but then it starts with a word and is short.
    starts = (
        i
        for i, row in enumerate(rows)
        if _is_data(row, share)
        and not (i and _is_dashed_units(row))
        and (row_width(row) >= usual - 1 or not is_name(row[0]))
    )
    first = next(starts, None)
    if first is None:
        return None
    # A row with a gap, a slip or a note among its numbers is data still, however few they are.
    model = rows[first]
    while first and (not any(rows[first - 1]) or _is_like(rows[first - 1], model)):
        first -= 1
    return first


def _is_like(row: list[str], model: list[str]) -> bool:
    """Whether the row is shaped like a row of data, with a number where that has one."""
    if is_comment(row) or _is_dashed_units(row):
        return False
    # A workbook drops the empty cells at a row's end, so there a label of the same series counts.
    in_series = is_name(row[0]) and label_numbers([row[0], model[0]]) is not None
    if len(row) < row_width(model) and not in_series:
        return False
    if row_width(row) < row_width(model) and is_name(row[0]) and not is_name(model[0]):
        return False
    return any(is_number(a) and is_number(b) for a, b in zip(row, model, strict=False))


def _as_title(row: list[str], delimiter: str) -> list[str]:
    cells = [cell.lower() for cell in row]
    if cells:
        cells[0] = cells[0].lstrip("#% ")
    if delimiter != " ":
        return cells
    # Spaces also part a heading from its unit.
    return [cell for cell in cells if not re.fullmatch(r"[(\[].*[)\]]|", cell)]


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        cells = line.split(None if delimiter == " " else delimiter)
    else:
        try:
            line = line.strip(" ")
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    return [cell.strip() for cell in cells]


def _delimiter(lines: list[str], delimiters: str) -> str:
    # Rows of data are mostly numbers, unless the file has columns of names and notes.
    for share in (0.5, 0.0):
        delimiter = max(delimiters, key=partial(_fit, lines, share))
        if any(_is_data(_split(line, delimiter), share) for line in lines):
            break
    return delimiter


def _fit(lines: list[str], share: float, delimiter: str) -> int:
    """How many lines the delimiter cuts into several cells that are all numbers, labels aside."""
    rows = [_split(line, delimiter) for line in lines]
    return sum(
        len(row) > 1
        and _is_data(row, share)
        and not any(re.search(r"\d[\s;|]+[-\d]", c) for c in row[1:])
        for row in rows
    )


def _is_dashed_units(row: list[str]) -> bool:
    """A dash is a missing reading, but also stands for "no unit" under a heading."""
    return "-" in row and not any(is_number(cell) for cell in row if cell != "-")


def _is_data(row: list[str], share: float) -> bool:
    cells = [cell for cell in row[:50] if cell] or [cell for cell in row if cell]
    return not is_comment(row) and sum(map(is_number, cells)) > share * len(cells)
