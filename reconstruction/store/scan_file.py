"""Recorded scans: our HDF5 scan file, and the stacks, matrices and tables that labs have."""

import json
import warnings
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from reconstruction.core.errors import FluostreamError
from reconstruction.core.limits import MAX_NESTING
from reconstruction.core.shapes import Shape
from reconstruction.core.signature import Signature
from reconstruction.model.compression import Compression
from reconstruction.model.result import Result, ScanInfo
from reconstruction.readers.containers import read_variables
from reconstruction.readers.expected import Expected, FrameOptions
from reconstruction.readers.guards import require_file
from reconstruction.readers.hdf5_files import (
    from_matlab,
    hdf5_variables,
    may_be_column_major,
)
from reconstruction.readers.links import Pairs
from reconstruction.readers.readings import Scan, table_scan, variables_scan, workbook_scan
from reconstruction.readers.stacks import TIFF_ENDINGS, holds_frames, read_stack, write_stack
from reconstruction.readers.text import read_table
from reconstruction.readers.workbook import WORKBOOK_ENDINGS
from reconstruction.store.hdf5 import Reader, read_file, write_file
from reconstruction.store.recording import is_recording, read_recording

if TYPE_CHECKING:
    from reconstruction.online.solver import Solver

_TEXT_ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".paa")


def save_scan(scan: Scan, path: Path, frame: Shape | None = None) -> None:
    """A TIFF has frames of `frame` alone, and its excitation beside it in NAME-excitation.tif."""
    if path.suffix.lower() in TIFF_ENDINGS:
        frame = frame or (1, len(scan.readings))
        write_stack(path, scan.readings, frame)
        if scan.excitation is not None:
            write_stack(path.with_stem(f"{path.stem}-excitation"), scan.excitation, frame)
        return
    attributes = {"label": scan.label, "metadata": json.dumps(scan.metadata)}
    attributes |= asdict(scan.signature) if scan.signature else {}
    write_file(path, "scan", attributes, {"readings": scan.readings, "excitation": scan.excitation})


def read_scan(path: str | PathLike[str], shape: Shape, frame: Shape | None = None) -> Scan:
    """Read a scan in any format as detectors × sources of `shape`.

    `frame` is a camera's (rows, columns). With it, frames that are turned or of another size
    are refused.
    """
    return _read(Path(path), Expected((shape[0], shape[1]), frame and (frame[0], frame[1])))


def solve_scan(solver: "Solver", scan: Scan, about: ScanInfo | None = None) -> Result:
    """The image of a scan. Its own start and metadata take the place of those in `about`."""
    about = about or ScanInfo(label=scan.label)
    about = replace(about, started=scan.started or about.started, metadata=scan.metadata)
    return solver.solve(scan.readings, scan.excitation, scan=about)


def read_scan_for(
    model: Compression, path: Path, excitation: Path | None, options: FrameOptions | None = None
) -> Scan:
    """A scan that suits the model, with its excitation readings perhaps from a second file."""
    expected = _expected(model)
    scan = _read(path, expected)
    if scan.signature and (differences := scan.signature.differences(model.signature)):
        # No error: data from another mesh or other optics are how a model is put to the test.
        warnings.warn(
            f"{path} was recorded with another configuration: {'; '.join(differences)}.",
            stacklevel=2,
        )
    if excitation is None:
        return scan
    if not model.born:
        raise FluostreamError(
            f"This model has no use for {excitation}: the Born ratio needs point optodes and "
            "[readings] born = true."
        )
    return replace(scan, excitation=read_excitation_for(model, excitation))


def read_excitation_scan(
    model: Compression, path: Path, options: FrameOptions | None = None
) -> Scan:
    """A file's excitation readings, or its only ones, as `readings` with their `exposure_ms`."""
    return Scan(read_excitation_for(model, path))


def read_excitation_for(model: Compression, path: Path) -> NDArray[Any]:
    """A file's excitation readings, or its only readings."""
    light = _read(path, replace(_expected(model), excitation=True))
    return light.readings if light.excitation is None else light.excitation


def _expected(model: Compression) -> Expected:
    shape = model.signature.detectors, model.signature.sources
    frame = model.frame_shape
    if (order := model.link_order) is not None:
        return Expected(shape, frame, Pairs(order[:, 0], order[:, 1], order[:, 2] != 0), True)
    if model.links is None or frame is not None:
        return Expected(shape, frame)
    return Expected(shape, frame, Pairs.of_mask(model.links[np.arange(shape[1])].T))


def _read(path: Path, expected: Expected) -> Scan:
    if not path.is_dir():
        require_file(path)
    ending = path.suffix.lower()
    if is_recording(path):
        scan = read_recording(path, expected.shape, expected.frame)
    elif holds_frames(path):
        label = path.resolve().name if path.is_dir() else path.stem.removesuffix(".ome")
        scan = Scan(read_stack(path, expected.shape, expected.frame), label=label)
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
    if not any(np.isfinite(column).any() for column in scan.readings.T):
        raise FluostreamError(f"{path} holds no usable reading.")
    return scan


def _read_hdf5(path: Path, expected: Expected) -> Scan:
    if not h5py.is_hdf5(path):
        raise FluostreamError(f"{path} is not an HDF5 file, so it is no scan.")
    with read_file(path) as file:
        foreign = file.foreign
    with read_file(path, *() if foreign else ("scan",)) as file:
        label, metadata = _text(file, "label"), _metadata(file)
        signed = not foreign and file.get("optodes")
        signature = Signature(**file.values(Signature)) if signed else None
        if not foreign:
            file.dataset("readings")
    scan = _read_datasets(path, expected, foreign)
    label = path.stem if label is None else label
    return replace(scan, label=label, metadata=metadata, signature=signature)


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
