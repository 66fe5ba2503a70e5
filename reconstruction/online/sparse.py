"""The prior "sparse": an L1 penalty with non-negativity, whose shrinkage is then undone."""

import numpy as np
from scipy.optimize import nnls

from reconstruction.core.arrays import Floats
from reconstruction.online.graph import Graph
from reconstruction.online.misfit import Misfit
from reconstruction.online.nonnegative import NonnegativeFit

_STRENGTHS = 0.032 / 2.0 ** np.arange(9)


def fit_sparse(
    misfit: Misfit, graph: Graph, alpha: float, strength: float | None, fit: NonnegativeFit
) -> tuple[Floats, float]:
    """x and the strength."""

    def image(strength: float) -> tuple[Floats, float]:
        # Among non-negative images, an L1 penalty is a pull towards a negative one.
        threshold = strength * misfit.largest_pull / alpha
        return _rescaled(misfit, graph, alpha, fit.solve(alpha, -threshold * misfit.basis.roots))

    if strength is not None:
        return image(strength)[0], strength
    # The penalty first takes away the haze around the targets, which improves the fit, and then
    # the targets themselves. The strong end is the cheap one to start from.
    strength = float(_STRENGTHS[0])
    best, least = image(strength)
    for weaker in _STRENGTHS[1:]:
        if np.count_nonzero(best) > len(misfit.data):
            # With more nodes than data the image is not sparse, and each fit is dear.
            break
        x, residual = image(weaker)
        if residual >= least:
            break
        best, least, strength = x, residual, float(weaker)
    return best, strength


def _rescaled(misfit: Misfit, graph: Graph, alpha: float, x: Floats) -> tuple[Floats, float]:
    """x with each island scaled to what is best without the L1 penalty, and its residual."""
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
    return shapes * factors[islands], float(np.linalg.norm(factors @ columns - misfit.data))
