"""Recorded scans: our HDF5 scan file, and the stacks, matrices and tables that labs have."""

import json
import warnings
from collections.abc import Container, Iterator
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from reconstruction.core.atomic import mark
from reconstruction.core.errors import FluostreamError
from reconstruction.core.limits import MAX_NESTING
from reconstruction.core.shapes import Shape, fits_frame
from reconstruction.core.signature import Signature
from reconstruction.core.stack import Stack
from reconstruction.model.compression import Compression
from reconstruction.model.preprocessing import Preprocessing
from reconstruction.model.result import Result, ScanInfo
from reconstruction.readers.containers import read_variables
from reconstruction.readers.expected import Expected, FrameOptions
from reconstruction.readers.exposures import (
    EXPOSURES,
    given_exposures,
    unless_in_gains,
    with_exposures,
)
from reconstruction.readers.guards import require_file, require_room
from reconstruction.readers.hdf5_files import (
    from_matlab,
    hdf5_variables,
    may_be_column_major,
)
from reconstruction.readers.links import Pairs
from reconstruction.readers.open_frames import whole_frames
from reconstruction.readers.readings import Scan, table_scan, variables_scan, workbook_scan
from reconstruction.readers.signed import unsigned_counts
from reconstruction.readers.stacks import TIFF_ENDINGS, holds_frames, stack_scan, write_stack
from reconstruction.readers.text import read_table
from reconstruction.readers.workbook import WORKBOOK_ENDINGS
from reconstruction.store.hdf5 import Reader, read_file, write_file
from reconstruction.store.recording import is_recording, read_recording
from reconstruction.store.schema import stored

if TYPE_CHECKING:
    from reconstruction.online.solver import Solver

_TEXT_ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".paa")


def save_scan(scan: Scan, path: Path, frame: Shape | None = None) -> None:
    """A TIFF has frames of `frame` alone, and its excitation beside it in NAME-excitation.tif."""
    scan = _in_memory(scan, path)
    if path.suffix.lower() in TIFF_ENDINGS:
        frame = frame or (1, scan.readings.shape[0])
        software = mark("simulated scan") if "phantom" in scan.metadata else None
        write_stack(path, scan.readings, frame, software)
        if scan.excitation is not None:
            write_stack(path.with_stem(f"{path.stem}-excitation"), scan.excitation, frame, software)
        return
    attributes: dict[str, Any] = {"label": scan.label, "metadata": json.dumps(scan.metadata)}
    attributes |= stored(scan.signature) if scan.signature else {}
    attributes |= {"started": scan.started} if scan.started else {}
    arrays = {name: getattr(scan, name) for name in ("readings", "excitation", *EXPOSURES)}
    timed = any(arrays[name] is not None for name in EXPOSURES)
    write_file(path, "scan", attributes, arrays, format_version=3 if timed else 1)


def read_scan(
    path: str | PathLike[str],
    shape: Shape,
    frame: Shape | None = None,
    *,
    channel: str | int | None = None,
    excitation_channel: str | int | None = None,
) -> Scan:
    """Read a scan in any format as detectors × sources of `shape`.

    `frame` is a camera's (rows, columns). With it, frames that are turned or of another size
    are refused. A stack's channels are chosen by name, or by number from 1.
    """
    names = [None if name is None else str(name) for name in (channel, excitation_channel)]
    expected = Expected((shape[0], shape[1]), frame and (frame[0], frame[1]))
    scan = _read(Path(path), replace(expected, options=FrameOptions(names[0], names[1])))
    return _in_memory(scan, Path(path))


def solve_scan(solver: "Solver", scan: Scan, about: ScanInfo | None = None) -> Result:
    """The image of a scan. Its own start and metadata take the place of those in `about`."""
    about = about or ScanInfo(label=scan.label)
    about = replace(about, started=scan.started or about.started, metadata=scan.metadata)
    exposures = {name: getattr(scan, name) for name in EXPOSURES}
    return solver.solve(scan.readings, scan.excitation, scan=about, **exposures)


def read_scan_for(
    model: Compression, path: Path, excitation: Path | None, options: FrameOptions | None = None
) -> Scan:
    """A scan that suits the model, with its excitation readings perhaps from a second file.

    A camera's frames stay in their files.
    """
    scan = _read(path, _expected(model.preprocessing, options))
    if scan.signature and (differences := scan.signature.differences(model.signature)):
        # No error: data from another mesh or other optics are how a model is put to the test.
        warnings.warn(
            f"{path} was recorded with another configuration: {'; '.join(differences)}.",
            stacklevel=2,
        )
    return with_excitation(model.preprocessing, scan, excitation, options)


def with_excitation(
    model: Preprocessing, scan: Scan, path: Path | None, options: FrameOptions | None
) -> Scan:
    """The scan with the excitation readings of a second file, if there is one."""
    if path is not None:
        if not model.born:
            raise FluostreamError(
                f"This model has no use for {path}: the Born ratio needs point optodes and "
                "[readings] born = true."
            )
        light = read_excitation_scan(model, path, options)
        scan = replace(scan, excitation=light.readings, excitation_exposure_ms=light.exposure_ms)
    return scan if model.exposure_ms else unless_in_gains(scan, model.emission_gain)


def read_excitation_scan(
    model: Preprocessing, path: Path, options: FrameOptions | None = None
) -> Scan:
    """A file's excitation readings, or its only ones, as `readings` with their `exposure_ms`."""
    scan = _read(path, replace(_expected(model, options), excitation=True))
    if scan.excitation is None:
        return scan
    return Scan(scan.excitation, exposure_ms=scan.excitation_exposure_ms, started=scan.started)


def holds_excitation(model: Preprocessing, path: Path, options: FrameOptions | None) -> bool:
    return _read(path, _expected(model, options)).excitation is not None


def frames_so_far(
    model: Compression, path: Path, options: FrameOptions | None, *, skip: Container[int] = ()
) -> Iterator[tuple[int, NDArray[Any], float | None]]:
    """Source, pixels and exposure of each whole frame of a scan that is still being saved."""
    expected = _expected(model.preprocessing, options)
    (pixels, sources), frames = expected.shape, whole_frames(path)
    given = given_exposures(expected.options.exposure, sources)
    if not 0 < len(frames) <= sources or not fits_frame(frames[0].shape, pixels, expected.frame):
        return
    with suppress(FluostreamError):
        for source, frame in enumerate(frames):
            if source not in skip:
                exposure = frame.exposure_ms if given is None else float(given[source])
                yield source, frame.read().ravel(), exposure


def read_broken_off(
    model: Compression, path: Path, excitation: Path | None, options: FrameOptions
) -> Scan | None:
    """A scan that lacks its last frames, to be streamed. None if its frames' sources are unsure.

    Taken singly, the frames keep the camera's type, and the missing ones are NaN.
    """
    exposures = [exposure for *_, exposure in frames_so_far(model, path, options)]
    (pixels, sources), count = model.preprocessing.shape, len(exposures)
    if not 0 < count < sources or 0 < exposures.count(None) < count or options.channel:
        return None
    warnings.warn(
        f"{path} has only {count} of {sources} frames. They are taken for the first sources, so "
        "the image is wrong if a frame was dropped between them.",
        stacklevel=2,
    )
    frames, missing = whole_frames(path), np.full(pixels, np.nan)
    scan = Scan(
        Stack(
            (pixels, sources), missing.dtype, lambda n: frames[n].read() if n < count else missing
        ),
        label=path.name,
        exposure_ms=np.array(exposures + [None] * (sources - count), float)
        if exposures[0]
        else None,
    )
    return with_excitation(model.preprocessing, scan, excitation, options)


def _in_memory(scan: Scan, path: Path) -> Scan:
    if isinstance(scan.readings, Stack):
        require_room(scan.readings.shape, scan.readings.dtype.itemsize, path)
    excitation = None if scan.excitation is None else np.asanyarray(scan.excitation)
    return replace(scan, readings=np.asanyarray(scan.readings), excitation=excitation)


def _expected(model: Preprocessing, options: FrameOptions | None) -> Expected:
    shape = model.shape
    expected = Expected(
        shape, model.frame_shape, options=options or FrameOptions(), beams=model.beams
    )
    if (order := model.link_order) is not None:
        pairs = Pairs(order[:, 0], order[:, 1], order[:, 2] != 0)
        return replace(expected, pairs=pairs, ordered=True)
    if model.links is None or expected.frame is not None:
        return expected
    return replace(expected, pairs=Pairs.of_mask(model.links[np.arange(shape[1])].T))


def _read(path: Path, expected: Expected) -> Scan:
    if not path.is_dir():
        require_file(path)
    ending = path.suffix.lower()
    if is_recording(path):
        scan = read_recording(path, expected.shape, expected.frame)
    elif holds_frames(path):
        scan = stack_scan(path, expected)
    elif ending in (".npy", ".npz", ".mat"):
        scan = variables_scan(path, read_variables(path), expected, matlab=ending == ".mat")
    elif ending in _TEXT_ENDINGS:
        scan = table_scan(read_table(path), expected)
    elif ending in WORKBOOK_ENDINGS:
        scan = workbook_scan(path, expected)
    elif ending in (".h5", ".hdf5") or h5py.is_hdf5(path):
        scan = _read_hdf5(path, expected)
    else:
        raise FluostreamError(
            f"{path} is in no known format. Give .tif, a folder of frames, .npy, .npz, .csv, "
            ".xlsx, .mat, .paa or a scan file (.h5)."
        )
    # Frame by frame, since the first nearly always settles it.
    if not any(np.isfinite(scan.readings[:, n]).any() for n in range(expected.shape[1])):
        raise FluostreamError(f"{path} holds no usable reading.")
    excitation = None if scan.excitation is None else unsigned_counts(scan.excitation, path)
    scan = replace(scan, readings=unsigned_counts(scan.readings, path), excitation=excitation)
    return with_exposures(scan, expected, path)


def _read_hdf5(path: Path, expected: Expected) -> Scan:
    if not h5py.is_hdf5(path):
        raise FluostreamError(f"{path} is not an HDF5 file, so it is no scan.")
    with read_file(path) as file:
        foreign = file.foreign
    with read_file(path, *() if foreign else ("scan",)) as file:
        label, metadata = _text(file, "label"), _metadata(file)
        signed = not foreign and file.get("optodes")
        signature = Signature(**file.values(Signature)) if signed else None
        kept: dict[str, Any] = {}
        if not foreign:
            file.dataset("readings")
            kept = {name: file.array(name) for name in EXPOSURES if name in file}
            kept["started"] = float(file.get("started") or 0) or None
    scan = _read_datasets(path, expected, foreign)
    label = path.stem if label is None else label
    return replace(scan, label=label, metadata=metadata, signature=signature, **kept)


def _read_datasets(path: Path, expected: Expected, foreign: bool) -> Scan:
    """HDF5 stores rows first. MATLAB stores columns first, and so writes the axes reversed."""
    matlab = foreign and from_matlab(path)
    variables = hdf5_variables(path, matlab)
    if foreign and not matlab:
        detectors, sources = expected.shape
        shapes = {variable.shape for variable in variables}
        if (sources, detectors) in shapes and expected.shape not in shapes:
            variables = hdf5_variables(path, matlab=True)
        elif detectors == sources > 1:
            square = [variable for variable in variables if variable.shape == expected.shape]
            if square and may_be_column_major(square[0]):
                warnings.warn(
                    f"{square[0].name} is square, and is read with a row for each detector. If "
                    "MATLAB, Fortran or Julia wrote it, it is transposed: save it as .mat, or "
                    "write its transpose.",
                    stacklevel=2,
                )
    return variables_scan(path, variables, expected, matlab=matlab)


def _text(file: Reader, attribute: str) -> str | None:
    """An attribute that another program may have given any type."""
    try:
        value = file.get(attribute)
    except (OSError, TypeError):
        if file.foreign:
            return None
        raise
    if isinstance(value, np.ndarray):
        value = value.item() if value.size == 1 else value.tolist()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return None if value is None or isinstance(value, h5py.Empty) else str(value)


def _metadata(file: Reader) -> dict[str, Any]:
    """Our own is a JSON object. Anything else is kept as text."""
    text = _text(file, "metadata")
    if not text:
        return {}
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        value = None
    return value if isinstance(value, dict) and _is_shallow(value) else {"metadata": text}


def _is_shallow(value: Any, depth: int = 0) -> bool:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return depth <= MAX_NESTING and all(_is_shallow(item, depth + 1) for item in inner)
