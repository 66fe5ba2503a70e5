"""Measured frames beside those that an image predicts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from reconstruction.core.arrays import Floats
from reconstruction.model.batches import batches
from reconstruction.model.model import Model
from reconstruction.model.result import Result
from reconstruction.online.background import background_coordinates
from reconstruction.online.gaps import Pattern


@dataclass(frozen=True)
class Comparison:
    """Two tables of sources × detectors in one unit, with NaN for pairs that were not fitted.

    `frame` is the rows and columns of a camera's bins, and None for other detectors.
    """

    measured: Floats
    predicted: Floats
    frame: tuple[int, int] | None
    views: int = 1


def compare_frames(
    model: Model, result: Result, readings: ArrayLike, excitation: ArrayLike | None = None
) -> Comparison:
    """The readings as they were fitted: binned, and times the Born ratio's factor."""
    compression = model.compression
    rules, space = compression.preprocessing, compression.space
    weights = space.weights()
    if space.ratio_rule == "scan":
        measured = space.unfold(result.compressed.matrix) / np.where(weights != 0, weights, 1)
    else:
        measured = np.zeros(space.shape)
        for batch, frames, light in batches(rules, readings, excitation):
            measured[batch] = compression.prepare(result.compressed, batch, frames, light).values
    counted = Pattern.of(result.compressed, compression).counted(compression)
    density = model.norm_weights * result.concentration[model.support]
    coordinates = model.singular_values * (model.reduced.synthesis_basis @ density.astype("f4"))
    coordinates = coordinates + background_coordinates(model, result)
    predicted = space.unfold(model.reduced.expand(coordinates))
    if result.blank:
        counted &= Pattern.of(result.blank.compressed, compression).counted(compression)
        squares = space.fit_weights() ** 2
        blank = space.unfold(result.blank.compressed.matrix)
        predicted += blank / np.where(squares > 0, squares, np.inf)
    counted &= weights != 0
    predicted = np.divide(predicted, weights, out=np.full(counted.shape, np.nan), where=counted)
    binning = rules.cleaning.binning
    frame = binning.shape if binning else None
    return Comparison(np.where(counted, measured, np.nan), predicted, frame, space.view_count)
