"""Writers that stand in for other programs, for the tests of the readers."""

import h5py
import numpy as np
from openpyxl import Workbook
from scipy.sparse import issparse


def save_v73(path, variables):
    """As MATLAB's save -v7.3: HDF5 behind a header, with classes and the axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        _fill(file, variables)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def _fill(group, variables):
    for name, value in variables.items():
        kind = "double"
        if isinstance(value, dict):
            kind = "struct"
            _fill(group.create_group(name), value)
        elif issparse(value):
            parts = {"data": value.data, "ir": value.indices, "jc": value.indptr}
            for key, part in parts.items():
                group[f"{name}/{key}"] = part if key == "data" else part.astype("u8")
            group[name].attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        elif isinstance(value, str):
            kind, group[name] = "char", np.array([[ord(letter)] for letter in value], "u2")
        else:
            group[name] = np.atleast_2d(value).T
        group[name].attrs["MATLAB_class"] = np.bytes_(kind)


def save_workbook(path, **sheets):
    book = Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([None if cell != cell else cell for cell in row])
    book.save(path)


def qm_text(sources, detectors, links, flag=""):
    lines = [f"QM file {len(sources[0])}D", f"Dimension {len(sources[0])}", ""]
    for keyword, points in (("SourceList", sources), ("MeasurementList", detectors)):
        lines += [f"{keyword} {len(points)} {flag}", *(" ".join(map(str, p)) for p in points), ""]
    lines += ["LinkList", *(f"{len(row)}: {' '.join(map(str, row))}" for row in links)]
    return "\n".join(lines) + "\n"
