"""The groups /uncertainty of a result and /errors of a model. docs/formats.md lists them."""

from pathlib import Path
from typing import Any

import numpy as np

from reconstruction.model.uncertainty import ErrorModel, OpticalErrors, Uncertainty
from reconstruction.store.hdf5 import Reader, read_file

_OPTICS = ("scattering", "blotches", "emission")
_STEPS = 127


def read_uncertainty(path: Path) -> Uncertainty | None:
    """That of a result file, without reading its image or mesh. None if it has none."""
    with read_file(path, "result") as file:
        return uncertainty_in(file)


def uncertainty_in(file: Reader) -> Uncertainty | None:
    """The same from a result file that is open."""
    if "uncertainty" not in file:
        return None
    codes = file.array("uncertainty/codes") / _STEPS
    rows = file.array("uncertainty/scales")[:, None] * codes * np.abs(codes)
    counts = np.cumsum(file["uncertainty_rows"])
    noise, scattering, blotches, emission = np.split(rows, counts[:-1])
    optics = OpticalErrors(scattering, blotches, emission)
    return Uncertainty(file["uncertainty_spacing"], optics, noise)


def uncertainty_contents(uncertainty: Uncertainty | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """Attributes and arrays. A series stays small with one byte for the signed root of a value."""
    if uncertainty is None:
        return {}, {}
    parts = [uncertainty.noise, *(getattr(uncertainty.optics, name) for name in _OPTICS)]
    rows = np.vstack(parts)
    scales = np.abs(rows).max(axis=1)
    roots = np.sign(rows) * np.sqrt(np.abs(rows) / np.where(scales > 0, scales, 1)[:, None])
    return (
        {"uncertainty_spacing": uncertainty.spacing, "uncertainty_rows": list(map(len, parts))},
        {"uncertainty/scales": scales, "uncertainty/codes": np.rint(_STEPS * roots).astype("i1")},
    )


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
    return OpticalErrors(*(file.array(f"{group}/{name}") for name in _OPTICS))


def _optics_contents(errors: OpticalErrors, group: str) -> dict[str, Any]:
    return {f"{group}/{name}": getattr(errors, name) for name in _OPTICS}
