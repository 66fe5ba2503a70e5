"""Words and numbers from large files, as text or binary."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from reconstruction.core.arrays import Floats, Ints
from reconstruction.readers.meshes.raw import MAX_MESH_BYTES, Unreadable, whole
from reconstruction.readers.text import read_text

_CHUNK = 1 << 20
_SPACE = re.compile(rb"\s|\Z")
_WORD = re.compile(rb"\S|\Z")
_IS_SPACE = np.isin(np.arange(256), list(b" \t\n\r\v\f"))


def ends_early() -> Unreadable:
    return Unreadable("it ends before all that it announces has come, so it was cut short")


def plain_text(path: Path) -> bytes:
    """A text file in UTF-8 with plain newlines, however it was saved."""
    data = path.read_bytes()
    if data.isascii() and not any(mark in data for mark in (b"\0", b"\r", b"\x1a")):
        return data
    return read_text(path, MAX_MESH_BYTES).encode()


def warn_of_open_end(text: bytes, path: Path) -> None:
    """Programs end their last line, and a last number that has lost digits is still a number."""
    if text[-1:].isdigit() or text.endswith(b"."):
        warnings.warn(
            f"{path} ends in a number with no line break, so it may be cut short and that number "
            "wrong. Copy it again, or end its last line.",
            stacklevel=2,
        )


def without_comments(text: bytes) -> bytes:
    return re.sub(rb"#[^\n]*", b"", text)


class Cursor:
    """A reading position in `data`. Arrays are text unless `byte_order` is "<" or ">"."""

    def __init__(self, data: bytes, byte_order: str = "") -> None:
        self.data, self.byte_order, self.at = data, byte_order, 0

    def raw_line(self) -> str:
        if self.at >= len(self.data):
            raise ends_early()
        end = self.data.find(b"\n", self.at)
        end = len(self.data) if end < 0 else end
        line = self.data[self.at : min(end, self.at + 4096)]
        self.at = end + 1
        return line.decode(errors="replace").strip()

    def finished(self) -> bool:
        """Skip white space, and say whether that was all."""
        self.at = self._next(_WORD, self.at)
        return self.at >= len(self.data)

    def line(self) -> str:
        """The next line that is not blank."""
        self.finished()
        return self.raw_line()

    def word(self) -> str:
        if self.finished():
            raise ends_early()
        start, self.at = self.at, self._next(_SPACE, self.at)
        return self.data[start : self.at][:80].decode(errors="replace")

    def until(self, mark: bytes) -> bytes:
        """All that comes before `mark`. The cursor stops at the mark."""
        start, self.at = self.at, self.data.find(mark, self.at)
        if self.at < 0:
            raise ends_early()
        return self.data[start : self.at]

    def array(self, count: int, dtype: DTypeLike = "f8") -> NDArray[Any]:
        stored = np.dtype(dtype).newbyteorder(">" if self.byte_order == ">" else "<")
        least = stored.itemsize if self.byte_order else 1
        if count < 0:
            raise Unreadable(f"it announces {count} numbers")
        if count * least > max(len(self.data) - self.at, 0):
            raise ends_early()
        if self.byte_order:
            values = np.frombuffer(self.data, stored, count, min(self.at, len(self.data)))
            self.at += values.nbytes
            return values
        values = self._text_numbers(count)
        return values.astype(stored) if stored.kind == "f" else whole(values)

    def ints(self, count: int, dtype: DTypeLike = "i4") -> Ints:
        return whole(self.array(count, dtype))

    def integer(self, dtype: DTypeLike = "i4") -> int:
        return int(self.ints(1, dtype)[0])

    def _text_numbers(self, count: int) -> Floats:
        values, done = np.empty(count), 0
        while done < count:
            if self.finished():
                raise ends_early()
            end = self._next(_SPACE, self.at + min(24 * (count - done), _CHUNK))
            words = self.data[self.at : end].split(None, count - done)
            rest = words.pop() if len(words) > count - done else b""
            try:
                values[done : done + len(words)] = np.fromiter(map(float, words), float)
            except ValueError:
                raise _no_number(words) from None
            self.at, done = end - len(rest), done + len(words)
        return values

    def _next(self, pattern: re.Pattern[bytes], start: int) -> int:
        found = pattern.search(self.data, start)
        return found.start() if found else len(self.data)


def _no_number(words: list[bytes]) -> Unreadable:
    for word in words:
        try:
            float(word)
        except ValueError:
            break
    return Unreadable(f"it has {word[:40].decode(errors='replace')!r} where a number belongs")


@dataclass(frozen=True)
class Rows:
    """Rows of numbers of any lengths. Row i is values[starts[i] : starts[i] + widths[i]]."""

    values: NDArray[Any]
    starts: Ints
    widths: Ints

    @classmethod
    def parse(cls, text: bytes) -> "Rows":
        """One row for each line that is not blank."""
        codes = np.frombuffer(text, np.uint8)
        space = np.append(True, _IS_SPACE[codes])
        words = np.flatnonzero(space[:-1] & ~space[1:])
        ends = np.append(np.searchsorted(words, np.flatnonzero(codes == ord("\n"))), len(words))
        widths = np.diff(ends, prepend=0)
        filled = widths > 0
        return cls(Cursor(text).array(len(words)), (ends - widths)[filled], widths[filled])

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, rows: NDArray[Any] | slice) -> "Rows":
        return Rows(self.values, self.starts[rows], self.widths[rows])

    def exactly(self, count: int, what: str) -> "Rows":
        if len(self) != count:
            raise Unreadable(f"it announces {count:,} {what} and lists {len(self):,}")
        return self

    def after(self, skipped: int | Ints) -> "Rows":
        """The rows without their first numbers."""
        return Rows(self.values, self.starts + skipped, self.widths - skipped)

    def first(self, count: int) -> NDArray[Any]:
        """The first numbers of each row, (rows, count)."""
        if not len(self):
            return np.empty((0, min(count, 1000)), self.values.dtype)
        if count > self.widths.min():
            raise Unreadable(f"a row has too few numbers, {max(self.widths.min(), 0)} of {count}")
        return np.asarray(self.values[self.starts[:, None] + np.arange(count)])

    def column(self, column: int) -> Ints:
        return whole(self.after(column).first(1)[:, 0])
