"""A camera's frames: a TIFF stack, a folder of frames, and dark frames."""

import io
import warnings
from contextlib import suppress
from dataclasses import replace
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats
from reconstruction.core.atomic import write_atomically
from reconstruction.core.errors import FluostreamError
from reconstruction.core.positions import match_positions
from reconstruction.core.shapes import Shape, check_frame, shape_text, source_axis
from reconstruction.core.stack import Readings, Stack
from reconstruction.readers import frame_files as names
from reconstruction.readers.channels import choose_channels, described, split_channels
from reconstruction.readers.expected import Expected
from reconstruction.readers.frame import Frame, frames_in_memory
from reconstruction.readers.guards import require_room
from reconstruction.readers.open_frames import open_frames, open_recording
from reconstruction.readers.readings import Scan
from reconstruction.readers.signed import unsigned_counts
from reconstruction.readers.tables import checked_values, read_numbers

TIFF_ENDINGS = names.TIFF_ENDINGS
PICTURE_ENDINGS = (*TIFF_ENDINGS, ".png")
# In the stage's unit, which is µm or mm. Positions that span no more are all one.
_TREMBLING = 1.0


def holds_frames(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() in PICTURE_ENDINGS


def stack_scan(path: Path, expected: Expected) -> Scan:
    """The scan in a file or folder with a frame for each source, of one channel or several."""
    label = path.resolve().name if path.is_dir() else path.stem.removesuffix(".ome")
    (pixels, sources), camera = expected.shape, expected.frame
    frames = open_recording(path, sources)
    shape = len(frames), *frames[0].shape
    # A single page may be the matrix itself, and rows × columns × sources has a page for each row.
    if shape == (*(camera or (1, pixels)), sources) and not (camera and len(frames) == sources):
        return Scan(read_frames(path).reshape(expected.shape), label=label)

    channels = split_channels(frames, expected)
    chosen = [channels[name] for name in choose_channels(channels, expected, path)]
    for channel in chosen:
        _check_alike(channel)
        check_frame(channel[0].shape, pixels, camera, str(path))
        if len(channel) != sources:
            found = described(channels) if len(channels) > 1 else f"{len(channel)} frames"
            raise _count_error(path, found, frames, sources)
    emission, *others = (_by_source(channel, expected, path) for channel in chosen)
    scan = Scan(_stack(emission), label=label, exposure_ms=_exposures(emission))
    for light in others:
        scan = replace(scan, excitation=_stack(light), excitation_exposure_ms=_exposures(light))
    return scan


def _count_error(path: Path, found: str, frames: list[Frame], sources: int) -> FluostreamError:
    files = list(dict.fromkeys(frame.file for frame in frames))
    listing = f" ({names.listing(files)})" if path.is_dir() or len(files) > 1 else ""
    remedy = "Give one frame for each source."
    if "channels" in found:
        remedy = "Each channel needs a frame for each source."
    elif len(frames) % sources == 0:
        remedy = "Does it hold several scans, or undeclared channels? Save each by itself."
    elif len(frames) < sources and not path.is_dir():
        remedy += " If the recording goes on in other files, name their folder."
    return FluostreamError(
        f"{path} has {found}{listing}, but the model has {sources} sources. {remedy}"
    )


def _by_source(frames: list[Frame], expected: Expected, path: Path) -> list[Frame]:
    """In the order of the stage's positions, if those are laid out like the sources."""
    if len({frame.position for frame in frames}) < 2 or any(not f.position for f in frames):
        return frames
    stage = np.array([frame.position for frame in frames])
    sources = _sources_at(stage, expected.beams)
    if sources is None and expected.beams is not None and np.ptp(stage, axis=0).max() > _TREMBLING:
        warnings.warn(
            f"The stage's positions in {path} are not laid out like the sources, so its frames are "
            "taken in the order in which they are stored. Check [sources] against the scan.",
            stacklevel=2,
        )
    if sources is None or (np.diff(sources) == 1).all():
        return frames
    turned = (stage[:, ::step] * (x, y) for step, x, y in product((1, -1), repeat=3))
    if any(np.array_equal(_sources_at(t, expected.beams), np.sort(sources)) for t in turned):
        # The frames may be in order already, on a stage whose axes are reversed or exchanged.
        if expected.beams is None:
            return frames
        warnings.warn(
            f"The frames of {path} are put in order by the stage's positions. If the stage's axes "
            "are not the scanner's, say so in [readings] stage_axes.",
            stacklevel=2,
        )
    return [frames[number] for number in np.argsort(sources)]


def _sources_at(stage: Floats, beams: Floats | None) -> Any:
    """The source of each position, or None. A beam's second visit belongs to the second view."""
    with warnings.catch_warnings(action="ignore"), suppress(FluostreamError):
        numbers = match_positions(stage, beams)
        visits = np.bincount(numbers)
        views = np.argsort(np.argsort(numbers, kind="stable")) % visits[0]
        # Without the beams, a grid that is visited twice may as well be a stage that trembles.
        if (visits == (1 if beams is None else visits[0])).all():
            return views * len(visits) + numbers
    return None


def _exposures(frames: list[Frame]) -> Floats | None:
    """NaN for a frame that has none, unless all the others have the same."""
    known = {frame.exposure_ms for frame in frames} - {None}
    if len(known) < 2:
        return np.full(len(frames), known.pop(), float) if known else None
    return np.array([frame.exposure_ms for frame in frames], float)


def _stack(frames: list[Frame]) -> Readings:
    rows, columns = frames[0].shape
    return Stack((rows * columns, len(frames)), frames[0].dtype, lambda n: frames[n].read())


def write_stack(
    path: str | PathLike[str], readings: Readings, frame: Shape, software: str | None = None
) -> None:
    """Write detectors × sources as a TIFF with a page of `frame` (rows, columns) for each."""
    import tifffile

    readings = np.asarray(readings)
    if readings.ndim != 2 or len(readings) != frame[0] * frame[1]:
        raise FluostreamError(
            f"Readings of {shape_text(readings.shape)} are no frames of {shape_text(frame)}."
        )
    content = io.BytesIO()
    pages = readings.T.reshape(-1, *frame)
    tifffile.imwrite(content, pages, photometric="minisblack", software=software)
    write_atomically(Path(path), content.getbuffer())


def read_dark(path: Path, pixels: int, frame: Shape | None = None) -> Floats:
    """One offset for each raw pixel: from a list, a dark frame, or the mean of several."""
    if holds_frames(path):
        frames = open_frames(path)
    else:
        values = read_numbers(path, ("dark",), {pixels})
        if (
            values.ndim < 2
            or values.size in values.shape
            or values.size % pixels
            or not values.size
        ):
            return checked_values(values, {pixels: "detector"}, path)
        frames = frames_in_memory(path, _dark_stack(values, pixels, frame, path))
    _check_alike(frames)
    check_frame(frames[0].shape, pixels, frame, str(path))
    stack = unsigned_counts(_stack(frames), path)
    dark = sum(stack[:, number].astype(float) for number in range(len(frames))) / len(frames)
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
    frames = open_frames(path)
    _check_alike(frames)
    require_room((len(frames), *frames[0].shape), frames[0].dtype.itemsize, path)
    return _stack(frames)[:, :].T.reshape(-1, *frames[0].shape)


def _check_alike(frames: list[Frame]) -> None:
    first = frames[0]
    for frame in frames:
        if (frame.shape, frame.dtype) != (first.shape, first.dtype):
            raise FluostreamError(
                f"{frame.file} is {shape_text(frame.shape)} of {frame.dtype}, but "
                f"{first.file.name} is {shape_text(first.shape)} of {first.dtype}. Keep one scan "
                "to a folder."
            )
