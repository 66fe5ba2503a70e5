"""NumPy's .npy and .npz files, with their sizes checked before they are read."""

import os
import warnings
import zipfile
from collections.abc import Callable
from functools import partial
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from reconstruction.core.errors import FluostreamError
from reconstruction.readers.guards import parsing, require_room
from reconstruction.readers.variables import Variable

_KIND, _REMEDY = "a NumPy array of numbers", "Save it with numpy.save."


def read_npy(path: Path) -> NDArray[Any]:
    with parsing(path, _KIND, _REMEDY), path.open("rb") as file:
        shape, dtype = _header(file)
        require_room(shape, dtype.itemsize, path)
        left = os.fstat(file.fileno()).st_size - file.tell()
        if not dtype.hasobject and left < prod(shape) * dtype.itemsize:
            raise FluostreamError(f"{path} is cut short. Was it still being written or copied?")
        file.seek(0)
        return _array(file)


def npz_variables(path: Path) -> list[Variable]:
    variables = []
    with parsing(path, _KIND, _REMEDY), zipfile.ZipFile(path) as archive:
        for entry in archive.namelist():
            with archive.open(entry) as file:
                shape, dtype = _header(file)
            load: Callable[[], NDArray[Any]] = partial(_member, path, entry)
            parts = (entry.removesuffix(".npy"),)
            if dtype.kind in "fiubc":
                variables.append(Variable(path, parts, shape, load, itemsize=dtype.itemsize))
            else:
                variables.append(Variable(path, parts))
    return variables


def _member(path: Path, entry: str) -> NDArray[Any]:
    with parsing(path, _KIND, _REMEDY), zipfile.ZipFile(path) as archive, archive.open(entry) as f:
        return _array(f)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    first = npy.read_magic(file) == (1, 0)
    # A header is Python source, and its parser warns of old or odd spellings.
    with warnings.catch_warnings(action="ignore"):
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    return shape, dtype


def _array(file: IO[bytes]) -> NDArray[Any]:
    with warnings.catch_warnings(action="ignore"):
        return npy.read_array(file, allow_pickle=False)
