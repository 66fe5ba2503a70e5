"""What a real instrument does to perfect readings."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Bools, Floats
from reconstruction.forward.problem import Problem
from reconstruction.setup.config import Config
from reconstruction.setup.pairs import dark_offsets, emission_gains, linked_pairs
from reconstruction.setup.problem import channel_mask
from simulator import camera

EMISSION, EXCITATION = 0, 1


class Instrument:
    """The simulated hardware: gains and dead channels that stay, and new noise in every frame.

    `problem` has a detector for each raw pixel, and `frame` is a camera's (rows, columns).
    """

    def __init__(self, config: Config, problem: Problem, frame: tuple[int, int] | None) -> None:
        self._settings = settings = config.noise
        readings = config.readings
        sources, detectors = problem.shape
        rng = np.random.default_rng(settings.seed)
        self._source_gains = 1 + settings.gain * rng.uniform(-1, 1, sources)
        self._detector_gains = 1 + settings.gain * rng.uniform(-1, 1, detectors)
        if settings.camera and frame:
            self._detector_gains *= camera.vignette(settings.camera, frame)
        self._dead_sources = channel_mask("noise.dead_sources", settings.dead_sources, sources)
        self._dead = channel_mask("noise.dead_detectors", settings.dead_detectors, detectors)
        self._live_sources = problem.sources.live
        self._live_in_view = problem.detectors.live.reshape(problem.view_count, detectors)
        self._links = linked_pairs(config, problem)
        darks = readings.dark, readings.excitation_dark
        self._darks = [dark_offsets(dark, detectors, frame) for dark in darks]
        self._emission_gains = emission_gains(readings.emission_gain, sources)
        self._bleed = readings.bleed if settings.bleed is None else settings.bleed
        self._saturation = readings.saturation or np.inf
        self._full_scales = [0.0, 0.0]
        self._powers: Floats = np.ones(sources)

    def set_full_scales(self, emission: Floats, excitation: Floats) -> None:
        """Refer `photons` and `read` to the brightest of this light."""
        brightest = self._emission_gains.max() * (emission + self._bleed * excitation).max()
        self._full_scales = [float(brightest), float(excitation.max())]

    def brightest(self, source: int, excitation: Floats) -> float:
        """The most that a detector gets of this source's light."""
        return float((self._gains(source) * excitation).max())

    def set_powers(self, brightest: Floats) -> None:
        """Set the laser so that the camera's excitation frames reach their `peak`."""
        assert self._settings.camera
        self._powers = camera.laser_powers(self._settings.camera, brightest)

    def read(
        self, emission: Floats, excitation: Floats | None, scan: int, source: int
    ) -> tuple[NDArray[Any], NDArray[Any] | None]:
        """The two frames of one source, from the light at the detectors."""
        if excitation is not None and self._bleed:
            emission = emission + self._bleed * excitation
        readings = self._frame(self._emission_gains[source] * emission, scan, source, EMISSION)
        if excitation is None:
            return readings, None
        return readings, self._frame(excitation, scan, source, EXCITATION)

    def dark_frame(self, number: int) -> NDArray[np.uint16]:
        """What the camera's emission channel reads with the laser off."""
        rng = np.random.default_rng([self._settings.seed, number, 0, 3])
        return self._counts(np.zeros(len(self._dead)), EMISSION, rng)

    def _gains(self, source: int) -> Floats:
        shining = self._live(source) & ~self._dead_sources[source]
        return np.asarray(shining * self._source_gains[source] * self._detector_gains)

    def _live(self, source: int) -> Bools:
        """The detectors that the configuration lets read this source."""
        view = source * len(self._live_in_view) // len(self._live_sources)
        return np.asarray(self._live_in_view[view] & self._live_sources[source])

    def _frame(self, light: Floats, scan: int, source: int, channel: int) -> NDArray[Any]:
        rng = np.random.default_rng([self._settings.seed, scan, source, channel + 1])
        if self._settings.camera:
            return self._counts(self._powers[source] * self._gains(source) * light, channel, rng)
        gains = self._source_gains[source] * self._detector_gains
        dead = self._dead | self._dead_sources[source]
        values = self._noisy(np.where(dead, 0, light * gains), self._full_scales[channel], rng)
        measured = self._live(source) & ~dead
        if self._links is not None:
            measured &= self._links[:, source]
        values = np.minimum(values + self._darks[channel], self._saturation)
        return np.where(measured, values, np.nan)

    def _counts(self, light: Floats, channel: int, rng: np.random.Generator) -> NDArray[np.uint16]:
        assert self._settings.camera
        frame = camera.counts(
            light,
            self._darks[channel],
            read_noise=self._settings.camera.read_noise,
            relative=self._settings.relative,
            saturation=self._saturation,
            rng=rng,
        )
        frame[self._dead] = 0
        return frame

    def _noisy(self, values: Floats, full_scale: float, rng: np.random.Generator) -> Floats:
        settings = self._settings
        if settings.photons and full_scale:
            per_photon = full_scale / settings.photons
            values = per_photon * rng.poisson(np.clip(values / per_photon, 0, 1e18))
        if settings.relative:
            values = values * (1 + settings.relative * rng.standard_normal(len(values)))
        if settings.read:
            values = values + settings.read * full_scale * rng.standard_normal(len(values))
        return values
