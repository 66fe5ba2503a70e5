"""The standard deviation that the readings' noise gives to an amount in a linear image.

For a given α an amount is Σ a · value over the pairs, so its variance is Σ a² · variance. An α that
a rule has chosen moves with the noise too, and what that adds is simulated.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import TypeVar

import numpy as np

from reconstruction.analysis.noise import Evidence, Noise, NoiseReader, simulated
from reconstruction.analysis.pair_fit import PairFit
from reconstruction.analysis.regions import Region
from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.core.threads import in_parallel
from reconstruction.model.model import Model
from reconstruction.model.result import Fit, Result
from reconstruction.online.method import RULES, Method
from reconstruction.online.regularisation import choose_alpha, filter_factors

_Item = TypeVar("_Item")
_REPEATS = 48
_SIMULATED_READINGS = 500_000


class Deviations:
    """The amounts' standard deviations in one model's results. One thread at a time may use it."""

    def __init__(self, model: Model, regions: Sequence[Region]) -> None:
        self._model, self._reader = model, NoiseReader(model)
        self._regions = regions

    def __call__(self, result: Result) -> dict[str, float]:
        """By the `key` of each region. It is empty if the result allows no estimate."""
        return next(self.of_series([result]))

    def of_series(self, results: Iterable[Result]) -> Iterator[dict[str, float]]:
        """The same for each of these, which come in the order of their times."""
        examined = ((result.fit, self._evidence(result)) for result in results)
        for (fit, evidence), others in _with_neighbours(examined):
            if evidence is None:
                yield {}
                continue
            noise = self._reader.noise(evidence, [other for _, other in others if other])
            deviations = np.sqrt(self._variances(evidence.fit, fit, noise))
            keys = [region.key for region in self._regions]
            yield dict(zip(keys, deviations.tolist(), strict=True))

    @cached_property
    def _amounts(self) -> Floats:
        """Each region's amount in each function of the basis, (regions, N)."""
        model = self._model
        weights = np.zeros((len(self._regions), len(model.scene.mesh.points)), np.float32)
        for row, region in zip(weights, self._regions, strict=True):
            row[region.nodes] = region.weights
        return (weights[:, model.support] @ model.reduced.synthesis_basis.T).astype(float)

    def _evidence(self, result: Result) -> Evidence | None:
        _check_model(result, self._model)
        linear = not (result.fit.nonnegative or result.fit.prior)
        return self._reader.evidence(result) if linear and result.fit.pairs else None

    def _variances(self, pairs: PairFit, fit: Fit, noise: Noise) -> Floats:
        values = pairs.spectrum.values
        unfiltered = pairs.turned(self._amounts) / values
        filtered = unfiltered * filter_factors(values, fit.alpha, fit.filter)
        found = in_parallel(lambda weights: noise.of_sum(pairs.influence(weights)), filtered)
        variances = np.array(list(found))
        if fit.alpha_rule in RULES:
            variances *= _growth_by_rule(pairs, fit, noise, unfiltered)
        return variances


def _check_model(result: Result, model: Model) -> None:
    differences = result.signature.differences(model.compression.signature)
    if not (differences or result.certificate.same_reduction(model.certificate)):
        differences = ["its tolerance or its support differs"]
    if differences:
        raise FluostreamError(
            f"The scan '{result.scan.label}' was solved with another model: "
            f"{'; '.join(differences)}. Give the model that it was made with."
        )


def _growth_by_rule(pairs: PairFit, fit: Fit, noise: Noise, unfiltered: Floats) -> Floats:
    """Each amount's variance when the rule chooses α anew for every repeat, over that at one α."""
    spectrum, method = pairs.spectrum, Method(alpha=fit.alpha_rule, filter=fit.filter)
    disturbances = _disturbances(pairs, noise)
    repeats = spectrum.data + disturbances
    # A repeat has the scan's noise too. That shifts every α, so only their scatter counts.
    noisier = replace(spectrum, outside=2 * spectrum.outside)
    level = 2**0.5 * fit.noise
    alphas = np.array(
        [choose_alpha(pairs.model, replace(noisier, data=data), method, level) for data in repeats]
    )
    alphas *= fit.alpha / np.median(alphas)
    steady = repeats * filter_factors(spectrum.values, fit.alpha, fit.filter)
    moving = repeats * filter_factors(spectrum.values, alphas[:, None], fit.filter)
    before, after = ((data @ unfiltered.T).var(axis=0) for data in (steady, moving))
    return np.asarray(np.divide(after, before, out=np.ones_like(after), where=before > 0))


def _disturbances(pairs: PairFit, noise: Noise) -> Floats:
    """What noise adds to the data in each repeat, (repeats, N)."""
    count = int(np.clip(_SIMULATED_READINGS // noise.variances.size, 4, _REPEATS))
    drawn = np.array([pairs.data(matrix) for matrix in simulated(pairs, noise.variances, count)])
    # Large scans are dear to simulate, but their data are nearly independent of each other.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_REPEATS, drawn.shape[1]))
    signs[:count] = 1
    return np.asarray(signs * drawn[np.arange(_REPEATS) % count])


def _with_neighbours(items: Iterator[_Item]) -> Iterator[tuple[_Item, list[_Item]]]:
    """Each item with the two that are nearest to it in the sequence."""
    window = list(islice(items, 3))
    if window:
        yield window[0], window[1:]
    for following in items:
        yield window[1], [window[0], window[2]]
        window = [*window[1:], following]
    for position in range(1, len(window)):
        yield window[position], window[:position] + window[position + 1 :]
