"""The excitation readings as a calibration uses them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from reconstruction.core.arrays import Bools, Floats, Ints
from reconstruction.core.errors import FluostreamError
from reconstruction.forward.problem import Problem
from reconstruction.model.batches import batches
from reconstruction.model.preprocessing import Preprocessing
from reconstruction.readers.readings import Scan

CAMERA_RANGE = 0.01  # below this share of a frame's peak, noise and stray light take over
NEAR_FIELD = 2.0  # transport lengths from a source within which diffusion is a poor model


@dataclass(frozen=True)
class ExcitationScan:
    """The raw excitation `scan` in the file `name`, with the rules and the scanner that it has.

    Its exposures do not matter, since each frame's gain is free.
    """

    name: str
    scan: Scan
    rules: Preprocessing
    problem: Problem

    def light(self, order: Ints | None = None) -> Floats:
        """Sources × detectors, 0 where unusable. `order` rearranges each frame's pixels first."""
        cleaning = self.rules.cleaning
        if order is not None:
            dead = None if cleaning.dead_pixels is None else cleaning.dead_pixels[order]
            dark = cleaning.excitation_dark[order]
            cleaning = replace(cleaning, excitation_dark=dark, dead_pixels=dead)
        light = np.empty(self.problem.shape)
        for sources, frames, _ in batches(self.rules, self.scan.readings, None):
            with np.errstate(all="ignore"):
                channel = cleaning.excitation(frames if order is None else frames[:, order])
            light[sources] = np.where(channel.unusable, 0, channel.values)
        return light

    def trusted(self, light: Floats) -> Bools:
        """The pairs whose logarithm means something."""
        problem = self.problem
        distances = np.vstack(
            [cdist(v.sources.positions, v.detectors.positions) for v in problem.views]
        )
        far = distances > NEAR_FIELD * np.median(problem.excitation.depth)
        light = light * (self.rules.measured & far)
        floor = noise_floor(light)
        if problem.binning:
            floor = np.maximum(floor, CAMERA_RANGE * light.max(axis=1, keepdims=True))
        return np.asarray(light > floor)

    def require_enough(self, pairs: int, freedom: int) -> None:
        """`freedom` counts the usable pairs beyond those that the gains use up."""
        if freedom < 5:
            raise FluostreamError(
                f"{self.name} has {pairs} usable readings, too few to tell the absorption from "
                "the gains of the sources and the detectors."
            )


def noise_floor(light: Floats) -> Floats:
    """For each frame, (frames, 1). Noise shows in the readings that it takes below zero."""
    return np.asarray(-3 * np.minimum(light.min(axis=1, keepdims=True), 0))
