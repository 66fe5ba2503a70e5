"""The Born ratio of a scanner with a weight for each pair, steadied over the whole scan.

Such weights make the most of dim pairs, and a frame of a few fibres does not show its noise. The
whole scan does, in its readings at or below zero. The bright pairs then give a trend, of gains
times a power of the modelled light, and each reading is drawn to it as far as its noise warrants.
A scan that shows no noise keeps its plain ratios.
"""

import numpy as np

from reconstruction.core.arrays import Bools, Floats
from reconstruction.model.ratio import SHADOW, Ratio, born_ratio

_BRIGHT = 10  # times the noise
_LEAST_SCATTER = 0.01


def scan_ratio(measured: Floats, modelled: Floats, usable: Bools) -> Ratio:
    """For tables of sources × detectors."""
    usable = usable & (modelled > 0)
    noise = _noise(measured, modelled, usable)
    if noise is None:
        return born_ratio(measured, modelled, usable, steadied=False)
    bright = usable & (measured > _BRIGHT * noise)
    usable = usable & bright.any(axis=1, keepdims=True)
    if not usable.any():
        return Ratio(np.zeros(measured.shape), ~usable, ~usable)

    trend = _trend(measured, np.where(usable, modelled, 1), bright)
    departures = np.log(measured[bright] / trend[bright])
    scatter = max(1.4826 * float(np.median(np.abs(departures))), _LEAST_SCATTER)
    trust = 1 / (1 + (noise / (scatter * trend)) ** 2)
    light = trend + trust * (measured - trend)
    light = np.maximum(light, np.minimum(trend * np.exp(-2 * scatter), noise))
    shadowed = SHADOW * (np.maximum(measured, 0) + 3 * noise) < trend
    blind = ~usable | shadowed
    return Ratio(np.where(blind, 0, modelled / light), blind, trend < 3 * noise)


def _noise(measured: Floats, modelled: Floats, usable: Bools) -> Floats | None:
    """Of each reading, or None if the scan does not show it."""
    lit = usable & (measured > 0)
    if not lit.any():
        return None
    # Noise goes below zero only where little light is expected; marks for bad pairs go anywhere.
    gain = np.median((measured / np.where(lit, modelled, 1))[lit & _upper_half(measured, lit)])
    expected = gain * modelled
    negative = usable & (measured < 0) & (measured > -0.1 * measured[lit].max())
    negative &= expected < -100 * measured
    if negative.any():
        spread = np.sqrt(np.mean(measured[negative] ** 2))
        # A single one may be close to zero by chance.
        return np.full(measured.shape, spread * (1 + 2 / np.count_nonzero(negative)))
    # Counts that stop at zero have shot noise, in steps of the smallest of them.
    step = measured[lit].min()
    counted = np.abs(measured[lit] / step - 2).min() < 0.05
    if counted and (usable & (measured == 0) & (expected < 10 * step)).any():
        return np.asarray(np.sqrt(step * np.maximum(expected, step)))
    return None


def _upper_half(measured: Floats, lit: Bools) -> Bools:
    return np.asarray(measured >= np.median(measured[lit]))


def _trend(measured: Floats, modelled: Floats, bright: Bools) -> Floats:
    """L^power times a gain for each source and each detector, fitted to the bright pairs."""
    logs = np.log(modelled)
    rest = np.log(np.where(bright, measured, 1)) - logs

    def mean(values: Floats, axis: int, doubt: float = 1e-9) -> Floats:
        counts = bright.sum(axis=axis, keepdims=True)
        return np.asarray((values * bright).sum(axis=axis, keepdims=True) / (counts + doubt))

    centred = logs - mean(logs, 1)
    # Wrong absorption bends the light by a power. Pairs of one brightness cannot tell by which.
    leverage = (bright * centred**2).sum() + 1
    detectors: Floats = np.zeros((1, logs.shape[1]))
    bend = 0.0
    for _ in range(30):
        sources = mean(rest - detectors, 1)
        bend = float((bright * centred * (rest - sources - detectors)).sum() / leverage)
        detectors = mean(rest - sources - bend * centred, 0, doubt=0.1)
    return np.asarray(np.exp(logs + sources + detectors + np.clip(bend, -0.5, 0.5) * centred))
