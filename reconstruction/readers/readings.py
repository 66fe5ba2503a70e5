"""Readings in other programs' formats."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.core.signature import Signature
from reconstruction.readers.tables import read_pairs
from reconstruction.readers.text import Table


@dataclass(frozen=True)
class Scan:
    """Detectors × sources, with NaN for a missing reading. `signature` is the scanner's."""

    readings: NDArray[Any]
    excitation: NDArray[Any] | None = None
    label: str = ""
    metadata: dict[str, Any] = field(default_factory=dict)
    signature: Signature | None = None


def read_matlab(path: Path, shape: tuple[int, int]) -> Scan:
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


def read_paa(table: Table, shape: tuple[int, int]) -> Scan:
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


def read_matrix(table: Table, shape: tuple[int, int]) -> Floats:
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
