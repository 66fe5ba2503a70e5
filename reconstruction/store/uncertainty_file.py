"""The groups /uncertainty of a result and /errors of a model. docs/formats.md lists them."""

from pathlib import Path
from typing import Any

import numpy as np

from reconstruction.model.uncertainty import ErrorModel, OpticalErrors, Uncertainty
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
    return Uncertainty(spacing, _optics_in(file, "uncertainty"), noise)


def uncertainty_contents(uncertainty: Uncertainty | None) -> dict[str, Any]:
    """Three digits are plenty for an error, so half precision keeps a series small."""
    if uncertainty is None:
        return {}
    unit = float(np.abs(uncertainty.noise).max(initial=0)) or 1.0
    return {
        "uncertainty/scales": np.array([uncertainty.spacing, unit]),
        "uncertainty/noise": (uncertainty.noise / unit).astype(np.float16),
        **_optics_contents(uncertainty.optics, "uncertainty"),
    }


def error_model_in(file: Reader) -> ErrorModel | None:
    if "errors" not in file:
        return None
    normalised, raw = (_optics_in(file, f"errors/{name}") for name in ("normalised", "raw"))
    spacing = file.array("errors/spacing").item()
    return ErrorModel(spacing, normalised, raw, file.array("errors/projections"))


def error_model_contents(errors: ErrorModel | None) -> dict[str, Any]:
    if errors is None:
        return {}
    return {
        "errors/spacing": np.array([errors.spacing]),
        "errors/projections": errors.projections,
        **_optics_contents(errors.normalised, "errors/normalised"),
        **_optics_contents(errors.raw, "errors/raw"),
    }


def _optics_in(file: Reader, group: str) -> OpticalErrors:
    return OpticalErrors(*(file.array(f"{group}/{name}").astype(float) for name in _OPTICS))


def _optics_contents(errors: OpticalErrors, group: str) -> dict[str, Any]:
    return {f"{group}/{name}": getattr(errors, name).astype(np.float16) for name in _OPTICS}
