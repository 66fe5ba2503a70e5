"""The excitation readings as a calibration uses them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from reconstruction.core.arrays import Bools, Floats, Ints, blocks
from reconstruction.forward.problem import Problem
from reconstruction.model.cleaning import as_float
from reconstruction.model.preprocessing import Preprocessing

_CAMERA_RANGE = 0.01  # below this share of a frame's peak, noise and stray light take over
_NEAR_FIELD = 2.0  # transport lengths from a source within which diffusion is a poor model


@dataclass(frozen=True)
class Measurement:
    """The raw `readings`, pixels × sources, with the rules and the scanner that they belong to."""

    readings: NDArray[Any]
    rules: Preprocessing
    problem: Problem

    def light(self, order: Ints | None = None) -> Floats:
        """Sources × detectors, 0 where unusable. `order` rearranges each frame's pixels first."""
        cleaning = self.rules.cleaning
        if order is not None:
            dead = None if cleaning.dead_pixels is None else cleaning.dead_pixels[order]
            dark = cleaning.excitation_dark[order]
            cleaning = replace(cleaning, excitation_dark=dark, dead_pixels=dead)
        pixels, sources = self.readings.shape
        light = np.empty((sources, len(self.problem.detectors)))
        for batch in blocks(sources, 2**20 // pixels):
            frames = np.empty((batch.stop - batch.start, pixels))
            as_float(self.readings[:, batch].T, frames)
            with np.errstate(all="ignore"):
                channel = cleaning.excitation(frames if order is None else frames[:, order])
            light[batch] = np.where(channel.unusable, 0, channel.values)
        return light

    def trusted(self, light: Floats) -> Bools:
        """The pairs whose logarithm means something."""
        problem = self.problem
        distances = cdist(problem.sources.positions, problem.detectors.positions)
        far = distances > _NEAR_FIELD * np.median(problem.excitation.depth)
        light = light * (self.rules.measured & far)
        # Noise shows in the readings that it takes below zero.
        floor = -3 * np.minimum(light.min(axis=1, keepdims=True), 0)
        if problem.binning:
            floor = np.maximum(floor, _CAMERA_RANGE * light.max(axis=1, keepdims=True))
        return np.asarray(light > floor)
