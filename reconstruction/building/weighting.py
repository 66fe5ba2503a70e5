"""The weight of each source-detector pair. Tables are sources × detectors.

Unweighted, the brightest pairs own both the fit and the tolerance. In transillumination under a
camera it is enough to balance the frames ("frames"). That only scales the optodes' loads, so the
tensor structure stays. Where detectors lie close to sources, each pair needs its own ("pairs").
"""

import numpy as np

from reconstruction.building.plan import WeightRule
from reconstruction.core.arrays import Bools, Floats
from reconstruction.forward.problem import Problem


def factored_weights(
    rule: WeightRule, problem: Problem, light: Floats | None, measured: Bools
) -> tuple[Floats, Floats] | None:
    """A weight for each source and for each detector of all views, or None for no weights."""
    binning, views = problem.binning, problem.view_count
    if rule.kind != "frames" and (binning is None or binning.trivial) and views == 1:
        return None
    sources, detectors = 1.0 * problem.sources.live, 1.0 * problem.detectors.live
    if binning:
        # The mean of n pixels is as good as a single one times √n.
        detectors *= np.tile(np.sqrt(binning.counts), views)
    if rule.kind != "frames":
        return sources, detectors
    assert light is not None
    norms = np.linalg.norm(light * measured * _as_table(detectors, problem), axis=1)
    return np.divide(sources, norms, out=np.zeros(len(norms)), where=norms > 0), detectors


def pair_weights(
    rule: WeightRule, problem: Problem, light: Floats | None, measured: Bools, glow: Floats
) -> Floats:
    """`light` is the modelled excitation, and `glow` the readings of an even concentration."""
    if rule.kind == "frames":
        weights = factored_weights(rule, problem, light, measured)
        assert weights is not None
        return np.asarray(measured * weights[0][:, None] * _as_table(weights[1], problem))
    if rule.kind == "born":
        assert light is not None
        return np.asarray(np.divide(measured, light, out=np.zeros(light.shape), where=light > 0))
    lit = measured & (glow > 0)
    peaks = np.where(lit.any(axis=1), (glow * lit).max(axis=1), 1)[:, None]
    shares = np.where(lit, glow / peaks, 1) + (rule.camera_range if problem.binning else 0)
    return np.asarray(lit / (peaks * shares**rule.power))


def _as_table(by_detector: Floats, problem: Problem) -> Floats:
    by_view = by_detector.reshape(problem.view_count, -1)
    return np.repeat(by_view, len(problem.sources) // problem.view_count, axis=0)
