"""Open a file of any kind as named arrays, or as one table."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.errors import FluostreamError
from reconstruction.core.shapes import shape_text
from reconstruction.readers.cells import Table
from reconstruction.readers.numpy_files import npz_variables, read_npy
from reconstruction.readers.text import read_table
from reconstruction.readers.variables import Variable, choice_error, named
from reconstruction.readers.workbook import WORKBOOK_ENDINGS, read_sheets, sheet_error

ARRAY_ENDINGS = (".npy", ".npz", ".mat", ".h5", ".hdf5")


def holds_arrays(path: Path) -> bool:
    return path.suffix.lower() in ARRAY_ENDINGS


def read_variables(path: Path) -> list[Variable]:
    from reconstruction.readers.hdf5_files import from_matlab, hdf5_variables
    from reconstruction.readers.matlab import matlab_variables

    match path.suffix.lower():
        case ".npy":
            values = read_npy(path)
            return [Variable(path, ("",), values.shape, partial(np.asarray, values), itemsize=0)]
        case ".npz":
            return npz_variables(path)
        case ".mat":
            return matlab_variables(path)
        case _:
            return hdf5_variables(path, from_matlab(path))


def one_variable(path: Path, names: Sequence[str]) -> Variable:
    """The variable of one of these names, or else the file's only array."""
    variables = read_variables(path)
    found = named(variables, names) or variables
    if len(found) > 1:
        found = [variable for variable in found if variable.size > 1]
    if len(found) != 1:
        raise choice_error(path, variables, f"the one to read '{names[0]}'")
    return found[0]


def one_table(path: Path, names: Sequence[str], most_lines: int | None = None) -> Table:
    """A text file, or the sheet or variable of one of these names, or else the only one."""
    if holds_arrays(path):
        variable = one_variable(path, names)
        return array_table(variable, variable.read())
    if path.suffix.lower() not in WORKBOOK_ENDINGS:
        return read_table(path, most_lines=most_lines)
    sheets = read_sheets(path)
    found = [name for name in names if name in sheets][:1] or list(sheets)
    if len(found) > 1:
        raise sheet_error(path, sheets, names[0])
    return sheets[found[0]]


def array_table(
    variable: Variable, values: NDArray[Any], titles: Sequence[list[str]] = ()
) -> Table:
    """A small array as a table, so that it passes the same checks as one that was typed."""
    if values.ndim != 2 or not values.size:
        raise FluostreamError(f"{variable.name} is no table: it is {shape_text(values.shape)}.")
    rows = [list(map(repr, row)) for row in values.astype(float).tolist()]
    lines, place = range(1, len(rows) + 1), variable.label or "the array"
    return Table(variable.path, list(titles), rows, lines, ",", [0] * len(titles), place)
