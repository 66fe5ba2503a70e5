"""The Born ratio, steadied where the excitation is dim.

With measured excitation X and modelled L, the emission is multiplied by L / X, which cancels the
gains. Where X drowns in noise that factor is wild. So with the frame's gain g and a floor e of
three times the noise, the factor is (L·X + e²/g) / (X² + e²): L / X where the light is bright, and
1 / g where it is dim. A frame that shows no noise has e = 0.
"""

from dataclasses import dataclass

import numpy as np

from reconstruction.core.arrays import Bools, Floats, median

_EVIDENCE = 4  # readings at or below zero from which a frame's noise is measured
SHADOW = 30  # a reading this many times below the frame's trend is no measure of a gain


@dataclass(frozen=True)
class Ratio:
    """The `factors` on the emission, and where there is none. `dim` readings follow the model."""

    factors: Floats
    blind: Bools
    dim: Bools


def born_ratio(measured: Floats, modelled: Floats, usable: Bools, steadied: bool = True) -> Ratio:
    """For frames (n, detectors), each on its own, so that their order and batches are free."""
    factors = np.zeros_like(measured)
    blind = np.ones(measured.shape, bool)
    dim = np.zeros(measured.shape, bool)
    of_frame = _of_frame if steadied else _plain
    for frame, known in enumerate(usable):
        # A mask alone indexes several times as fast as a row's number with a mask.
        light = modelled[frame][known]
        if (light > 0).any():
            ratio = of_frame(measured[frame][known], light)
            factors[frame][known] = ratio.factors
            blind[frame][known] = ratio.blind
            dim[frame][known] = ratio.dim
    return Ratio(factors, blind, dim)


def _of_frame(measured: Floats, modelled: Floats) -> Ratio:
    light = np.maximum(modelled, 0)
    gain = (measured @ light) / (light @ light)
    floor = 3 * _noise(measured, gain * light)
    if not floor:
        return _plain(measured, modelled)
    if gain * np.linalg.norm(light) < 3 * floor:
        nothing = np.ones(len(measured), bool)
        return Ratio(np.zeros(len(measured)), nothing, nothing)
    factors = (light * measured + floor**2 / gain) / (measured**2 + floor**2)
    shadowed = SHADOW * (np.maximum(measured, 0) + floor) < gain * light
    return Ratio(factors, shadowed | (measured < -3 * floor), gain * light < floor)


def _plain(measured: Floats, modelled: Floats) -> Ratio:
    lit = (measured > 0) & (modelled > 0)
    gains = np.divide(measured, modelled, out=np.ones(len(lit)), where=lit)
    blind = ~lit
    if lit.any():
        faint = measured < 1e-2 * measured.max()
        blind |= faint & (SHADOW * gains < median(gains[lit]))
    return Ratio(1 / gains, blind, np.zeros(len(lit), bool))


def _noise(measured: Floats, expected: Floats) -> float:
    """The noise of a dark reading, or 0 if the frame does not show it."""
    unlit = measured <= 0
    if np.count_nonzero(unlit) < _EVIDENCE:
        return 0.0
    # The median of the negative half of a normal distribution is 0.67 standard deviations.
    noise = -median(measured[unlit]) / 0.6745
    if not noise and not unlit.all():
        # Counts that stop at zero are as uncertain as their smallest step.
        noise = float(measured[~unlit].min())
    # Noise goes below zero only where little light is expected; marks for bad pairs go anywhere.
    faint = expected < 3 * noise
    plausible = np.count_nonzero(unlit & faint) >= max(_EVIDENCE, np.count_nonzero(faint) / 50)
    return noise if plausible else 0.0
