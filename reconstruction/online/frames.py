"""Measured frames beside those that an image predicts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from reconstruction.core.arrays import Floats
from reconstruction.model.model import Model
from reconstruction.model.result import Result
from reconstruction.online.gaps import Pattern


@dataclass(frozen=True)
class Comparison:
    """Both are sources × detectors in one unit, with NaN for the pairs that were not fitted.

    `frame` is the rows and columns of a camera's bins, and None for other detectors.
    """

    measured: Floats
    predicted: Floats
    frame: tuple[int, int] | None


def compare_frames(
    model: Model, result: Result, readings: ArrayLike, excitation: ArrayLike | None = None
) -> Comparison:
    """The readings as they were fitted: binned, and times the Born ratio's factor."""
    rules = model.compression
    sources = np.arange(len(rules.source_modes))
    measured = np.zeros((len(sources), len(rules.detector_modes)))
    for batch, frames, light in model.batches(readings, excitation):
        measured[batch] = rules.prepare(batch, frames, light).values
    counted = Pattern.of(result.tally, rules).counted(rules)
    weights = rules.weights.of(sources)
    if rules.weights.pairs is not None:
        # Here the ratio is taken in the tally, which holds every pair.
        measured = result.tally.matrix.T / np.where(weights != 0, weights, 1)

    density = model.norm_weights * result.concentration[model.support]
    coordinates = model.singular_values * (model.reduced.synthesis_basis @ density.astype("f4"))
    predicted = model.unfold(model.reduced.expand(coordinates))
    if result.blank:
        counted &= Pattern.of(result.blank.tally, rules).counted(rules)
        background = model.unfold(result.blank.tally.matrix)
        predicted += background * (rules.light(sources) ** 2 if rules.born_weights else 1)
    counted &= weights != 0
    predicted = np.divide(predicted, weights, out=np.full(counted.shape, np.nan), where=counted)
    binning = rules.cleaning.binning
    frame = binning.shape if binning else None
    return Comparison(np.where(counted, measured, np.nan), predicted, frame)
