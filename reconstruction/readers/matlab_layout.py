"""Check the layout of a MATLAB file of version 5 to 7.

SciPy's reader trusts the types, counts and nesting that a file declares, and crashes the
process on some that are wrong.
"""

import struct
import zlib
from collections.abc import Iterator
from math import prod
from pathlib import Path

from reconstruction.core.limits import MAX_NESTING
from reconstruction.readers.guards import nesting_error, require_room

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_COMPLEX = 0x800

Element = tuple[int, memoryview]


def check_layout(content: bytes, path: Path) -> list[str]:
    """Raise ValueError at a fault. Returns the names of objects, such as tables and strings."""
    order = "<" if content[126:128] == b"IM" else ">"
    objects, unpacked = [], 0
    for kind, data in _elements(memoryview(content)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            kind, size = struct.unpack(f"{order}II", stream.decompress(data, 8))
            unpacked += size
            require_room((unpacked,), 2, path)
            data = memoryview(stream.decompress(stream.unconsumed_tail, max(size, 1)))
        if kind != _MATRIX:
            raise ValueError("it holds something that is no variable")
        if name := _check_matrix(data, order, path, 0):
            objects.append(name)
    return objects


def _elements(data: memoryview, order: str) -> Iterator[Element]:
    start = 0
    while start < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, start)
        # Up to four bytes share their eight with the type and the count.
        if small := kind >> 16:
            yield kind & 0xFFFF, data[start + 4 : start + 4 + min(small, 4)]
            start += 8
            continue
        if start + 8 + size > len(data):
            raise ValueError("it is cut short")
        yield kind, data[start + 8 : start + 8 + size]
        start += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _check_matrix(data: memoryview, order: str, path: Path, depth: int) -> str | None:
    if depth > MAX_NESTING:
        raise nesting_error(path)
    if not data:
        return None
    elements = list(_elements(data, order))
    flags, _ = struct.unpack(f"{order}II", elements[0][1])
    kind = flags & 0xFF
    matrices = [content for sort, content in elements if sort == _MATRIX]
    plain = elements[: len(elements) - len(matrices)]
    if any(sort not in _PLAIN_TYPES for sort, _ in plain) or len(plain) != _plain_count(flags):
        raise ValueError("a variable has faulty parts")
    for matrix in matrices:
        _check_matrix(matrix, order, path, depth + 1)
    if kind == _OPAQUE:
        return bytes(plain[1][1]).decode("latin-1")
    shape = struct.unpack(f"{order}{len(plain[1][1]) // 4}i", plain[1][1])
    room = len(data) + 10**4
    if not 2 <= len(shape) <= 32 or min(shape) < 0 or (kind != _SPARSE and prod(shape) > room):
        raise ValueError("a variable has a faulty size")
    return None


def _plain_count(flags: int) -> int:
    """How many parts come before any inner variables, with flags, size and name among them."""
    kind, imaginary = flags & 0xFF, bool(flags & _COMPLEX)
    fixed = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _FUNCTION: 3, _OPAQUE: 4}
    return fixed.get(kind, (6 if kind == _SPARSE else 4) + imaginary)
