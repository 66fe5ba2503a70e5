"""Recorded scans: our HDF5 scan file, and the matrices that labs have."""

import json
import warnings
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from reconstruction.core.errors import FluostreamError
from reconstruction.core.shapes import Shape, checked_matrix, source_axis, stack_as_matrix
from reconstruction.core.signature import Signature
from reconstruction.model.compression import Compression
from reconstruction.readers.readings import Scan, read_matlab, read_matrix, read_paa
from reconstruction.readers.stacks import holds_frames, read_stack
from reconstruction.readers.tables import read_npy
from reconstruction.readers.text import read_table, require_file
from reconstruction.store.hdf5 import read_file, write_file


def save_scan(scan: Scan, path: Path) -> None:
    attributes = {"label": scan.label, "metadata": json.dumps(scan.metadata)}
    attributes |= asdict(scan.signature) if scan.signature else {}
    write_file(path, "scan", attributes, {"readings": scan.readings, "excitation": scan.excitation})


def read_scan(path: str | PathLike[str], shape: Shape, frame: Shape | None = None) -> Scan:
    """Read .npy, .csv, .mat, .paa or a scan file that must be detectors × sources of `shape`."""
    path = Path(path)
    if not path.is_dir():
        require_file(path)
    ending = path.suffix.lower()
    if holds_frames(path):
        scan = Scan(read_stack(path, shape, frame), label=path.stem)
    elif ending == ".npy":
        scan = Scan(read_npy(path), label=path.stem)
    elif ending == ".mat":
        scan = read_matlab(path, shape)
    elif ending == ".paa":
        scan = read_paa(read_table(path).filled(), shape)
    elif ending in (".csv", ".tsv", ".txt", ".dat"):
        scan = Scan(read_matrix(read_table(path), shape), label=path.stem)
    elif ending in (".h5", ".hdf5") or h5py.is_hdf5(path):
        scan = _read_hdf5(path, shape)
    else:
        raise FluostreamError(
            f"{path} is in no known format. Give .npy, .csv, .mat, .paa or a scan file (.h5)."
        )

    def arranged(values: NDArray[Any], name: str) -> NDArray[Any]:
        if values.ndim == 3:
            axis = source_axis(values.shape, shape, frame, name, matlab=ending == ".mat")
            values = stack_as_matrix(np.moveaxis(values, axis, 0))
        return checked_matrix(values, shape, name)

    scan = replace(scan, readings=arranged(scan.readings, str(path)))
    if scan.excitation is not None:
        scan = replace(scan, excitation=arranged(scan.excitation, f"{path}, excitation"))
    if scan.readings.dtype.kind == "f" and not np.isfinite(scan.readings).any():
        raise FluostreamError(f"{path} holds no usable reading.")
    return scan


def read_scan_for(model: Compression, path: Path, excitation: Path | None) -> Scan:
    """A scan that suits the model, with its excitation readings perhaps from a second file."""
    shape = model.signature.detectors, model.signature.sources
    frame = getattr(model, "frame_shape", None)
    scan = read_scan(path, shape, frame)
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
    light = read_scan(excitation, shape, frame)
    return replace(
        scan, excitation=light.readings if light.excitation is None else light.excitation
    )


def _read_hdf5(path: Path, shape: tuple[int, int]) -> Scan:
    with read_file(path, "scan") as file:
        return Scan(
            file.array("readings"),
            file.optional("excitation"),
            str(file.get("label", path.stem)),
            dict(json.loads(file.get("metadata", "{}"))),
            Signature(**file.values(Signature)) if file.get("optodes") else None,
        )
