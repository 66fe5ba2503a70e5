"""The prior "tv": total variation with non-negativity, by cut pursuit.

The minimiser is constant on a few pieces of the mesh. So their values are fitted as a small dense
problem, and a minimum cut finds the nodes that would gain by rising above their piece. When there
are none, the image is the minimiser.
"""

from dataclasses import dataclass, replace

import numpy as np

from reconstruction.core.arrays import Floats, Ints
from reconstruction.core.errors import FluostreamError
from reconstruction.online.fused import solve_fused
from reconstruction.online.graph import Graph
from reconstruction.online.misfit import LeastSquares

# The share of α that stays, to make the minimiser unique.
ALPHA_SHARE = 0.01
_BALANCE = 0.5
_ROUNDS = 200
_FIRST_LEVELS = 8
# Values closer than this share of the peak are one.
_LEVEL = 1e-7
# The dense problem costs the cube of the pieces. The automatic strength rises to stay below.
_MOST_PIECES, _MOST_AUTOMATIC_PIECES = 2500, 1200


def fit_variation(
    misfit: LeastSquares, graph: Graph, alpha: float, strength: float | None, nonnegative: Floats
) -> tuple[Floats, float]:
    """x and the strength. `nonnegative` is the non-negative image at this α."""
    if not nonnegative.any():
        return nonnegative, strength or 0.0
    roots = misfit.basis.roots
    start = nonnegative / roots
    penalty = alpha * float(nonnegative @ nonnegative)
    automatic = strength is None
    if strength is None:
        # The new penalty charges that image about as much as the one that it replaces.
        variation = graph.variation(start) or 1.0
        strength = _BALANCE * penalty / (variation * misfit.lambda_max)
    pieces = graph.inside(np.rint(_FIRST_LEVELS * start / start.max())).components()
    while True:
        weighted = replace(graph, weights=strength * misfit.lambda_max * graph.weights)
        problem = _Problem(misfit, weighted, ALPHA_SHARE * alpha, 1e-10 * penalty)
        image = problem.solve(pieces, _MOST_AUTOMATIC_PIECES if automatic else _MOST_PIECES)
        if image is not None:
            return roots * image, strength
        if not automatic:
            raise FluostreamError(
                f"With a strength of {strength:g}, tv breaks the image into over {_MOST_PIECES} "
                "pieces. Raise the strength, or take the non-negative image."
            )
        strength *= 4


@dataclass(frozen=True)
class _Problem:
    """The objective: half of the misfit and of α ‖x‖², plus the graph's variation of x / roots."""

    misfit: LeastSquares
    graph: Graph
    alpha: float
    gap: float

    def solve(self, pieces: Ints, most_pieces: int) -> Floats | None:
        """x / roots, or None if it needs too many pieces."""
        misfit, graph, roots = self.misfit, self.graph, self.misfit.basis.roots
        whole, last = misfit.predict(roots), np.inf
        if pieces.max() >= most_pieces:
            pieces = graph.components()
        for _ in range(_ROUNDS):
            if pieces.max() >= most_pieces:
                return None
            image, residual = self._fit(pieces, whole)
            x = roots * image
            cost = float(residual @ residual + self.alpha * x @ x) / 2 + graph.variation(image)
            if cost > last - 10 * self.gap:
                return image
            last = cost
            slopes = roots * (misfit.adjoint(residual) + self.alpha * x)
            level = graph.only(graph.differences(image) == 0)
            rising = level.cheapest_set(slopes + graph.variation_slopes(image))
            split = level.inside(rising)
            if len(split.first) == len(level.first):
                return image
            pieces = split.components()
        raise FluostreamError("The fit with tv does not settle. Give a larger strength or alpha.")

    def _fit(self, pieces: Ints, whole: Floats) -> tuple[Floats, Floats]:
        """The best image that is constant on these pieces, and its residual."""
        misfit, roots = self.misfit, self.misfit.basis.roots
        masses = np.bincount(pieces, roots**2)
        # Most nodes are often in one piece, whose data are those of all nodes less the others'.
        largest = np.bincount(pieces).argmax()
        others = np.where(pieces == largest, 0, roots)
        columns = misfit.reduce(misfit.basis.sums(pieces, others, len(masses)))
        columns[largest] = whole - columns.sum(axis=0)
        graph = self.graph.contracted(pieces)
        values = solve_fused(
            columns @ columns.T + np.diag(self.alpha * masses),
            columns @ misfit.data,
            graph.difference_matrix(),
            graph.weights,
            self.gap,
            misfit.basis.check,
        )
        # An interior point is never exactly level or zero.
        tiny = _LEVEL * values.max()
        merged = graph.only(np.abs(graph.differences(values)) < tiny).components()
        values = (np.bincount(merged, masses * values) / np.bincount(merged, masses))[merged]
        values[values < tiny] = 0
        return values[pieces], values @ columns - misfit.data
