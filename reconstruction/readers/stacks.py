"""A camera's frames: a TIFF stack, a folder of frames, and dark frames."""

import io
import re
from collections import defaultdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats
from reconstruction.core.atomic import write_atomically
from reconstruction.core.errors import FluostreamError, printable
from reconstruction.core.shapes import (
    Shape,
    check_frame,
    check_real,
    shape_text,
    source_axis,
    stack_as_matrix,
)
from reconstruction.readers.guards import parsing, require_room
from reconstruction.readers.numpy_files import read_npy
from reconstruction.readers.tables import checked_values, read_numbers

TIFF_ENDINGS = (".tif", ".tiff", ".btf", ".tf8", ".stk")
PICTURE_ENDINGS = (*TIFF_ENDINGS, ".png")


def holds_frames(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() in PICTURE_ENDINGS


def read_stack(path: Path, shape: Shape, frame: Shape | None = None) -> NDArray[Any]:
    """Detectors × sources from a TIFF file or a folder that has one frame for each source."""
    pixels, sources = shape
    stack = read_frames(path)
    # A single page may be the matrix itself.
    if stack.shape == (1, *shape) and frame is None:
        return np.asarray(stack[0])
    # An array of rows × columns × sources is saved with a page for each row.
    if len(stack) != sources and frame is not None and stack.shape == (*frame, sources):
        return stack.reshape(shape)
    check_frame(stack.shape[1:], pixels, frame, str(path))
    if len(stack) != sources:
        remedy = "Give one frame for each source."
        if len(stack) % sources == 0:
            remedy = "Does it hold several channels or scans? Save each by itself."
        listing = f" ({_listing(_frame_files(path))})" if path.is_dir() else ""
        raise FluostreamError(
            f"{path} has {len(stack)} frames{listing}, but the model has {sources} sources. "
            f"{remedy}"
        )
    return stack_as_matrix(stack)


def write_stack(path: str | PathLike[str], readings: NDArray[Any], frame: Shape) -> None:
    """Write detectors × sources as a TIFF with a page of `frame` (rows, columns) for each."""
    import tifffile

    if readings.ndim != 2 or len(readings) != frame[0] * frame[1]:
        raise FluostreamError(
            f"Readings of {shape_text(readings.shape)} are no frames of {shape_text(frame)}."
        )
    content = io.BytesIO()
    tifffile.imwrite(content, readings.T.reshape(-1, *frame), photometric="minisblack")
    write_atomically(Path(path), content.getbuffer())


def read_dark(path: Path, pixels: int, frame: Shape | None = None) -> Floats:
    """One offset for each raw pixel: from a list, a dark frame, or the mean of several."""
    if holds_frames(path):
        stack = read_frames(path)
    else:
        values = read_numbers(path, ("dark",), {pixels})
        if (
            values.ndim < 2
            or values.size in values.shape
            or values.size % pixels
            or not values.size
        ):
            return checked_values(values, {pixels: "detector"}, path)
        stack = _dark_stack(values, pixels, frame, path)
    check_frame(stack.shape[1:], pixels, frame, str(path))
    dark = stack.mean(axis=0, dtype=float).ravel()
    if not np.isfinite(dark).all():
        raise FluostreamError(f"{path} must hold finite real numbers only.")
    return np.asarray(dark)


def _dark_stack(values: NDArray[Any], pixels: int, frame: Shape | None, path: Path) -> NDArray[Any]:
    if values.ndim != 3:
        return values.reshape(-1, *values.shape[-2:])
    shape = pixels, values.size // pixels
    axis = source_axis(values.shape, shape, frame, str(path), matlab=path.suffix.lower() == ".mat")
    return np.moveaxis(values, axis, 0)


def read_frames(path: Path) -> NDArray[Any]:
    """Frames × rows × columns, from one file or from the files of a folder."""
    if not path.is_dir():
        return _read_file(path)
    files = _frame_files(path)
    first = _read_file(files[0])
    require_room((len(files), *first.shape[1:]), first.itemsize, path)
    # Filling one array spares a second copy of the scan.
    stack = np.empty((len(files), *first.shape[1:]), first.dtype)
    longer = {}
    for number, file in enumerate(files):
        frames = _read_file(file) if number else first
        if (frames.shape[1:], frames.dtype) != (first.shape[1:], first.dtype):
            raise FluostreamError(
                f"{file} is {shape_text(frames.shape[1:])} of {frames.dtype}, but {files[0].name} "
                f"is {shape_text(first.shape[1:])} of {first.dtype}. Keep one scan to a folder."
            )
        if len(frames) == 1:
            stack[number] = frames[0]
        else:
            longer[number] = frames
    if longer:
        return np.concatenate([longer.get(n, stack[n : n + 1]) for n in range(len(files))])
    return stack


def _read_file(path: Path) -> NDArray[Any]:
    from reconstruction.readers.tiff import read_tiff

    ending = path.suffix.lower()
    if ending == ".npy":
        values = read_npy(path)
    else:
        values = _read_png(path) if ending == ".png" else read_tiff(path)
    check_real(values, str(path))
    if values.ndim > 3 or not values.size:
        raise FluostreamError(f"{path} is no frame: its shape is {shape_text(values.shape)}.")
    return np.array(values, ndmin=3, copy=None)


def _read_png(path: Path) -> NDArray[Any]:
    from imagecodecs import png_decode

    from reconstruction.readers.tiff import grey

    with parsing(path, "a PNG picture"), path.open("rb") as file:
        columns, rows = np.frombuffer(file.read(24), ">u4", 2, offset=16)
        require_room((rows, columns), 8, path)
        pixels: NDArray[Any] = png_decode(path.read_bytes())
    return pixels if pixels.ndim == 2 else grey(pixels, path)


def _frame_files(folder: Path) -> list[Path]:
    """The frames of a folder in natural order, without the files that lie beside them."""
    try:
        entries = [entry for entry in folder.iterdir() if not entry.name.startswith((".", "~$"))]
    except OSError as error:
        raise FluostreamError(f"Cannot read the folder {folder}: {error.strerror}.") from None
    for endings in (TIFF_ENDINGS, (".npy",), (".png",)):
        if files := [entry for entry in entries if entry.suffix.lower() in endings]:
            return _without_strays(sorted(files, key=_natural_order))
    # Micro-Manager puts its frames one folder down.
    inner = [entry for entry in entries if entry.is_dir() and not entry.is_symlink()]
    if len(inner) == 1:
        return _frame_files(inner[0])
    raise FluostreamError(
        f"{folder} is a folder without frames (.tif, .png or .npy). Name a file, or the folder "
        "that holds one scan's frames."
    )


def _natural_order(path: Path) -> list[Any]:
    """A key by which frame2 comes before frame10."""
    parts = re.split(r"(\d+)", path.stem.lower().removesuffix(".ome"))
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def _series(files: list[Path]) -> list[list[Path]]:
    """The files whose names differ by numbers alone, longest series first."""
    groups = defaultdict(list)
    for file in files:
        groups[re.sub(r"[-_ .(]*\d+\)?", "", file.stem.lower())].append(file)
    return sorted(groups.values(), key=len, reverse=True)


def _without_strays(files: list[Path]) -> list[Path]:
    """A dark frame or a photograph must not stand in for a frame that is missing."""
    longest, *others = _series(files)
    strays = len(files) - len(longest)
    single = strays == len(others) and strays < len(longest)
    return longest if single or 4 * strays <= len(longest) else files


def _listing(files: list[Path]) -> str:
    spans = [f"{series[0].name} to {series[-1].name}" for series in _series(files)[:3]]
    return printable("; ".join(spans))
