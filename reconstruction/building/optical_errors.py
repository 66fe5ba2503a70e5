"""How far an amount moves when the optics are not as assumed, for a small target at each place.

All is linearised, on a coarse lattice and a sample of the pairs. The target's amount and position
are fitted to its readings, as any image does. For the normalised Born ratio the absorption is first
fitted to the excitation, as by calibration, and so hides much of a wrong scattering.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve
from scipy.sparse import csr_array

from reconstruction.core.arrays import Floats, Ints
from reconstruction.forward.coarse import CoarseMedium
from reconstruction.forward.problem import Problem
from reconstruction.geometry.hats import HatBasis
from reconstruction.model.uncertainty import OpticalErrors

# Standard deviations of log μs′ and log μa: from place to place, and of emission over excitation.
_BLOTCHES = 0.12, 0.35
EMISSION = 0.05, 0.1
# A scattering that is known better than this is that of a phantom, which has few blotches.
_PHANTOM = 0.05
_PAIRS, _DRAWS = 1200, 8
# Calibration matches the excitation this closely, where it exceeds that share of a frame's peak.
_MISFIT, _BRIGHT = 0.03, 0.01
# The cost of moving a target by one step of the lattice, as a share of its squared readings.
_RELUCTANCE = 1e-3
# Where no light reaches, a relative error means nothing.
_LARGEST = 3.0


@dataclass(frozen=True)
class _Pairs:
    """A sample of pairs: each one's source, its detector among those of all views, and weight."""

    sources: Ints
    detectors: Ints
    weights: Floats


def optical_errors(
    problem: Problem, hats: HatBasis, weights: Floats, scattering: float, *, emission_assumed: bool
) -> tuple[OpticalErrors, OpticalErrors]:
    """Those of normalised and of raw readings.

    `weights` is the fit's table of pairs, and `scattering` the standard deviation of log μs′.
    """
    pairs = _sample(problem, weights)
    first = second = CoarseMedium.of(problem.excitation, problem.surface, hats)
    if not all(map(np.array_equal, problem.excitation.coefficients, problem.emission.coefficients)):
        second = CoarseMedium.of(problem.emission, problem.surface, hats)
    sources = (hats.values.T @ problem.sources.loads)[:, pairs.sources]
    detectors = (hats.values.T @ problem.detectors.loads)[:, pairs.detectors]
    # The fields of each pair, (knots, pairs), and the derivatives, (2, knots, pairs or places).
    u, v = first.green @ sources, second.green @ detectors
    light = np.asarray(detectors.multiply(u).sum(axis=0))
    estimators = _estimators(u * v * pairs.weights, hats) * pairs.weights
    by_pair = first.sensitivities(u, first.green @ detectors)
    of_excitation = first.sensitivities(first.green, u @ (estimators * v).T)
    of_emission = second.sensitivities(second.green, v @ (estimators * u).T)
    # From here on all numbers are shares, for which single precision is enough and twice as fast.
    of_light, raw = (by_pair / light).astype("f4"), (of_excitation + of_emission).astype("f4")
    ratio = raw - of_light @ (estimators * u * v).T.astype("f4")
    smoothing = hats.smoothing().astype("f4")
    normalised = _calibrated(ratio, of_light, light, pairs.sources, smoothing)

    blotches = np.multiply(_BLOTCHES, min(scattering / _PHANTOM, 1), dtype="f4")
    emission = emission_assumed * np.array(EMISSION)[:, None] * of_emission.sum(axis=1)

    def errors(derivatives: Floats, coupling: float) -> OpticalErrors:
        overall = scattering * (derivatives[0].sum(axis=0, keepdims=True) + coupling)
        local = _few_rows(np.vstack(list(blotches[:, None, None] * (smoothing.T @ derivatives))))
        return OpticalErrors(*(np.clip(x, -_LARGEST, _LARGEST) for x in (overall, local, emission)))

    return errors(normalised, 0.0), errors(raw, _coupling(problem))


def _coupling(problem: Problem) -> float:
    """How readings change with log μs′ because sources and fibres act at a depth of 1/μs′."""
    medium = problem.excitation
    depth, extrapolation = medium.depth.mean(), medium.kappa.mean() / medium.rho.mean()
    return float(-(1 if problem.binning else 2) * depth / (depth + extrapolation))


def _sample(problem: Problem, weights: Floats) -> _Pairs:
    fitted = np.flatnonzero(weights)
    chosen = np.random.default_rng(0).choice(fitted, min(len(fitted), _PAIRS), replace=False)
    sources, detectors = np.unravel_index(chosen, problem.shape)
    views = sources // (len(problem.sources) // problem.view_count)
    return _Pairs(sources, views * problem.shape[1] + detectors, weights.flat[chosen])


def _estimators(readings: Floats, hats: HatBasis) -> Floats:
    """For a target with each row of `readings`, the sum over the pairs that gives its amount."""
    moves = [slope @ readings for slope in hats.slopes()]
    sizes = np.maximum(np.linalg.norm(readings, axis=1), 1e-150)[:, None]
    design = np.stack([readings, *moves], axis=1) / sizes[:, None]
    normal = design @ design.mT + np.diag([1e-12] + [_RELUCTANCE] * len(moves))
    return np.asarray((np.linalg.inv(normal)[:, :1] @ design)[:, 0] / sizes)


def _calibrated(
    of_amounts: Floats, of_light: Floats, light: Floats, sources: Ints, smoothing: Floats
) -> Floats:
    """The amounts' derivatives if the model's absorption follows the measured excitation."""
    peaks = np.zeros(sources.max() + 1)
    np.maximum.at(peaks, sources, light)
    bright = np.flatnonzero(light > _BRIGHT * peaks[sources])
    frames = csr_array((np.ones(len(bright), "f4"), (np.arange(len(bright)), sources[bright])))
    # Each frame has a gain of its own, so only its shape tells anything.
    shapes = of_light[:, :, bright].reshape(-1, len(bright))
    shapes -= (shapes @ frames / np.maximum(frames.sum(axis=0), 1))[:, sources[bright]]
    # The prior of log μa: blotches, and one factor for all.
    prior = np.column_stack([_BLOTCHES[1] * smoothing, np.ones(len(smoothing), "f4")])
    effects = prior.T @ shapes[len(smoothing) :]
    covariance = effects.T.astype(float) @ effects + _MISFIT**2 * np.eye(len(bright))
    gains = solve(covariance, (prior @ effects).T @ of_amounts[1], assume_a="pos")
    return np.asarray(of_amounts - (shapes @ gains.astype("f4")).reshape(of_amounts.shape))


def _few_rows(causes: Floats) -> Floats:
    """Random mixtures of the rows, scaled so that each place keeps its variance."""
    mixtures = np.random.default_rng(0).standard_normal((_DRAWS, len(causes)), "f4") @ causes
    lengths = np.maximum(np.linalg.norm(mixtures, axis=0), 1e-30)
    return np.asarray(mixtures * np.linalg.norm(causes, axis=0) / lengths)
