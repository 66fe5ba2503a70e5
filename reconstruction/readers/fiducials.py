"""Fiducial points from a table, or from 3D Slicer's markups."""

import csv
import json
import re
from pathlib import Path

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.core.limits import MAX_CONFIG_BYTES
from reconstruction.readers.containers import holds_arrays, one_table
from reconstruction.readers.guards import parsing
from reconstruction.readers.optodes import read_optodes
from reconstruction.readers.text import read_text
from reconstruction.readers.volumes.voxels import LPS_TO_RAS, millimetres

MAX_FIDUCIALS = 1000
_LPS_TO_RAS = LPS_TO_RAS.diagonal()[:3]


def read_fiducials(path: Path, dimension: int) -> Floats:
    """The points in the file's order. Those that Slicer saved are in RAS, as it shows them."""
    ending = path.suffix.lower()
    if ending in (".json", ".fcsv"):
        text = read_text(path, MAX_CONFIG_BYTES)
        with parsing(path, "markups of 3D Slicer", "Save them again."):
            points = _markups(text) if ending == ".json" else _fcsv(text)
    else:
        points = _table(path, dimension)
    if not np.isfinite(points).all():
        raise FluostreamError(f"{path} has a fiducial with no finite position.")
    if len(points) > MAX_FIDUCIALS:
        raise FluostreamError(f"{path} has over {MAX_FIDUCIALS:,} points. Is it the right file?")
    return points[:, :dimension]


def _markups(text: str) -> Floats:
    points: list[Floats] = []
    for markup in json.loads(text)["markups"]:
        unit = markup.get("coordinateUnits", "mm")
        factor = millimetres(unit if isinstance(unit, str) else unit[0])
        signs = 1 if markup.get("coordinateSystem", "LPS").upper() == "RAS" else _LPS_TO_RAS
        for point in markup.get("controlPoints", []):
            if point.get("positionStatus", "defined") != "defined":
                raise ValueError(f"point {len(points) + 1} has not been placed")
            points.append(np.array(point["position"], float).reshape(3) * signs * factor)
    return np.reshape(points, (-1, 3))


def _fcsv(text: str) -> Floats:
    """Comments name the coordinates: 0 or RAS, 1 or LPS. Each row is an id, x, y, z and more."""
    stated = re.search(r"(?i)CoordinateSystem\s*=\s*(\w+)", text)
    system = stated[1].upper() if stated else "RAS"
    if system not in ("0", "RAS", "1", "LPS"):
        raise ValueError("its coordinates are neither RAS nor LPS")
    rows = [row for row in csv.reader(text.splitlines()) if "".join(row).strip()]
    points = [[float(row[c]) for c in (1, 2, 3)] for row in rows if not row[0].startswith("#")]
    signs = _LPS_TO_RAS if system in ("1", "LPS") else 1
    return np.asarray(np.reshape(points, (-1, 3)) * signs)


def _table(path: Path, dimension: int) -> Floats:
    """Slicer's own tables head their columns l, p, s or r, a, s."""
    if not holds_arrays(path):
        table = one_table(path, ("fiducials",), 10 * MAX_FIDUCIALS).filled()
        for axes, signs in (("lps", _LPS_TO_RAS), ("ras", 1)):
            columns = [c for axis in axes if (c := table.column(axis)) is not None]
            if len(columns) == 3 and table.column("x") is None:
                return table.numbers(columns) * signs
    return read_optodes(path, dimension).positions
