"""The names under which the fields of records stand in our files. They are released, and stay."""

from typing import Any

from reconstruction.core.signature import Signature
from reconstruction.forward.optics import Medium
from reconstruction.geometry.mesh import Mesh
from reconstruction.model.reduced import Certificate, Reduced, ReducedPairs
from reconstruction.model.result import Fit

STORED_NAMES: dict[type, tuple[str, ...]] = {
    Signature: (
        "sources",
        "detectors",
        "mesh",
        "optics",
        "optodes",
        "model",
        "weighting",
        "scanner",
    ),
    Certificate: (
        *("method", "operator_norm", "tolerance", "error_bound", "failure_probability"),
        *("modes_error", "selection_error", "truncation_error", "rounding_error"),
    ),
    Fit: (
        *("alpha", "alpha_rule", "filter", "nonnegative", "noise", "residual", "pairs"),
        *("prior", "strength", "background_level", "leak"),
    ),
    Mesh: ("points", "cells"),
    Medium: ("kappa", "mu", "rho", "depth"),
    Reduced: ("detector_terms", "source_terms", "mixing", "singular_values", "synthesis_basis"),
    ReducedPairs: ("projection", "singular_values", "synthesis_basis"),
}


def stored(record: Any, group: str = "") -> dict[str, Any]:
    """A record's values by their names: as attributes, or as the datasets of a `group`."""
    prefix = f"{group}/" if group else ""
    return {prefix + name: getattr(record, name) for name in STORED_NAMES[type(record)]}
