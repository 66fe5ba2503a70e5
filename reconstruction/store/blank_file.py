"""A blank scan from any file that holds readings, or from its result."""

from dataclasses import replace
from pathlib import Path

from reconstruction.model.model import Model
from reconstruction.model.result import Result
from reconstruction.readers.expected import FrameOptions
from reconstruction.readers.exposures import given_exposures
from reconstruction.readers.readings import Scan
from reconstruction.store.hdf5 import kind_of
from reconstruction.store.result_file import load_result
from reconstruction.store.scan_file import read_scan_for, with_excitation


def read_blank(
    model: Model, path: Path, excitation: Path | None = None, options: FrameOptions | None = None
) -> Scan | Result:
    """`excitation` and the `exposure` in `options` serve only if the blank has none of its own."""
    if kind_of(path) == "result":
        return load_result(path)
    options, rules = options or FrameOptions(), model.compression
    blank = read_scan_for(rules, path, None, replace(options, exposure=None))
    if blank.exposure_ms is None:
        blank = replace(blank, exposure_ms=given_exposures(options.exposure, model.shape[1]))
    shared = excitation if blank.excitation is None else None
    blank = with_excitation(rules.preprocessing, blank, shared, options)
    return replace(blank, label=blank.label or path.stem)
