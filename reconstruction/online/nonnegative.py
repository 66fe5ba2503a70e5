"""The Tikhonov minimiser of the reduced model among non-negative concentrations.

The minimiser is c = max(0, B Σ z) for the N numbers z that solve the dual problem, which is
smooth, convex and piecewise quadratic. Newton's method with a line search finds them exactly.
"""

import numpy as np

from reconstruction.core.arrays import Floats, Ints, blocks
from reconstruction.core.errors import FluostreamError
from reconstruction.core.threads import in_parallel, summed
from reconstruction.model.model import Model
from reconstruction.online.spectrum import Spectrum

_STEPS = 300


def solve_nonnegative(model: Model, spectrum: Spectrum, alpha: float) -> tuple[Floats, Floats]:
    """The concentration on the support, and the data that it predicts."""
    basis, weights = model.reduced.synthesis_basis.T, model.norm_weights
    pieces = blocks(len(basis), 2**19 // basis.shape[1])
    # y = lift @ z
    lift = (
        np.diag(spectrum.values)
        if spectrum.rotation is None
        else spectrum.rotation * spectrum.values
    )

    def image(z: Floats) -> Floats:
        y = lift @ z
        return np.concatenate(list(in_parallel(lambda rows: basis[rows] @ y, pieces)))

    def gram(nodes: Ints) -> Floats:
        total = np.zeros((basis.shape[1],) * 2)
        for rows in blocks(len(nodes), 4096):
            part = basis[nodes[rows]] * np.sqrt(weights[nodes[rows], None])
            total += part.T @ part
        return total

    def predicted(values: Floats) -> Floats:
        density = weights * np.maximum(values, 0)
        return np.asarray(lift.T @ summed(lambda rows: density[rows] @ basis[rows], pieces))

    # From far off, Newton's steps are tiny for a small α. So approach it through larger ones.
    start = max(spectrum.values[0] ** 2 * 1e-3, alpha)
    stages = np.geomspace(start, alpha, 1 + int(np.ceil(np.log(start / alpha) / np.log(20))))
    z = spectrum.data / (spectrum.values**2 + start)
    values = image(z)
    active, inner = np.zeros(len(values), bool), np.zeros((basis.shape[1],) * 2)
    for stage in stages:
        for _ in range(_STEPS):
            now = values > 0
            inner += gram(np.flatnonzero(now & ~active)) - gram(np.flatnonzero(active & ~now))
            active = now
            hessian = _congruent(inner, spectrum) + stage * np.eye(len(z))
            step = np.linalg.solve(hessian, spectrum.data - stage * z - predicted(values))
            change = image(step)
            slope, curvature = (stage * z - spectrum.data) @ step, stage * step @ step
            length = _line_minimum(values, change, weights, slope, curvature)
            z, values = z + length * step, values + length * change
            moved = np.linalg.norm(change[active | (values > 0)])
            if moved <= (1e-7 if stage == stages[-1] else 0.1) * np.linalg.norm(values[active]):
                break
        else:
            raise FluostreamError("The non-negative fit does not settle. Give a larger alpha.")
    return np.maximum(values, 0), predicted(values)


def _congruent(inner: Floats, spectrum: Spectrum) -> Floats:
    if spectrum.rotation is not None:
        inner = spectrum.rotation.T @ inner @ spectrum.rotation
    return spectrum.values[:, None] * inner * spectrum.values


def _line_minimum(
    values: Floats, change: Floats, weights: Floats, slope: float, curvature: float
) -> float:
    """The step in (0, 1] that is best for the dual objective, whose derivative only rises."""
    relevant = (values > 0) | (values + change > 0)
    values, change, pull = values[relevant], change[relevant], (weights * change)[relevant]

    def derivative(t: float) -> float:
        return float(np.maximum(values + t * change, 0) @ pull + slope + t * curvature)

    low, high = 0.0, 1.0
    if derivative(high) > 0:
        for _ in range(30):
            middle = (low + high) / 2
            low, high = (low, middle) if derivative(middle) > 0 else (middle, high)
    return high
