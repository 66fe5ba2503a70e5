"""The groups /uncertainty of a result and /errors of a model. docs/formats.md lists them."""

from typing import Any

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.model.uncertainty import ErrorModel, OpticalErrors, Uncertainty
from reconstruction.store.hdf5 import Reader

_OPTICS = ("scattering", "blotches", "emission")
_STEPS = 127


def uncertainty_in(file: Reader) -> Uncertainty | None:
    """That of a result file, if it has one."""
    if "uncertainty" not in file:
        return None
    arrays = file.array("uncertainty/scales"), file.array("uncertainty/codes")
    return decoded(file["uncertainty_spacing"], file["uncertainty_rows"], *arrays)


def decoded(spacing: float, counts: Floats, scales: Floats, codes: Floats) -> Uncertainty:
    """From the attributes and arrays as they are stored."""
    rows = scales[:, None] / _STEPS**2 * codes * np.abs(codes)
    noise, scattering, blotches, emission = np.split(rows, np.cumsum(counts, dtype=int)[:-1])
    return Uncertainty(spacing, OpticalErrors(scattering, blotches, emission), noise)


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
