"""A small dense problem with a total variation, by Mehrotra's interior-point method.

It is to minimise ½ vᵀ H v - qᵀ v + Σ wₑ |(D v)ₑ| among v ≥ 0, where D takes differences along
edges. Each difference is a rise less a fall, both non-negative. The primal vector is (v, rises,
falls), and the dual one holds the multipliers of those three bounds.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.sparse import csr_array, diags_array

from reconstruction.core.arrays import Floats

_STEPS = 80
_TO_BOUNDARY = 0.995


def solve_fused(
    hessian: Floats,
    pull: Floats,
    differences: csr_array,
    weights: Floats,
    gap: float,
    check: Callable[[], None],
) -> Floats:
    """v, with an objective within `gap` of the least. `check` is called at every step."""
    count = len(pull)
    level = np.abs(pull).sum() / hessian.sum()
    primal = np.full(count + 2 * len(weights), level)
    dual = np.concatenate([np.abs(pull) + level * hessian.sum(axis=1).clip(0), weights, weights])
    for _ in range(_STEPS):
        check()
        products = primal * dual
        if products.sum() <= gap:
            break
        try:
            direction = _newton(hessian, pull, differences, primal, dual)
        except LinAlgError:
            # The barrier has outgrown float64, which it does only next to the solution.
            break
        forth, back = direction(-products)
        length = _longest(primal, dual, forth, back)
        reached = (primal + length * forth) @ (dual + length * back) / products.sum()
        forth, back = direction(reached**3 * products.mean() - products - forth * back)
        length = _TO_BOUNDARY * _longest(primal, dual, forth, back)
        primal, dual = primal + length * forth, dual + length * back
    return primal[:count]


def _newton(
    hessian: Floats, pull: Floats, differences: csr_array, primal: Floats, dual: Floats
) -> Callable[[Floats], tuple[Floats, Floats]]:
    """The primal and dual steps that change the products of the two vectors by a given amount."""
    count, edges = len(pull), differences.shape[0]
    parts = [count, count + edges]
    v, rises, falls = np.split(primal, parts)
    on_v, on_rises, on_falls = np.split(dual, parts)
    flows = (on_falls - on_rises) / 2
    unbalanced = pull + on_v - hessian @ v - differences.T @ flows
    stiffness = 1 / (rises / on_rises + falls / on_falls)
    matrix = (differences.T @ diags_array(stiffness) @ differences).toarray() + hessian
    matrix[np.diag_indices(count)] += on_v / v
    factor = cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)

    def direction(wanted: Floats) -> tuple[Floats, Floats]:
        for_v, for_rises, for_falls = np.split(wanted, parts)
        lead = for_falls / on_falls - for_rises / on_rises
        right = unbalanced + for_v / v - differences.T @ (stiffness * lead)
        step = cho_solve(factor, right, check_finite=False)
        flow = stiffness * (differences @ step + lead)
        forth = [step, (for_rises + rises * flow) / on_rises, (for_falls - falls * flow) / on_falls]
        back = [(for_v - on_v * step) / v, -flow, flow]
        return np.concatenate(forth), np.concatenate(back)

    return direction


def _longest(primal: Floats, dual: Floats, forth: Floats, back: Floats) -> float:
    """The longest step, up to 1, that leaves both vectors non-negative."""
    return 1 / max(1.0, float((-forth / primal).max()), float((-back / dual).max()))
