"""Find the frames in a file or a folder, without reading their pixels."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.errors import FluostreamError
from reconstruction.core.shapes import check_real, shape_text
from reconstruction.readers import frame_files as names
from reconstruction.readers.frame import Frame, frames_in_memory
from reconstruction.readers.guards import parsing, require_room
from reconstruction.readers.numpy_files import read_npy


def open_frames(path: Path) -> list[Frame]:
    """The frames of one file, or of the files of a folder, as they are stored."""
    if not path.is_dir():
        return _open_file(path)
    if files := names.frame_files(path):
        return _open_files(files)
    raise FluostreamError(
        f"{path} is a folder without frames (.tif, .png or .npy). Name a file, or the folder "
        "that holds one scan's frames."
    )


def open_recording(path: Path, sources: int) -> list[Frame]:
    """Like `open_frames`, but a file that holds part of a scan may name those with the rest."""
    frames = open_frames(path)
    parts = [path] if len(frames) == sources else files_of(path)
    return _open_files(parts) if len(parts) > 1 else frames


def files_of(path: Path) -> list[Path]:
    """`path`, or all the parts of the OME-TIFF recording that it belongs to."""
    from reconstruction.readers.tiff import recording_files

    if not path.is_file() or path.suffix.lower() not in names.TIFF_ENDINGS:
        return [path]
    return names.in_natural_order([part for part in recording_files(path) if part.is_file()])


def whole_frames(path: Path) -> list[Frame]:
    """The frames of sources 0, 1, ... of a scan that is still being saved.

    There are none if only the whole scan can tell what they are: with a stage that moves, signed
    names or counts, or several channels.
    """
    frames: list[Frame] = []
    with suppress(FluostreamError, OSError):
        for file in names.counted_so_far(names.frame_files(path)) if path.is_dir() else [path]:
            state = file.stat()
            frames += _open_unchanged(file, state.st_size, state.st_mtime_ns)
    kinds = {(frame.channel, frame.position, frame.shape, frame.dtype) for frame in frames}
    return frames if len(kinds) == 1 < len(frames) and frames[0].dtype != "i2" else []


@lru_cache(maxsize=4096)
def _open_unchanged(file: Path, size: int, changed: int) -> list[Frame]:
    return _open_file(file)


def _open_files(files: list[Path]) -> list[Frame]:
    from reconstruction.readers.frame_metadata import side_file_notes

    series, positions = names.series_names(files), names.named_positions(files)
    beside = cache(side_file_notes)
    frames = []
    for file in files:
        notes: dict[str, Any] = {"series": series[file]} if len(files) > 1 else {}
        if numbered := re.match(r"img_channel(\d+)_position", file.name):
            notes["channel"] = str(int(numbered[1]) + 1)
        notes |= beside(file.parent).get(file.name, {})
        for frame in _open_file(file):
            position = frame.position or positions.get(file)
            frames.append(replace(replace(frame, position=position), **notes))
    return frames


def _open_file(path: Path) -> list[Frame]:
    from reconstruction.readers.tiff import tiff_frames

    if path.suffix.lower() in (".npy", ".png"):
        frames = frames_in_memory(path, _read_array(path))
        if len(frames) == 1:
            frames = [replace(frames[0], read=lambda: _read_array(path)[0])]
    else:
        frames = tiff_frames(path)
    if not frames or 0 in frames[0].shape:
        raise FluostreamError(f"{path} is no frame: it has no pixels.")
    check_real(np.empty(0, frames[0].dtype), str(path))
    return frames


def _read_array(path: Path) -> NDArray[Any]:
    values = read_npy(path) if path.suffix.lower() == ".npy" else _read_png(path)
    if values.ndim > 3:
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
