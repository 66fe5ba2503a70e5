"""The frames of a TIFF file, in the order in which they are stored."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from reconstruction.core.errors import FluostreamError
from reconstruction.core.shapes import shape_text
from reconstruction.readers import frame_metadata as metadata
from reconstruction.readers.frame import Frame, frames_in_memory
from reconstruction.readers.guards import parsing, require_room
from reconstruction.readers.signed import OFFSET

_LOSSY = (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG)


def read_tiff(path: Path) -> NDArray[Any]:
    """Pages × rows × columns, with the values as they are stored."""
    with _opened(path) as (tiff, complaints):
        frames = _frames(tiff, _pages(tiff, complaints, path), path)
    require_room((len(frames), *frames[0].shape), frames[0].dtype.itemsize, path)
    return np.stack([frame.read() for frame in frames])


def tiff_frames(path: Path) -> list[Frame]:
    """A camera's frames in this file alone, with their metadata. The file is not kept open."""
    with _opened(path) as (tiff, complaints):
        pages = _pages(tiff, complaints, path)
        frames = _frames(tiff, pages, path)
        imagej = metadata.imagej_notes(tiff, len(frames))
        ome = metadata.ome_notes(tiff, path, len(frames))
        tags = [page.tags.valueof(metadata.MICRO_MANAGER_TAG) for page in pages]
        own = dict(enumerate(map(metadata.micro_manager_notes, tags)))
        # ImageJ stores signed numbers as unsigned ones, with a calibration that takes 32768 off.
        if (tiff.imagej_metadata or {}).get("c0") == -32768 and pages[0].dtype == "u2":
            frames = [_unshifted(frame) for frame in frames]
    return [
        replace(frame, **imagej.get(number, {}) | ome.get(number, {}) | own.get(number, {}))
        for number, frame in enumerate(frames)
    ]


def recording_files(path: Path) -> set[Path]:
    """`path`, and the files that its metadata name as other parts of the same recording."""
    with _opened(path) as (tiff, _):
        return metadata.ome_files(tiff, path)


def grey(pixels: NDArray[Any], path: Path) -> NDArray[Any]:
    """Pixels whose last axis holds their channels, of which alpha is dropped."""
    if not _is_grey(pixels):
        raise FluostreamError(
            f"{path} is a colour picture, not a camera's counts. Save the raw frames, or their "
            "one channel of interest, as greyscale."
        )
    return pixels[..., 0]


def _is_grey(pixels: NDArray[Any]) -> bool:
    return pixels.shape[-1] < 3 or bool((pixels[..., 1:3] == pixels[..., :1]).all())


def _unshifted(frame: Frame) -> Frame:
    return replace(frame, dtype=np.dtype("i2"), read=lambda: (frame.read() - OFFSET).view("i2"))


def _frames(tiff: tifffile.TiffFile, pages: list[tifffile.TiffPage], path: Path) -> list[Frame]:
    first = pages[0]
    shape, dtype = (first.imagelength, first.imagewidth), np.dtype(first.dtype)
    require_room(first.shape, dtype.itemsize, path)
    # ImageJ above 4 GB, and MetaMorph, describe one page and put the others behind it.
    block = len(pages) == 1 and (tiff.is_imagej or tiff.is_stk or tiff.is_shaped)
    count = _block_length(tiff, path) if block else len(pages)
    folded = block and tiff.is_shaped and tiff.series[0].shape[-2:] != shape
    if first.ndim > 2 or folded or (count > len(pages) and not first.is_final):
        return frames_in_memory(path, _colour_or_planes(tiff, pages, count, path))
    stored = dtype.newbyteorder(tiff.byteorder)
    if count > len(pages):
        starts = [first.dataoffsets[0] + number * first.nbytes for number in range(count)]
        reads = [partial(_read_bytes, path, start, shape, stored) for start in starts]
    else:
        reads = [
            partial(_read_bytes, path, page.dataoffsets[0], shape, stored)
            if page.is_final
            else partial(_decode, path, page.offset)
            for page in pages
        ]
    return [Frame(path, shape, dtype, read) for read in reads]


def _block_length(tiff: tifffile.TiffFile, path: Path) -> int:
    page = tiff.pages.first
    if tiff.is_micromanager or tiff.is_ome:
        # Its description counts the pages of the other positions' files too.
        return 1
    count = max(tiff.series[0].size // page.size, (tiff.imagej_metadata or {}).get("images", 1))
    room = (tiff.filehandle.size - page.dataoffsets[0]) // page.nbytes
    if page.is_final and room < count:
        raise _cut_short(path, room)
    return int(count)


def _colour_or_planes(
    tiff: tifffile.TiffFile, pages: list[tifffile.TiffPage], count: int, path: Path
) -> NDArray[Any]:
    first = pages[0]
    require_room((count, *first.shape), np.dtype(first.dtype).itemsize, path)
    if count > len(pages):
        values = tiff.series[0].asarray().reshape(count, *first.shape)
    else:
        values = np.stack([page.asarray(maxworkers=1) for page in pages])
    # Unless told otherwise, tifffile stores an array with an axis of 3 or 4 as colour.
    if len(pages) == 1 and tiff.is_shaped and len(tiff.series[0].shape) == 3:
        stack = values.reshape(tiff.series[0].shape)
        if first.axes != "YXS" or stack.shape[1] <= 4 or not _is_grey(stack):
            return stack
    if first.axes == "YXS":
        values = grey(values, path)
    elif first.axes == "SYX" and first.photometric == tifffile.PHOTOMETRIC.RGB:
        values = grey(np.moveaxis(values, -3, -1), path)
    return values.reshape(-1, first.imagelength, first.imagewidth)


def _read_bytes(
    path: Path, start: int, shape: tuple[int, int], stored: np.dtype[Any]
) -> NDArray[Any]:
    with parsing(path, "a TIFF file", "Has it changed while it was read?"):
        pixels = np.fromfile(path, stored, shape[0] * shape[1], offset=start).reshape(shape)
    return pixels.astype(stored.newbyteorder("="), copy=False)


def _decode(path: Path, offset: int) -> NDArray[Any]:
    """By the page's offset, since finding it by its number would walk through all before it."""
    with _opened(path) as (tiff, _):
        tiff.filehandle.seek(offset)
        return tifffile.TiffPage(tiff, index=0).asarray(maxworkers=1)


def _pages(tiff: tifffile.TiffFile, complaints: list[str], path: Path) -> list[tifffile.TiffPage]:
    """The pages other than thumbnails, each whole and like the first."""
    pages: list[tifffile.TiffPage] = []
    seen = set()
    for entry in tiff.pages:
        page = entry.aspage()
        pieces = list(zip(page.dataoffsets, page.databytecounts, strict=True))
        whole = all(start and 0 < size <= tiff.filehandle.size - start for start, size in pieces)
        # Absent pieces would be read as zeros, and a page that comes twice closes a loop.
        if not whole or len(pieces) < np.prod(page.chunked) or page.offset in seen:
            raise _cut_short(path, len(pages))
        seen.add(page.offset)
        if page.is_reduced:
            continue
        if pages and (page.shape, page.dtype) != (pages[0].shape, pages[0].dtype):
            raise FluostreamError(
                f"{path}: page {len(pages) + 1} is {shape_text(page.shape)} of {page.dtype}, but "
                f"page 1 is {shape_text(pages[0].shape)} of {pages[0].dtype}. Save frames alone."
            )
        pages.append(page)
    # tifffile ends its list at a broken link between pages, and only logs that.
    if complaints or not pages:
        raise _cut_short(path, len(pages))
    _warn_of_changes(pages[0], path)
    return pages


def _warn_of_changes(page: tifffile.TiffPage, path: Path) -> None:
    if page.compression in _LOSSY:
        message = "is compressed as JPEG, which alters the counts. Save it without loss."
    elif page.tags.valueof("Orientation", 1) != 1:
        message = "asks viewers to mirror or turn its frames. They are used as they are stored."
    else:
        return
    warnings.warn(f"{path} {message}", stacklevel=2)


def _cut_short(path: Path, pages: int) -> FluostreamError:
    return FluostreamError(
        f"{path} is cut short or damaged after {pages} pages. Was it still being written or copied?"
    )


@contextmanager
def _opened(path: Path) -> Iterator[tuple[tifffile.TiffFile, list[str]]]:
    """The file, and the errors that tifffile logs. All that it logs is kept off the terminal."""
    errors: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and "TiffPages" in record.getMessage():
            errors.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        remedy = "It may be cut short or damaged. Copy it again."
        with parsing(path, "a TIFF file", remedy), tifffile.TiffFile(path) as tiff:
            yield tiff, errors
    finally:
        logger.removeFilter(collect)
