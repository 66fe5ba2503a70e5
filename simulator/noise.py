"""What a real instrument does to perfect readings."""

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.setup.problem import channel_mask
from reconstruction.setup.simulation_config import NoiseConfig


class Instrument:
    """Gains and dead channels that stay as they are, and noise that is new for every frame."""

    def __init__(self, settings: NoiseConfig, sources: int, detectors: int) -> None:
        self._settings = settings
        rng = np.random.default_rng(settings.seed)

        def gains(name: str, count: int) -> Floats:
            dead = channel_mask(f"noise.dead_{name}", getattr(settings, f"dead_{name}"), count)
            return np.where(dead, np.nan, 1 + settings.gain * rng.uniform(-1, 1, count))

        self._source_gains, self._detector_gains = (
            gains("sources", sources),
            gains("detectors", detectors),
        )

    def read(
        self, light: Floats, full_scale: float, scan: int, source: int, channel: int
    ) -> Floats:
        """One frame. `full_scale` is the light to which `photons` and `read` refer."""
        settings = self._settings
        rng = np.random.default_rng([settings.seed, scan, source, channel + 1])
        gains = self._source_gains[source] * self._detector_gains
        values = light * np.nan_to_num(gains)
        if settings.photons and full_scale:
            per_photon = full_scale / settings.photons
            values = per_photon * rng.poisson(np.clip(values / per_photon, 0, 1e18))
        if settings.relative:
            values *= 1 + settings.relative * rng.standard_normal(len(values))
        if settings.read:
            values += settings.read * full_scale * rng.standard_normal(len(values))
        return np.where(np.isnan(gains), np.nan, values)
