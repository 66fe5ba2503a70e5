"""Choose the pair weights and the tolerance that suit a scanner, and reduce the weighted problem.

Unweighted, the brightest pairs own both the fit and the tolerance. Under a camera in transmission
it is enough to balance the frames ("frames"). That only scales the optodes' loads, so the tensor
structure stays. Where detectors lie close to sources, each pair needs its own weight ("pairs").
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from reconstruction.core.arrays import Bools, Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.core.progress import Progress
from reconstruction.forward.fields import OptodeFields
from reconstruction.forward.multifrontal import Factor
from reconstruction.forward.optodes import Optodes
from reconstruction.forward.problem import Problem
from reconstruction.model.reduced import Certificate, Reduced, ReducedPairs
from reconstruction.model.weights import Weights
from reconstruction.offline.goal import Goal
from reconstruction.offline.pairs import WeightedOperator, reduce_pairs
from reconstruction.reduce_problem import reduce_problem
from reconstruction.setup.cameras import sees_the_sources
from reconstruction.setup.config import Config, ReductionConfig
from reconstruction.setup.problem import memory_of

# Proportional noise would ask for the power 1 of a pair's brightness, and shot noise for 1/2.
_POWER = 0.8
_CAMERA_RANGE = 1e-3  # below this share of a frame's peak, a camera's noise no longer falls
_FEW_PAIRS = 2000
# Pairs × nodes up to which each pair gets its own weight: where that helps, and where it must.
_CHEAP_WORK = 2e8
_MOST_WORK = 4e9
_MOST_PAIRS = 100_000


@dataclass(frozen=True)
class WeightedReduction:
    """The weights, and the reduction of the operator that has them."""

    weights: Weights
    source_modes: Floats
    detector_modes: Floats
    reduced: Reduced | ReducedPairs
    certificate: Certificate
    penalty: Floats


def choose_kind(config: Config, problem: Problem) -> str:
    """The configuration's `pair_weights`, with "auto" resolved."""
    kind = config.readings.pair_weights or ("uniform" if config.version == 1 else "auto")
    if not problem.has_point_optodes:
        if kind not in ("auto", "uniform"):
            raise FluostreamError(
                f'pair_weights = "{kind}" needs point optodes, not kind = "boundary".'
            )
        return "uniform"
    if kind != "auto":
        return kind
    if config.reduction.method == "hyperbolic-cross":
        return "frames"
    pairs = len(problem.sources) * len(problem.detectors)
    work = pairs * np.count_nonzero(problem.support)
    if pairs > _MOST_PAIRS or work > _MOST_WORK:
        return "frames"
    if problem.binning is None and (pairs <= _FEW_PAIRS or work <= _CHEAP_WORK):
        return "pairs"
    seen = problem.detectors.positions[problem.detectors.live]
    return "pairs" if sees_the_sources(problem.sources, seen, problem.mesh) else "frames"


def weighs_afterwards(config: Config, kind: str) -> bool:
    """Whether Born weights enter the fit alone, and not the reduction, as in version 1."""
    return kind == "born" and config.version == 1


def reduce_weighted(
    config: Config,
    problem: Problem,
    factors: list[Factor],
    light: Floats | None,
    measured: Bools,
    progress: Progress,
) -> WeightedReduction:
    """`light` is the modelled excitation, and `measured` marks pairs; both sources × detectors."""
    kind = choose_kind(config, problem)
    boundaries = all(side.gram is not None for side in (problem.sources, problem.detectors))
    weighting = config.support.weighting or ("none" if boundaries else "sensitivity")
    sensitivity = weighting == "sensitivity"
    settings = _with_tolerance(config, problem, kind)
    if kind in ("pairs", "born") and not weighs_afterwards(config, kind):
        config = config.model_copy(update={"reduction": settings})
        return _by_pairs(config, problem, factors, light, measured, sensitivity, progress)

    weights = factored_weights(kind, problem, light, measured)
    if weights.sources is not None and weights.detectors is not None:
        sources = _scaled(problem.sources, weights.sources)
        detectors = _scaled(problem.detectors, weights.detectors)
        problem = replace(problem, sources=sources, detectors=detectors)
    found = reduce_problem(problem, factors, settings, sensitivity, memory_of(config), progress)
    return WeightedReduction(
        weights=weights,
        source_modes=found.source_modes,
        detector_modes=found.detector_modes,
        reduced=found.reduced,
        certificate=found.certificate,
        penalty=found.penalty,
    )


def _with_tolerance(config: Config, problem: Problem, kind: str) -> ReductionConfig:
    """Balanced data are good to a percent or so, and a finer model would only hold their noise."""
    settings = config.reduction
    if config.version == 1 or settings.tolerance or settings.relative_tolerance:
        return settings
    if kind == "uniform":
        return settings
    few = len(problem.sources) * len(problem.detectors) <= _FEW_PAIRS
    tolerance = 1e-3 if few or problem.mesh.dimension == 2 else 1e-2
    if kind != "frames":
        tolerance = min(tolerance, 5e-3)
    return settings.model_copy(update={"relative_tolerance": tolerance})


def factored_weights(kind: str, problem: Problem, light: Floats | None, measured: Bools) -> Weights:
    binned = problem.binning is not None and not problem.binning.trivial
    if kind != "frames" and not binned:
        return Weights()
    # The mean of n pixels is as good as a single one times √n.
    detectors = np.sqrt(problem.binning.counts) if problem.binning else 1.0
    detectors = detectors * problem.detectors.live
    sources = 1.0 * problem.sources.live
    if kind != "frames":
        return Weights("uniform", detectors, sources)
    assert light is not None
    norms = np.linalg.norm(light * measured * detectors, axis=1)
    sources = np.divide(sources, norms, out=np.zeros(len(norms)), where=norms > 0)
    return Weights(kind, detectors, sources)


def _scaled(optodes: Optodes, scales: Floats) -> Optodes:
    return replace(optodes, loads=csr_array(optodes.loads @ diags_array(scales)))


def _by_pairs(
    config: Config,
    problem: Problem,
    factors: list[Factor],
    light: Floats | None,
    measured: Bools,
    sensitivity: bool,
    progress: Progress,
) -> WeightedReduction:
    memory, kind = memory_of(config), choose_kind(config, problem)
    sources, detectors = len(problem.sources), len(problem.detectors)
    support = np.flatnonzero(problem.support)
    mass = problem.mesh.lumped_mass[support]
    memory.require(
        24 * len(support) * (sources + detectors),
        "the light of every optode",
        'Set [readings] pair_weights = "frames".',
    )
    progress("Solving for every optode", None)
    u = OptodeFields(factors.pop(0), problem.sources, support).apply(np.eye(sources))
    v = OptodeFields(factors.pop(0), problem.detectors, support).apply(np.eye(detectors))
    table = pair_table(kind, problem, light, measured, (mass[:, None] * u).T @ v)
    if not table.any():
        raise FluostreamError(
            "No light from the sources reaches both the support and the detectors. "
            "Check that the mesh is in one piece, and the units of the optics."
        )
    operator = WeightedOperator(u, v, np.ascontiguousarray(table.T), mass, sensitivity)
    rng = np.random.default_rng(config.reduction.seed)
    goal = Goal(config.reduction)
    reduced, certificate = reduce_pairs(operator, mass, goal, rng, memory, progress)
    return WeightedReduction(
        weights=Weights(kind, pairs=table),
        source_modes=np.eye(sources),
        detector_modes=np.eye(detectors),
        reduced=reduced,
        certificate=certificate,
        penalty=operator.penalty,
    )


def pair_table(
    kind: str, problem: Problem, light: Floats | None, measured: Bools, glow: Floats
) -> Floats:
    """Each pair's weight. `glow` holds the readings of an even concentration."""
    if kind == "born":
        assert light is not None
        return np.asarray(np.divide(measured, light, out=np.zeros(light.shape), where=light > 0))
    lit = measured & (glow > 0)
    peaks = np.where(lit.any(axis=1), (glow * lit).max(axis=1), 1)[:, None]
    shares = np.where(lit, glow / peaks, 1) + (_CAMERA_RANGE if problem.binning else 0)
    return np.asarray(lit / (peaks * shares**_POWER))
