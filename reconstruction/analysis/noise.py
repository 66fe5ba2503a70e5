"""The variance of each pair's value, read off the residual of a scan.

The residual shows only part of the noise, and smears it. So noise of four usual kinds is simulated
and put through the same fit, and the mixture is found whose residual is like the scan's.

The residual also holds the model's error, which is no noise. Much of that is smooth from optode to
optode, and nearly all of it repeats from scan to scan, so differences are taken along both.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.sparse import csr_array, eye_array
from scipy.spatial import KDTree

from reconstruction.analysis.pair_fit import PairFit
from reconstruction.core.arrays import Floats, Ints
from reconstruction.core.threads import in_parallel
from reconstruction.model.model import Model
from reconstruction.model.result import Result
from reconstruction.online.analyser import Analyser
from reconstruction.online.blank import Subtractor
from reconstruction.online.gaps import Pattern

_NEAREST_OPTODES = 4
_LEAST_SPARE_READINGS = 20
_SIMULATED_READINGS = 40_000
_MOST_SIMULATED_SCANS = 24
# With this many readings behind a sum, their own residuals count as much as the mixture.
_TRUSTED_READINGS = 50


@dataclass(frozen=True)
class Evidence:
    """What one scan tells of its noise. Pair arrays are detectors × sources.

    `kinds` (4, pairs) are the variances of each kind of noise, up to a factor. `classes` sorts the
    pairs by the brightness in which those differ, and is -1 at the gaps.
    """

    fit: PairFit
    coordinates: Floats
    residual: Floats
    kinds: Floats
    classes: Ints


@dataclass(frozen=True)
class Noise:
    """A noise model: the pairs' `variances`, and their squared residuals, found and expected."""

    variances: Floats
    found: Floats
    expected: Floats

    def of_sum(self, influence: Floats) -> float:
        """The variance of Σ influence · value."""
        weights = np.where(self.variances > 0, influence**2, 0)
        shares = weights * self.variances
        variance = float(shares.sum())
        if not variance:
            return 0.0
        # Where the mixture is wrong, the pairs that this sum rests on show it.
        excess = np.vdot(weights, self.found) / np.vdot(weights, self.expected)
        readings = 1 / np.square(shares / variance).sum()
        trust = readings / (readings + _TRUSTED_READINGS)
        return float(variance * (1 + trust * (excess - 1)))


class NoiseReader:
    """The noise estimate for the results of one model. One thread at a time may use it."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._analyse, self._subtract = Analyser(model), Subtractor(model)
        rules, space, scene = model.compression.preprocessing, model.compression.space, model.scene
        self._across = [
            (
                _differences(scene.detector_positions[block.detectors]),
                _differences(scene.source_positions[block.sources]),
            )
            for block in space.blocks
        ]
        self._weights = np.broadcast_to(space.weights(), space.shape).T
        self._factors = space.fit_weights().T ** 2
        sources = np.arange(space.shape[0])
        self._light = np.ones(1) if rules.excitation is None else rules.light(sources).T

    def evidence(self, result: Result) -> Evidence | None:
        """None if the fit leaves too little unexplained, or has gaps in an H¹ norm."""
        model, rules, compressed = self._model, self._model.compression, result.compressed
        if result.blank:
            compressed = self._subtract(compressed, result.blank.compressed)
        spectrum = self._analyse(compressed).exact()
        counted = Pattern.of(compressed, rules).counted(rules).T & (self._weights > 0)
        spare = np.count_nonzero(counted) - len(spectrum.values)
        in_h1 = not rules.space.euclidean
        if spare < _LEAST_SPARE_READINGS or (in_h1 and spectrum.rotation is not None):
            return None
        fit = PairFit(model, spectrum, counted * self._factors)
        # The background is subtracted, but its shot noise stays.
        weighted = np.abs(fit.explained(result.compressed.matrix))
        emission = weighted / np.where(counted, self._weights, np.inf)
        ratios = emission / np.where(self._light > 0, self._light, np.inf)
        # Read noise, shot noise, proportional noise, and the excitation's shot noise in the ratio.
        kinds = np.array([np.ones_like(emission), emission, emission**2, emission * ratios])
        return Evidence(
            fit=fit,
            coordinates=model.reduced.coordinates(compressed.matrix),
            residual=self._roughness(fit.residual(compressed.matrix)),
            kinds=kinds * (fit.factors * self._weights) ** 2,
            classes=np.where(counted, 3 * _ranks(emission, 8) + _ranks(ratios, 3), -1),
        )

    def noise(self, scan: Evidence, neighbours: Sequence[Evidence]) -> Noise:
        """`neighbours` are other scans of the same body, if there are any."""
        residual, kinds = _without_repeats(scan, neighbours)
        pairs = scan.classes.size
        count = int(np.clip(_SIMULATED_READINGS // pairs, 1, _MOST_SIMULATED_SCANS))

        def mean_squares(variances: Floats) -> Floats:
            residuals = map(scan.fit.residual, simulated(scan.fit, variances, count))
            return np.asarray(sum(self._roughness(values) ** 2 for values in residuals) / count)

        squares = np.array(list(in_parallel(mean_squares, kinds)))
        mixture = _mixture(residual**2, squares, scan.classes)
        return Noise(
            variances=np.tensordot(mixture, scan.kinds, 1),
            found=residual**2,
            expected=np.tensordot(mixture, squares, 1),
        )

    def _roughness(self, values: Floats) -> Floats:
        views = zip(self._across, np.hsplit(values, len(self._across)), strict=True)
        return np.hstack([detectors @ view @ sources.T for (detectors, sources), view in views])


def simulated(fit: PairFit, variances: Floats, count: int) -> Iterator[Floats]:
    """M_KK of that many scans of nothing but noise. They are the same on every run."""
    random, deviations = np.random.default_rng(0), np.sqrt(variances)
    for _ in range(count):
        yield fit.compressed(deviations * random.choice([-1.0, 1.0], variances.shape))


def _without_repeats(scan: Evidence, others: Sequence[Evidence]) -> tuple[Floats, Floats]:
    """The residual less what the other scans foretell of it, and the kinds of its noise.

    The model's error is linear in the concentration. So the combination of other scans that has
    this one's signal has its error too.
    """
    # The same readings, solved twice, would cancel the noise as well.
    others = [other for other in others if _cosine(scan.residual, other.residual) < 1 - 1e-6]
    if not others:
        return scan.residual, scan.kinds
    signals = np.column_stack([other.coordinates for other in others])
    shares = np.linalg.lstsq(signals, scan.coordinates, rcond=1e-2)[0]
    residual = scan.residual - np.tensordot(shares, [other.residual for other in others], 1)
    if np.vdot(residual, residual) > (1 + shares @ shares) * np.vdot(scan.residual, scan.residual):
        return scan.residual, scan.kinds
    return residual, scan.kinds + np.tensordot(shares**2, [other.kinds for other in others], 1)


def _mixture(squares: Floats, kinds: Floats, classes: Ints) -> Floats:
    """How much of each kind's squares best gives every class of pairs its sum of `squares`."""

    def by_class(values: Floats) -> Floats:
        return np.asarray(np.bincount(classes.ravel() + 1, values.ravel())[1:], float)

    found, counts = by_class(squares), by_class(np.ones_like(squares))
    design = np.column_stack([by_class(kind) for kind in kinds])
    expected, mixture = found, np.zeros(len(kinds))
    # A sum of squares scatters in proportion to its mean, which each round knows better.
    for _ in range(3):
        weights = np.sqrt(counts) / np.where(expected > 0, expected, np.inf)
        weighted = weights[:, None] * design
        sizes = np.maximum(weighted.max(axis=0), np.finfo(float).tiny)
        mixture = nnls(weighted / sizes, weights * found)[0] / sizes
        expected = design @ mixture
    return mixture


def _differences(positions: Floats) -> csr_array:
    """Takes from each optode's value the mean of its nearest neighbours'."""
    count = len(positions)
    if count <= 2 * _NEAREST_OPTODES:
        return csr_array(eye_array(count))
    nearest = KDTree(positions).query(positions, 1 + _NEAREST_OPTODES)[1][:, 1:]
    entries = np.repeat(np.arange(count), _NEAREST_OPTODES), nearest.ravel()
    means = csr_array((np.full(nearest.size, 1 / _NEAREST_OPTODES), entries), (count, count))
    return csr_array(eye_array(count) - means)


def _ranks(values: Floats, count: int) -> Ints:
    """Which of `count` equally full classes each value is in. Zeros do not fill any."""
    positive = values[values > 0]
    edges = np.quantile(positive, np.arange(1, count) / count) if len(positive) else positive
    return np.asarray(np.searchsorted(edges, values))


def _cosine(first: Floats, second: Floats) -> float:
    lengths = float(np.linalg.norm(first) * np.linalg.norm(second))
    return abs(float(np.vdot(first, second))) / lengths if lengths else 1.0
