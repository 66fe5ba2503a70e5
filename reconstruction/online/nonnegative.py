"""The minimiser of ‖A x - d‖² + α ‖x - prior‖² among non-negative x.

It is x = max(0, prior + Aᵀ z) for the N numbers z that solve the dual problem, which is smooth,
convex and piecewise quadratic. Newton's method with a line search finds them exactly. Small
targets leave few nodes active, so it works on the likely ones, and admits those that violate the
KKT conditions.
"""

import math

import numpy as np

from reconstruction.core.arrays import Bools, Floats, Ints
from reconstruction.core.errors import FluostreamError
from reconstruction.online.active_sets import AllNodes, FewNodes
from reconstruction.online.misfit import LeastSquares

_STEPS, _SHORTEST, _OVERSHOOT = 1000, 1e-9, 1.5
# Relative errors: of the result, and of what only leads to it.
_TOLERANCE, _ROUGH = 1e-8, 0.05
# From far off, Newton's steps are tiny for a small α. So it is approached through larger ones.
_FAR_ALPHA, _CLOSE_ALPHA, _STAGE_RATIO = 1e-5, 1e-7, 10.0
# Below this α, float32 cannot tell which nodes violate the KKT conditions.
_SINGLE_ALPHA = 1e-7
# So many nodes are admitted at least, and so many violations may be left before the last stage.
_BATCH, _WAITING = 80, 1000
# Beyond this many nodes for each datum, their columns cost more than passes over the basis.
_FEW = 4
# Dropping idle nodes could go in circles, so it is done only this often.
_CLEARINGS = 3


class NonnegativeFit:
    """The non-negative fit of one scan, which may be solved several times.

    `guess` marks the nodes that are likely active.
    It is `close` if it comes from a fit like the first that will be asked for.
    """

    def __init__(self, misfit: LeastSquares, guess: Bools, *, close: bool = False) -> None:
        self._misfit, self._close = misfit, close
        self._limit = max(_FEW * misfit.basis.rank, 1000)
        self._tried: FewNodes | AllNodes
        if guess.sum() > self._limit:
            self._tried = AllNodes(misfit)
        else:
            self._tried = FewNodes(misfit, np.flatnonzero(guess))
        self._active = guess[self._tried.nodes]

    def solve(self, alpha: float, prior: Floats | None = None) -> Floats:
        x = np.zeros(self._misfit.basis.size)
        prior = x.copy() if prior is None else prior
        stages = _stages(alpha, _CLOSE_ALPHA if self._close else _FAR_ALPHA)
        z, values = self._tried.solve(
            self._active, stages[0], self._misfit.data, prior[self._tried.nodes]
        )
        for stage in stages:
            z, values = self._settle(stage, prior, z, values, last=stage == stages[-1])
        self._active, self._close = values > 0, True
        x[self._tried.nodes] = np.maximum(values, 0)
        return x

    def response(self, alpha: float, changes: Floats) -> Floats:
        """How the last solution moves with each row of `changes` to its prior."""
        nodes, no_data = self._tried.nodes, np.zeros_like(self._misfit.data)
        _, values = self._tried.solve(self._active, alpha, no_data, changes[:, nodes])
        moves = np.zeros_like(changes)
        moves[:, nodes] = values * self._active
        return moves

    def _settle(
        self, alpha: float, prior: Floats, z: Floats, values: Floats, *, last: bool
    ) -> tuple[Floats, Floats]:
        """Newton's steps, among more and more nodes. `values` is prior + Aᵀ z at those tried."""
        tolerance, waiting = (_TOLERANCE, 0) if last else (_ROUGH, _WAITING)
        aim, active, clearings = _ROUGH, np.count_nonzero(values > 0), 0
        while isinstance(tried := self._tried, FewNodes):
            z, values, error = self._newton(alpha, prior, z, values, aim)
            violating = self._violating(alpha, prior, z)
            if error <= tolerance and len(violating) <= waiting:
                return z, values
            aim = _ROUGH if len(violating) > _BATCH / 2 else tolerance
            # The more of the last batch were kept, the more are wanted.
            before, active = active, np.count_nonzero(values > 0)
            admitted = violating[: max(_BATCH, 2 * (active - before))]
            if active > self._misfit.basis.rank and len(violating) > self._limit:
                admitted = violating
            if len(values) + len(admitted) > self._limit and clearings < _CLEARINGS:
                kept = np.argsort(-values)[: 2 * active]
                tried.keep(kept)
                values, clearings = values[kept], clearings + 1
            if len(values) + len(admitted) > self._limit:
                self._tried = AllNodes(self._misfit)
                values = prior + self._tried.adjoint(z)
            else:
                values = np.append(values, prior[admitted] + tried.add(admitted) @ z)
        return self._newton(alpha, prior, z, values, tolerance)[:2]

    def _violating(self, alpha: float, prior: Floats, z: Floats) -> Ints:
        """The untried nodes that would be positive, the highest concentration first."""
        values = prior + self._misfit.adjoint(z, rough=alpha >= _SINGLE_ALPHA)
        values[self._tried.nodes] = 0
        violating = np.flatnonzero(values > 0)
        return violating[np.argsort(-values[violating] / self._misfit.basis.roots[violating])]

    def _newton(
        self, alpha: float, prior: Floats, z: Floats, values: Floats, tolerance: float
    ) -> tuple[Floats, Floats, float]:
        """The solution among the nodes tried, and an estimate of its relative error."""
        data, prior = self._misfit.data, prior[self._tried.nodes]
        for _ in range(_STEPS):
            self._misfit.basis.check()
            active = values > 0
            next_z, next_values = self._tried.solve(active, alpha, data, prior)
            # These are all that keep the new point from being the solution.
            crossed = np.linalg.norm(next_values[active != (next_values > 0)])
            size = np.linalg.norm(next_values[active])
            if crossed <= tolerance * size:
                return next_z, next_values, float(crossed / size) if crossed else 0.0
            step, change = next_z - z, next_values - values
            slope, curvature = float((alpha * z - data) @ step), alpha * float(step @ step)
            length = _step_length(values, change, slope, curvature)
            z, values = z + length * step, values + length * change
        raise FluostreamError("The non-negative fit does not settle. Give a larger alpha.")


def likely_nodes(misfit: LeastSquares, alpha: float) -> Bools:
    """A guess at the active nodes, from the linear image."""
    first = _stages(alpha, _FAR_ALPHA)[0]
    x = misfit.adjoint(misfit.data / (misfit.values**2 + first), rough=True)
    if np.linalg.norm(x[x < 0]) < 0.1 * np.linalg.norm(x):
        return x > 0
    # What is no higher than the deepest undershoot is probably ringing.
    image = x / misfit.basis.roots
    return image > max(min(-image.min(), 0.3 * image.max()), 0)


def _stages(alpha: float, first: float) -> Floats:
    """Falling values that start at `first` or above, and end at α."""
    larger = max(math.ceil(math.log(first / alpha, _STAGE_RATIO)), 0)
    return alpha * _STAGE_RATIO ** np.arange(larger, -1, -1)


def _step_length(values: Floats, change: Floats, slope: float, curvature: float) -> float:
    """Somewhat beyond the best step, which shows the next one more of the nodes that will enter."""

    def dual(t: float) -> float:
        image = np.maximum(values + t * change, 0)
        return float(image @ image / 2 + t * slope + t**2 * curvature / 2)

    best = _line_minimum(values, change, slope, curvature)
    longer = min(_OVERSHOOT * best, 1.0)
    return longer if dual(longer) < 0.9 * dual(0) + 0.1 * dual(best) else best


def _line_minimum(values: Floats, change: Floats, slope: float, curvature: float) -> float:
    """The step in (0, 1] that is best for the dual objective.

    Its derivative is slope + t · curvature + change · max(0, values + t · change), which rises,
    and is linear between the steps at which a node crosses zero.
    """
    active = values > 0
    crossing = np.flatnonzero(active != (values + change > 0))
    crossing = crossing[np.argsort(-values[crossing] / change[crossing])]
    ends = np.append(-values[crossing] / change[crossing], 1.0)
    # A node that rises enters the sum, and one that falls leaves it.
    entering = np.abs(change[crossing])
    slopes = np.append(slope + values[active] @ change[active], values[crossing] * entering)
    curvatures = np.append(curvature + change[active] @ change[active], change[crossing] * entering)
    slopes, curvatures = np.cumsum(slopes), np.cumsum(curvatures)
    risen = np.flatnonzero(slopes + ends * curvatures > 0)
    if not len(risen):
        return 1.0
    return float(np.clip(-slopes[risen[0]] / curvatures[risen[0]], _SHORTEST, 1))
