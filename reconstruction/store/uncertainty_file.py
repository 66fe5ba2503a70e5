"""The group /uncertainty of a result file. docs/formats.md lists its contents."""

from pathlib import Path
from typing import Any

import numpy as np

from reconstruction.model.uncertainty import OpticalErrors, Uncertainty
from reconstruction.store.hdf5 import Reader, read_file

_OPTICS = ("scattering", "blotches", "emission")


def read_uncertainty(path: Path) -> Uncertainty | None:
    """That of a result file, without reading its image or mesh. None if it has none."""
    with read_file(path, "result") as file:
        return uncertainty_in(file)


def uncertainty_in(file: Reader) -> Uncertainty | None:
    """The same from a result file that is open."""
    if "uncertainty" not in file:
        return None
    spacing, unit = file.array("uncertainty/scales").tolist()
    noise = unit * file.array("uncertainty/noise").astype(float)
    return Uncertainty(spacing, optical_errors_in(file, "uncertainty"), noise)


def uncertainty_contents(uncertainty: Uncertainty | None) -> dict[str, Any]:
    """Three digits are plenty for an error, so half precision keeps a series small."""
    if uncertainty is None:
        return {}
    unit = float(np.abs(uncertainty.noise).max(initial=0)) or 1.0
    return {
        "uncertainty/scales": np.array([uncertainty.spacing, unit]),
        "uncertainty/noise": (uncertainty.noise / unit).astype(np.float16),
        **optical_errors_contents(uncertainty.optics, "uncertainty"),
    }


def optical_errors_in(file: Reader, group: str) -> OpticalErrors:
    return OpticalErrors(*(file.array(f"{group}/{name}").astype(float) for name in _OPTICS))


def optical_errors_contents(errors: OpticalErrors, group: str) -> dict[str, Any]:
    return {f"{group}/{name}": getattr(errors, name).astype(np.float16) for name in _OPTICS}
