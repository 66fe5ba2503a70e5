"""A blank scan from any file that holds readings, or from its result."""

from dataclasses import replace
from pathlib import Path

from reconstruction.model.model import Model
from reconstruction.model.result import Result
from reconstruction.readers.expected import FrameOptions
from reconstruction.readers.readings import Scan
from reconstruction.store.hdf5 import kind_of
from reconstruction.store.result_file import load_result
from reconstruction.store.scan_file import read_scan_for


def read_blank(
    model: Model, path: Path, excitation: Path | None = None, options: FrameOptions | None = None
) -> Scan | Result:
    """`excitation` serves only if the blank has none of its own."""
    if kind_of(path) == "result":
        return load_result(path)
    blank = read_scan_for(model.compression, path, None, options)
    if blank.excitation is None and excitation is not None:
        blank = read_scan_for(model.compression, path, excitation, options)
    return replace(blank, label=blank.label or path.stem)
