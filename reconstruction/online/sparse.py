"""The prior "sparse": an L1 penalty with non-negativity, whose shrinkage is then undone."""

import numpy as np
from scipy.optimize import nnls

from reconstruction.core.arrays import Floats
from reconstruction.online.graph import Graph
from reconstruction.online.misfit import LeastSquares
from reconstruction.online.nonnegative import NonnegativeFit

_STRENGTHS = 0.032 / 2.0 ** np.arange(9)
# The search ends after so many strengths that are no better, or at an image that is not sparse.
_PATIENCE, _MOST_NODES = 2, 2000
# Misfits within this factor are as good, since spikes can gain that much by fitting the noise.
_TIE = 1.05
# Of the peak: where the first image is this high, the adaptive penalty is halved.
_FOUND = 0.06


def fit_sparse(
    misfit: LeastSquares, graph: Graph, alpha: float, strength: float | None, fit: NonnegativeFit
) -> tuple[Floats, float]:
    """x and the strength."""

    def image(strength: float) -> tuple[Floats, float]:
        # Among non-negative images, an L1 penalty is a pull towards a negative one.
        threshold = strength * misfit.lambda_max / alpha
        return _rescaled(misfit, graph, alpha, fit.solve(alpha, -threshold * misfit.basis.roots))

    if strength is not None:
        return image(strength)[0], strength
    # The penalty first takes away the haze around the targets, which improves the fit, and then
    # the targets themselves. The strong end is the cheap one to start from.
    images, residuals = [], []
    for candidate in _STRENGTHS:
        x, residual = image(candidate)
        images.append(x)
        residuals.append(residual)
        best = np.flatnonzero(np.square(residuals) <= _TIE * min(residuals) ** 2)[-1]
        if len(images) > best + _PATIENCE or np.count_nonzero(x) > _MOST_NODES:
            break
    return images[best], float(_STRENGTHS[best])


def fit_adaptive(
    misfit: LeastSquares, graph: Graph, alpha: float, strength: float, fit: NonnegativeFit
) -> Floats:
    """The adaptive lasso: a second fit, whose penalty spares what a first one has found.

    So a penalty can be strong enough to keep a background out, and leave the targets their shape.
    """
    pull = -strength * misfit.lambda_max / alpha * misfit.basis.roots
    first = fit.solve(alpha, pull) / misfit.basis.roots
    if not first.any():
        return first
    found = graph.averaged(graph.averaged(first))
    x = fit.solve(alpha, pull / (1 + found / (_FOUND * found.max())))
    return _rescaled(misfit, graph, alpha, x)[0]


def _rescaled(misfit: LeastSquares, graph: Graph, alpha: float, x: Floats) -> tuple[Floats, float]:
    """x with each island scaled to what is best without the L1 penalty, and its residual.

    As in cross-validation, the residual is raised for each factor that was fitted.
    """
    active = x > 0
    if not active.any():
        return x, 1.0
    islands = np.zeros(len(x), int)
    labels = graph.only(active[graph.first] & active[graph.second]).components()
    islands[active] = np.unique(labels[active], return_inverse=True)[1]
    sizes = np.sqrt(np.bincount(islands, x**2))
    shapes = x / sizes[islands]
    columns = misfit.reduce(misfit.basis.sums(islands, shapes, len(sizes)))
    matrix = np.vstack([columns.T, np.sqrt(alpha) * np.eye(len(sizes))])
    factors = nnls(matrix, np.pad(misfit.data, (0, len(sizes))), maxiter=50 * len(sizes))[0]
    residual = np.linalg.norm(factors @ columns - misfit.data)
    freedom = max(len(misfit.data) - len(sizes), 0.5) / len(misfit.data)
    return shapes * factors[islands], float(residual / freedom)
