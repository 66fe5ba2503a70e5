"""The variables of a MATLAB file, with the fields of its structs."""

import io
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from reconstruction.readers.guards import parsing, require_room
from reconstruction.readers.hdf5_files import hdf5_variables
from reconstruction.readers.matlab_layout import check_layout
from reconstruction.readers.variables import Variable

_KIND, _REMEDY = "a MATLAB file", "Save it again with save(..., '-v7')."
_OBJECT = "is a MATLAB object, such as a table. Save a plain array, as table2array gives"
_SEVERAL = "is a cell or struct array. Save one plain array; cat(3, frames{:}) stacks frames"


def matlab_variables(path: Path) -> list[Variable]:
    """Each has its axes in MATLAB's order."""
    with parsing(path, _KIND, _REMEDY):
        if h5py.is_hdf5(path):
            return hdf5_variables(path, matlab=True)
        from scipy.io import loadmat

        require_room((path.stat().st_size,), 1, path)
        content = path.read_bytes()
        # Version 4 has no header, and starts with a small number.
        objects = [] if 0 in content[:4] else check_layout(content, path)
        with warnings.catch_warnings(action="ignore"):
            loaded = loadmat(io.BytesIO(content))
        variables = [Variable(path, (name,), problem=_OBJECT) for name in objects]
        for name, value in loaded.items():
            if not name.startswith("__") and name not in ("None", *objects):
                variables += _unpacked(path, (name,), value)
        return variables


def _unpacked(path: Path, parts: tuple[str, ...], value: Any) -> Iterator[Variable]:
    if hasattr(value, "tocsc"):
        yield Variable(path, parts, value.shape, partial(_dense, path, value))
    elif type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):
        yield Variable(path, parts, problem=_OBJECT)
    elif not isinstance(value, np.ndarray) or value.dtype.kind in "US":
        yield Variable(path, parts)
    elif value.dtype.kind in "fiubc":
        yield Variable(path, parts, value.shape, partial(np.asarray, value), itemsize=0)
    elif value.size != 1:
        yield Variable(path, parts, problem=_SEVERAL)
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from _unpacked(path, (*parts, field), value[field].item())
    else:
        yield from _unpacked(path, parts, value.item())


def _dense(path: Path, matrix: Any) -> NDArray[Any]:
    with parsing(path, _KIND, _REMEDY):
        # SciPy would follow a faulty index out of the array.
        if matrix.format == "csc":
            matrix.check_format(full_check=True)
            if (np.diff(matrix.indptr) < 0).any():
                raise ValueError("a sparse matrix has faulty columns")
        return np.asarray(matrix.toarray())
