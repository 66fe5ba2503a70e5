"""The frames of a TIFF file, in the order in which they are stored."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from reconstruction.core.errors import FluostreamError
from reconstruction.core.shapes import shape_text
from reconstruction.readers.guards import parsing, require_room

_LOSSY = (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG)


def read_tiff(path: Path) -> NDArray[Any]:
    """Frames × rows × columns, in the file's own type of number."""
    explained = parsing(path, "a TIFF file", "It may be cut short or damaged. Copy it again.")
    with explained, _complaints() as complaints, tifffile.TiffFile(path) as tiff:
        pages = _pages(tiff, path)
        # tifffile ends its list at a broken link between pages, and only logs that.
        if complaints or not pages:
            raise _cut_short(path, len(pages))
        _warn_of_changes(pages[0], path)
        if len(pages) == 1 and (tiff.is_imagej or tiff.is_stk or tiff.is_shaped):
            values = _read_block(tiff, path)
        else:
            values = _read_pages(pages, path)
        # Unless told otherwise, tifffile stores an array with an axis of 3 or 4 as colour.
        if len(pages) == 1 and tiff.is_shaped and len(tiff.series[0].shape) == 3:
            stack = values.reshape(tiff.series[0].shape)
            if pages[0].axes != "YXS" or stack.shape[1] <= 4 or not _is_grey(stack):
                return stack
        return _grey_frames(values, pages[0], path)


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


def _grey_frames(values: NDArray[Any], page: tifffile.TiffPage, path: Path) -> NDArray[Any]:
    if page.axes == "YXS":
        values = grey(values, path)
    elif page.axes == "SYX" and page.photometric == tifffile.PHOTOMETRIC.RGB:
        values = grey(np.moveaxis(values, -3, -1), path)
    return values.reshape(-1, page.imagelength, page.imagewidth)


def _pages(tiff: tifffile.TiffFile, path: Path) -> list[tifffile.TiffPage]:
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
    return pages


def _read_pages(pages: list[tifffile.TiffPage], path: Path) -> NDArray[Any]:
    shape, dtype = (len(pages), *pages[0].shape), np.dtype(pages[0].dtype)
    require_room(shape, dtype.itemsize, path)
    values = np.empty(shape, dtype)
    for number, page in enumerate(pages):
        values[number] = page.asarray(maxworkers=1)
    return values


def _read_block(tiff: tifffile.TiffFile, path: Path) -> NDArray[Any]:
    """ImageJ above 4 GB, and MetaMorph, describe one page and put the others behind it."""
    series = tiff.series[0]
    require_room(series.shape, series.dtype.itemsize, path)
    values = series.asarray().reshape(-1, *series.keyframe.shape)
    if len(values) < (tiff.imagej_metadata or {}).get("images", 1):
        raise _cut_short(path, len(values))
    return values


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
def _complaints() -> Iterator[list[str]]:
    """Collect the errors that tifffile logs, and keep all that it logs off the terminal."""
    errors: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and "TiffPages" in record.getMessage():
            errors.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield errors
    finally:
        logger.removeFilter(collect)
