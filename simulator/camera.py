"""A 16-bit camera: from light to counts."""

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats
from reconstruction.setup.simulation_config import CameraConfig

FULL_SCALE = 65535
# Above this many counts shot noise is as good as normal, which is several times faster to draw.
_MANY_COUNTS = 50


def vignette(settings: CameraConfig, frame: tuple[int, int]) -> Floats:
    """Each pixel's gain: 1 in the middle of the frame, and 1 - vignetting in its corners."""
    rows, columns = np.meshgrid(*(np.arange(n) - (n - 1) / 2 for n in frame), indexing="ij")
    squared = (rows**2 + columns**2).ravel()
    return np.asarray(1 - settings.vignetting * squared / (squared.max() or 1))


def laser_powers(settings: CameraConfig, brightest: Floats) -> Floats:
    """Counts per unit of light for each source, from the brightest light in its frame."""
    if settings.power == "constant":
        brightest = np.full(len(brightest), brightest.max())
    return np.divide(settings.peak, brightest, out=np.zeros(len(brightest)), where=brightest > 0)


def counts(
    expected: Floats,
    dark: Floats,
    *,
    read_noise: float,
    relative: float,
    saturation: float,
    rng: np.random.Generator,
) -> NDArray[np.uint16]:
    """One exposure of pixels that expect so many counts above their `dark` level."""
    expected = np.clip(expected, 0, 10 * FULL_SCALE)
    few = expected < _MANY_COUNTS
    variance = np.where(few, 0, expected) + read_noise**2 + (relative * expected) ** 2
    expected[few] = rng.poisson(expected[few])
    noise = np.sqrt(variance) * rng.standard_normal(len(expected), np.float32)
    levels = np.rint(dark + expected + noise)
    return np.asarray(np.clip(levels, 0, min(np.ceil(saturation), FULL_SCALE)), np.uint16)
