"""The last step of every route: cut the spectrum, and state what is then guaranteed."""

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.model.reduced import Certificate


def rank_above(values: Floats, level: float) -> int:
    """How many squared singular values exceed the level; at least one."""
    return max(int((values > level).sum()), 1)


def certify(
    method: str,
    values: Floats,
    rank: int,
    tolerance: float,
    *,
    modes: float = 0.0,
    selection: float,
    rounding: float,
    risk: float,
) -> Certificate:
    """For squared singular `values` cut at `rank`, and the squared errors of the other steps.

    The projections are nested and orthogonal, so the squares add up to a bound.
    """
    parts = np.sqrt([modes, selection, values[rank], rounding]).tolist()
    return Certificate(
        method=method,
        operator_norm=float(np.sqrt(values[0])),
        tolerance=tolerance,
        error_bound=float(np.linalg.norm(parts)),
        modes_error=parts[0],
        selection_error=parts[1],
        truncation_error=parts[2],
        rounding_error=parts[3],
        failure_probability=risk,
    )
