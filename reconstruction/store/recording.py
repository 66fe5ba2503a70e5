"""A scanner's recording, read as a scan."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.errors import FluostreamError
from reconstruction.core.shapes import Shape, check_frame
from reconstruction.core.signature import Signature
from reconstruction.model.cleaning import as_float
from reconstruction.readers.readings import Scan
from reconstruction.store.frames import Frame
from reconstruction.store.recording_file import ENDING, MAGIC, read_heading, stored_frames


def recordings_in(folder: Path) -> list[Path]:
    """Oldest first, since a name begins with the time."""
    return sorted(path for path in folder.glob(f"*{ENDING}") if not path.name.startswith("."))


def is_recording(path: Path) -> bool:
    """Whether this is a recording, or a folder that holds some."""
    if path.is_dir():
        return bool(recordings_in(path))
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return path.suffix.lower() == ENDING or file.read(len(MAGIC)) == MAGIC


def read_recording(path: Path, shape: Shape, frame: Shape | None = None) -> Scan:
    """The scan, detectors × sources. `frame` is the camera's (rows, columns), if there is one."""
    if path.is_dir():
        path = _the_only_recording(path)
    detectors, sources = shape
    with path.open("rb") as file:
        heading = read_heading(file, path)
        if differences := Signature(sources, detectors).differences(heading.signature):
            raise FluostreamError(
                f"{path} is from another scanner: the model has {' and '.join(differences)}."
            )
        if heading.frame_shape:
            check_frame(heading.frame_shape, detectors, frame, str(path))
        found = list(stored_frames(file, heading))
    frames = [stored.frame for stored in found if stored]
    if not frames:
        raise FluostreamError(f"{path} holds no whole frame.")
    if len(frames) < min(len(found), sources):
        warnings.warn(
            f"{path} is cut short or damaged. Its {len(frames)} intact frames are used, and the "
            f"other {sources - len(frames)} sources count as missing.",
            stacklevel=2,
        )
    form = frames[0].form
    for other in frames:
        if difference := other.form.difference(form):
            raise FluostreamError(f"Only some frames of {path} carry {difference}.")
    channels = _channels(frames, sources)
    exposures = np.full((2, sources), np.nan)
    exposures[:, [each.source for each in frames]] = np.transpose(
        [each.exposures for each in frames]
    )
    return Scan(
        channels[0].T,
        channels[1].T if form.channels == 2 else None,
        heading.label or path.stem,
        heading.metadata,
        heading.signature,
        exposure_ms=exposures[0] if form.exposure else None,
        excitation_exposure_ms=exposures[1] if form.excitation_exposure else None,
        started=heading.started,
    )


def _the_only_recording(folder: Path) -> Path:
    paths = recordings_in(folder)
    if len(paths) != 1:
        example = f", such as {paths[-1]}" if paths else ""
        raise FluostreamError(f"{folder} holds {len(paths)} recorded scans. Name one{example}.")
    return paths[0]


def _channels(frames: list[Frame], sources: int) -> NDArray[Any]:
    """Channels × sources × detectors, as they were sent if all are there and of one type."""
    types = {frame.values.dtype for frame in frames}
    shape = frames[0].channels, sources, frames[0].detectors
    as_sent = len(types) == 1 and len(frames) == sources
    if as_sent:
        values = np.empty(shape, types.pop())
    else:
        values = np.full(shape, np.nan, np.result_type(np.float32, *types))
    for frame in frames:
        rows = frame.values.reshape(frame.channels, -1)
        if as_sent:
            values[:, frame.source] = rows
        else:
            as_float(rows, values[:, frame.source])
    return values
