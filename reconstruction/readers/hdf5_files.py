"""The arrays of another program's HDF5 file, which may be a MATLAB file of version 7.3."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from reconstruction.core.errors import FluostreamError
from reconstruction.core.limits import MAX_NESTING
from reconstruction.readers.guards import nesting_error, parsing, require_room
from reconstruction.readers.variables import Variable

POINTS_ELSEWHERE = "points elsewhere. Store it in the file itself"
_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")
_parsing = partial(
    parsing, kind="HDF5", remedy="It is damaged or incomplete. Restore it or make it again."
)


def open_hdf5(path: Path) -> Any:
    """Open a file to read. Without a lock, which network drives may refuse, if that can be."""
    # HDF5 lets a process open a file twice only if it asks for the same locking both times.
    for locking in (False, None, True):
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            if "already open for write" in str(error):
                raise FluostreamError(
                    f"{path} is open for writing in another program, or was never closed. Close "
                    "it there, or clear the mark with h5clear -s."
                ) from None
            if isinstance(error, PermissionError):
                raise FluostreamError(f"{path} may not be read. Check its permissions.") from None
            if "locking" not in str(error):
                raise
    return h5py.File(path, "r", locking="best-effort")


def hdf5_variables(path: Path, matlab: bool) -> list[Variable]:
    """With `matlab`, or where a dataset has MATLAB's marks, the order of the axes is reversed."""
    with _parsing(path), open_hdf5(path) as file:
        return list(_walk(path, file, (), matlab, {file["/"].id}))


def from_matlab(path: Path) -> bool:
    """Whether MATLAB's `save` wrote the file, whatever its ending."""
    with _parsing(path), open_hdf5(path) as file, path.open("rb") as raw:
        inside = (name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink))
        return raw.read(6) == b"MATLAB" or any("MATLAB_class" in file[n].attrs for n in inside)


def may_be_column_major(variable: Variable) -> bool:
    """h5py stores no time with a dataset. MATLAB's h5write, Fortran and Julia do."""
    with _parsing(variable.path), open_hdf5(variable.path) as file:
        return bool(h5py.h5o.get_info(file["/".join(variable.parts)].id).ctime)


def _walk(
    path: Path, group: Any, parts: tuple[str, ...], matlab: bool, seen: set[Any]
) -> Iterator[Variable]:
    if len(parts) > MAX_NESTING:
        raise nesting_error(path)
    for name in group:
        inner = (*parts, str(name))
        if inner[-1].startswith("#"):
            continue
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            yield Variable(path, inner, problem=POINTS_ELSEWHERE)
            continue
        node = group[name]
        if isinstance(node, h5py.Dataset):
            yield _dataset(path, node, inner, matlab)
        elif "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), len(_member(node, "jc")) - 1
            yield Variable(path, inner, shape, partial(_read_sparse, path, node.name, shape))
        elif isinstance(node, h5py.Group) and node.id not in seen:
            seen.add(node.id)
            yield from _walk(path, node, inner, matlab, seen)


def _dataset(path: Path, node: Any, parts: tuple[str, ...], matlab: bool) -> Variable:
    if node.external or node.is_virtual:
        return Variable(path, parts, problem=POINTS_ELSEWHERE)
    if matlab and "MATLAB_empty" in node.attrs:
        return Variable(path, parts, (0, 0), partial(np.empty, (0, 0)))
    if node.dtype.kind not in "fiub" or node.shape is None:
        return Variable(path, parts)
    kind = node.attrs.get("MATLAB_class", "double") if matlab else "double"
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if not kind.startswith(_NUMERIC_CLASSES):
        return Variable(path, parts)
    shape = node.shape[::-1] if matlab else node.shape
    load = partial(_read, path, node.name, matlab)
    return Variable(path, parts, shape, load, itemsize=node.dtype.itemsize)


def _read(path: Path, name: str, matlab: bool) -> NDArray[Any]:
    with _parsing(path), open_hdf5(path) as file:
        values = np.asarray(file[name][()])
    return values.T if matlab else values


def _read_sparse(path: Path, name: str, shape: tuple[int, int]) -> NDArray[Any]:
    with _parsing(path), open_hdf5(path) as file:
        group, values = file[name], np.zeros(shape)
        # A matrix of zeros has the columns' starts alone.
        if "data" in group:
            data, rows, starts = (_member(group, key)[()] for key in ("data", "ir", "jc"))
            if starts[-1] > len(rows) or (starts[1:] < starts[:-1]).any():
                raise ValueError("a sparse matrix has faulty columns")
            columns = np.repeat(np.arange(shape[1]), np.diff(starts.astype(int)))
            values[rows[: len(columns)], columns] = data[: len(columns)]
        return values


def _member(group: Any, key: str) -> Any:
    inside = isinstance(group.get(key, getlink=True), h5py.HardLink)
    if not inside or group[key].external or group[key].is_virtual:
        raise ValueError("a sparse matrix lacks a part")
    require_room(group[key].shape, 8, group.file.filename)
    return group[key]
