"""Recorded scans: our HDF5 scan file, and the matrices that labs have."""

import json
import warnings
from dataclasses import asdict, dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from reconstruction.arrays import Floats
from reconstruction.errors import FluostreamError
from reconstruction.files.hdf5 import read_file, write_file
from reconstruction.files.tables import read_npy, read_pairs
from reconstruction.files.text import Table, read_table, require_file
from reconstruction.model import check_shape, checked_matrix
from reconstruction.online.compression import Compression
from reconstruction.signature import Signature


@dataclass(frozen=True)
class Scan:
    """Detectors × sources, with NaN for a missing reading. `signature` is the scanner's."""

    readings: NDArray[Any]
    excitation: NDArray[Any] | None = None
    label: str = ""
    metadata: dict[str, Any] = field(default_factory=dict)
    signature: Signature | None = None


def save_scan(scan: Scan, path: Path) -> None:
    attributes = {"label": scan.label, "metadata": json.dumps(scan.metadata)}
    attributes |= asdict(scan.signature) if scan.signature else {}
    write_file(path, "scan", attributes, {"readings": scan.readings, "excitation": scan.excitation})


def read_scan(path: str | PathLike[str], shape: tuple[int, int]) -> Scan:
    """Read .npy, .csv, .mat, .paa or a scan file that must be detectors × sources of `shape`."""
    path = Path(path)
    require_file(path)
    ending = path.suffix.lower()
    if ending == ".npy":
        scan = Scan(read_npy(path), label=path.stem)
    elif ending == ".mat":
        scan = _read_matlab(path, shape)
    elif ending == ".paa":
        scan = _read_paa(read_table(path).filled(), shape)
    elif ending in (".csv", ".tsv", ".txt", ".dat"):
        scan = Scan(_read_matrix(read_table(path), shape), label=path.stem)
    elif ending in (".h5", ".hdf5") or h5py.is_hdf5(path):
        scan = _read_hdf5(path, shape)
    else:
        raise FluostreamError(
            f"{path} is in no known format. Give .npy, .csv, .mat, .paa or a scan file (.h5)."
        )
    checked_matrix(scan.readings, shape, str(path))
    if scan.excitation is not None:
        checked_matrix(scan.excitation, shape, f"{path}, excitation")
    if not np.isfinite(scan.readings).any():
        raise FluostreamError(f"{path} holds no usable reading.")
    return scan


def read_scan_for(model: Compression, path: Path, excitation: Path | None) -> Scan:
    """A scan that suits the model, with its excitation readings perhaps from a second file."""
    shape = model.signature.detectors, model.signature.sources
    scan = read_scan(path, shape)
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
    light = read_scan(excitation, shape)
    return replace(
        scan, excitation=light.readings if light.excitation is None else light.excitation
    )


def _read_hdf5(path: Path, shape: tuple[int, int]) -> Scan:
    with read_file(path, "scan") as file:
        check_shape(file.dataset("readings").shape, shape, str(path))
        return Scan(
            file.array("readings"),
            file.optional("excitation"),
            str(file.get("label", path.stem)),
            dict(json.loads(file.get("metadata", "{}"))),
            Signature(**file.values(Signature)) if file.get("optodes") else None,
        )


def _read_matlab(path: Path, shape: tuple[int, int]) -> Scan:
    from scipy.io import loadmat

    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                # MATLAB stores columns first.
                variables = {
                    name: file[name][()].T
                    for name in file
                    if isinstance(file.get(name, getlink=True), h5py.HardLink)
                    and isinstance(file[name], h5py.Dataset)
                    and not (file[name].external or file[name].is_virtual)
                    and file[name].size <= 4 * shape[0] * shape[1]
                }
        else:
            variables = loadmat(path)
    except Exception as error:
        raise FluostreamError(f"{path} cannot be read as a MATLAB file ({error}).") from None
    found = {k.lower(): v for k, v in variables.items() if isinstance(v, np.ndarray)}
    excitation = found.pop("excitation", None)
    names = (
        [name for name in ("readings", "emission") if name in found][:1]
        or [name for name, value in found.items() if value.shape == shape]
        or [name for name, value in found.items() if value.size > 1]
    )
    if len(names) != 1:
        raise FluostreamError(
            f"{path} has the variables {', '.join(found) or '(none)'}. Name the {shape[0]} × "
            f"{shape[1]} matrix of readings 'readings'."
        )
    return Scan(found[names[0]], excitation, path.stem)


def _read_paa(table: Table, shape: tuple[int, int]) -> Scan:
    emission, excitation = table.column("flamplitude"), table.column("xamplitude")
    if emission is None:
        raise FluostreamError(f"{table.path} has no column headed flamplitude.")
    detectors, sources, active = read_pairs(table, shape)

    def matrix(column: int) -> Floats:
        values = np.full(shape, np.nan)
        values[detectors[active], sources[active]] = table.numbers([column], gaps=True)[active, 0]
        return values

    light = None if excitation is None else matrix(excitation)
    # NIRFAST fills the columns that were not measured with zeros.
    measured = light is not None and (light > 0).any()
    return Scan(matrix(emission), light if measured else None, table.path.stem)


def _read_matrix(table: Table, shape: tuple[int, int]) -> Floats:
    """A grid of numbers. Rows of empty cells are dead detectors if the shape needs them."""
    table = table.without_labels()
    numbered = table.width == shape[1] + 1
    columns = range(max(table.width, min(shape[1], max(map(len, table.rows)))))
    for number, row in enumerate(table.rows):
        if any(row) and len(row) < min(table.width, shape[1]):
            raise table.error(
                number, f"this row has {len(row)} cells and others have {table.width}."
            )
    values = table.numbers(columns, gaps=True)
    filled = np.flatnonzero([any(row) for row in table.rows])
    if len(values) != shape[0]:
        inner = values[filled[0] : filled[-1] + 1]
        values = inner if len(inner) == shape[0] else values[filled]
    # Data frames number their rows and columns unless told not to.
    fits = values.shape[1] == shape[1] + numbered
    if fits and len(values) == shape[0] + 1 and _counts(values[0, int(numbered) :]):
        values = values[1:]
    return values[:, 1:] if numbered and _counts(values[:, 0]) else values


def _counts(values: Floats) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())
