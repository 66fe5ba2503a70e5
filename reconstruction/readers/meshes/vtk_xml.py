"""VTK's XML formats: .vtu, and also .vtp, .vts, .vtr and .vti."""

import base64
import lzma
import re
import zlib
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import lz4.block
import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats, Ints
from reconstruction.readers.meshes import vtk_cells
from reconstruction.readers.meshes.raw import (
    Block,
    RawMesh,
    Unreadable,
    cell_count,
    node_count,
    whole,
)
from reconstruction.readers.meshes.scanning import Cursor, Rows, ends_early, plain_text

_GRIDS = ("ImageData", "RectilinearGrid", "StructuredGrid")
_TYPES = {
    **{f"Float{bits}": f"f{bits // 8}" for bits in (32, 64)},
    **{f"Int{bits}": f"i{bits // 8}" for bits in (8, 16, 32, 64)},
    **{f"UInt{bits}": f"u{bits // 8}" for bits in (8, 16, 32, 64)},
}


@dataclass(frozen=True)
class _Arrays:
    """The decoder of a file's DataArrays. `appended` is what follows the XML, if anything."""

    byte_order: str
    header_type: str
    compressor: str
    appended: bytes
    appended_raw: bool

    def read(self, element: Element | None, count: int) -> NDArray[Any]:
        if element is None or element.get("type") not in _TYPES:
            raise Unreadable("it lacks its points or its cells")
        dtype = _TYPES[element.get("type", "")]
        if not count:
            return np.empty(0, dtype)
        text = "".join([element.text or "", *(child.tail or "" for child in element)]).encode()
        if element.get("format", "ascii") == "ascii":
            return Cursor(text).array(count, dtype)
        if element.get("format") == "appended":
            stream = _Stream(self.appended, int(element.get("offset", "")), self.appended_raw)
        else:
            stream = _Stream(b"".join(text.split()), 0, raw=False)
        size = count * np.dtype(dtype).itemsize
        if not self.compressor:
            stated = self._header(stream, 1)[0]
            data = stream.read(size) if stated >= size else b""
        else:
            data = self._unpacked(stream, size)
        return Cursor(data, self.byte_order).array(count, dtype)

    def _header(self, stream: "_Stream", count: int) -> Ints:
        data = stream.read(count * np.dtype(self.header_type).itemsize)
        return Cursor(data, self.byte_order).ints(count, self.header_type)

    def _unpacked(self, stream: "_Stream", size: int) -> bytes:
        """At most `size` bytes, whatever the blocks claim to hold."""
        count = int(self._header(stream, 3)[0])
        parts = []
        for packed_size in self._header(stream, count).tolist():
            if size <= 0:
                break
            parts.append(_unpack(self.compressor, stream.read(packed_size), size))
            size -= len(parts[-1])
        return b"".join(parts)


class _Stream:
    """Bytes from raw data, or from base64 that may have been encoded in several runs."""

    def __init__(self, data: bytes, at: int, raw: bool) -> None:
        self._data, self._at, self._raw, self._spare = data, at, raw, b""

    def read(self, size: int) -> bytes:
        if size < 0 or self._at < 0:
            raise Unreadable("an array has a negative size or offset")
        parts, have = [self._spare], len(self._spare)
        while have < size:
            length = size - have if self._raw else -(-(size - have) // 3) * 4
            chunk = self._data[self._at : self._at + length]
            if not self._raw and (padding := chunk.find(b"=")) >= 0:
                chunk = chunk[: padding // 4 * 4 + 4]
            if not chunk:
                raise ends_early()
            self._at += len(chunk)
            parts.append(chunk if self._raw else base64.b64decode(chunk, validate=True))
            have += len(parts[-1])
        data = b"".join(parts)
        self._spare = data[size:]
        return data[:size]


def _unpack(compressor: str, packed: bytes, most: int) -> bytes:
    try:
        if compressor == "vtkZLibDataCompressor":
            return zlib.decompressobj().decompress(packed, most)
        if compressor == "vtkLZMADataCompressor":
            return lzma.LZMADecompressor(memlimit=1 << 28).decompress(packed, most)
        if compressor == "vtkLZ4DataCompressor":
            # LZ4 shrinks nothing more than 255-fold.
            return bytes(lz4.block.decompress(packed, min(most, 256 * len(packed))))
    except (zlib.error, lzma.LZMAError, lz4.block.LZ4BlockError):
        raise Unreadable("its compressed data are damaged") from None
    raise Unreadable(f"it is compressed by {compressor}", "Save it with zlib, LZ4 or LZMA.")


def read_vtk_xml(path: Path) -> RawMesh:
    root, arrays = _parse(path)
    kind = root.get("type", "")
    if kind not in (*_GRIDS, "UnstructuredGrid", "PolyData"):
        raise Unreadable(
            f"it holds a {kind or 'dataset of no type'}",
            "Apply ParaView's filter Merge Blocks, and save it as one .vtu file.",
        )
    dataset = root.find(kind)
    if dataset is None or dataset.find("Piece") is None:
        raise Unreadable("it has no Piece")
    pieces, cell_counts = [], []
    for piece in dataset.findall("Piece"):
        if kind in _GRIDS:
            points, blocks, count = _grid(path, dataset, piece, arrays)
        else:
            count = _stated_cells(piece)
            points = _points(piece, arrays, node_count(int(piece.get("NumberOfPoints", ""))))
            blocks = _cells(piece, arrays, count) if count else []
        node_data = _scalars(piece.find("PointData"), arrays, len(points))
        cell_data = _scalars(piece.find("CellData"), arrays, count)
        pieces.append(RawMesh(points, blocks, node_data, cell_data))
        cell_counts.append(count)
    return vtk_cells.joined(pieces, cell_counts)


def _parse(path: Path) -> tuple[Element, _Arrays]:
    data, appended, raw = path.read_bytes(), b"", False
    if found := re.search(rb"<AppendedData([^>]{0,200})>\s*_", data):
        appended, raw = data[found.end() :], b"raw" in found[1]
        data = data[: found.start()] + b"</VTKFile>"
    elif not data.startswith(b"<"):
        data = re.sub(rb"^<\?xml[^>]*>", b"", plain_text(path).lstrip())
    if b"<!ENTITY" in data:
        raise Unreadable("it defines XML entities, which VTK never does")
    try:
        # VTK writes names in the host's code page, and does not say which that is.
        root = ElementTree.fromstring(data.decode(errors="replace"))
    except ElementTree.ParseError as error:
        raise Unreadable(f"its XML is damaged or cut short ({error})") from None
    return root, _Arrays(
        byte_order=">" if root.get("byte_order") == "BigEndian" else "<",
        header_type="u8" if root.get("header_type") == "UInt64" else "u4",
        compressor=root.get("compressor", ""),
        appended=appended,
        appended_raw=raw,
    )


def _stated_cells(piece: Element) -> int:
    kinds = ("Cells", "Verts", "Lines", "Polys", "Strips")
    return cell_count(sum(int(piece.get(f"NumberOf{kind}", "0")) for kind in kinds))


def _points(piece: Element, arrays: _Arrays, count: int) -> Floats:
    if not count:
        return np.empty((0, 3))
    element = piece.find("Points/DataArray")
    width = 2 if element is not None and element.get("NumberOfComponents") == "2" else 3
    return arrays.read(element, width * count).reshape(count, width)


def _cells(piece: Element, arrays: _Arrays, count: int) -> list[Block]:
    def read(parent: str, name: str, count: int) -> Ints:
        return whole(arrays.read(piece.find(f"{parent}/DataArray[@Name='{name}']"), count))

    def rows(parent: str, count: int) -> Rows:
        offsets = np.append(0, read(parent, "offsets", count))
        if not 0 <= offsets[-1] <= 1000 * count:
            raise Unreadable("the offsets of its cells are damaged")
        return vtk_cells.between(offsets, read(parent, "connectivity", int(offsets[-1])))

    if piece.get("NumberOfCells") is not None:
        return vtk_cells.cell_blocks(read("Cells", "types", count), rows("Cells", count))
    if int(piece.get("NumberOfStrips", "0")):
        raise Unreadable("it has triangle strips", "Apply ParaView's filter Triangulate.")
    # Points and lines come first among the cells of a PolyData.
    polygons = cell_count(int(piece.get("NumberOfPolys", "0")))
    table = rows("Polys", polygons)
    blocks = vtk_cells.cell_blocks(np.full(polygons, vtk_cells.POLYGON), table)
    return [Block(block.shape, block.nodes, count - polygons + block.rows) for block in blocks]


def _grid(
    path: Path, dataset: Element, piece: Element, arrays: _Arrays
) -> tuple[Floats, list[Block], int]:
    """The points, the blocks and the number of cells."""

    def numbers(element: Element, name: str, default: str) -> Floats:
        return Cursor(element.get(name, default).encode()).array(len(default.split()))

    low, high = whole(numbers(piece, "Extent", "0 0 0 0 0 0")).reshape(3, 2).T
    counts = vtk_cells.grid_size((high - low + 1).tolist())
    if dataset.tag == "StructuredGrid":
        points = _points(piece, arrays, prod(counts))
    elif dataset.tag == "RectilinearGrid":
        axes = zip(piece.findall("Coordinates/DataArray"), counts, strict=True)
        points = vtk_cells.grid_points([arrays.read(axis, count) for axis, count in axes])
    else:
        indices = low + vtk_cells.grid_points([np.arange(float(count)) for count in counts])
        steps = indices * numbers(dataset, "Spacing", "1 1 1")
        direction = numbers(dataset, "Direction", "1 0 0 0 1 0 0 0 1").reshape(3, 3)
        points = numbers(dataset, "Origin", "0 0 0") + steps @ direction.T
    return points, vtk_cells.grid_blocks(path, counts), prod(max(n - 1, 1) for n in counts)


def _scalars(parent: Element | None, arrays: _Arrays, count: int) -> dict[str, NDArray[Any]]:
    return {
        element.get("Name", ""): arrays.read(element, count)
        for element in ([] if parent is None else parent.findall("DataArray"))
        if element.get("type") in _TYPES and element.get("NumberOfComponents", "1") in ("1", "")
    }
