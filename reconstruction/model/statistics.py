"""The numbers that are kept of each frame, from which a scan's faults are told later."""

from collections.abc import Mapping
from functools import cache

import numpy as np

from reconstruction.core.arrays import Bools, Floats, median

# Over a camera's bright bins: the variance of log(measured / modelled) beyond white noise, its
# covariance with the squared distance from the picture's middle, and the variance of that.
_MOMENTS = "misfit_variance", "misfit_covariance", "radial_variance"
_EXPOSURES = "exposure_ms", "excitation_exposure_ms", "reference_ms", "excitation_reference_ms"
_BRIGHT = 0.02  # of the frame's modelled peak
_LEAST_BINS, _LEAST_FRAMES = 12, 4
_MOST_VIGNETTING = 1.2  # the logarithm of the middle's gain over the corners'

# Each name in messages and files, and the value of a source whose frame gave none.
STATISTICS = {"agreement": 1.0, **dict.fromkeys((*_MOMENTS, *_EXPOSURES, "empty"), 0.0)}


def excitation_statistics(
    measured: Floats, modelled: Floats, usable: Bools, shape: tuple[int, int] | None = None
) -> dict[str, Floats]:
    """For excitation frames (n, detectors). `shape` is a camera's rows and columns of bins."""
    found = {"agreement": agreement(measured, modelled, usable)}
    if shape is not None:
        frames = zip(measured, modelled, usable, strict=True)
        moments = np.array([_moments(*frame, shape) for frame in frames])
        found |= zip(_MOMENTS, moments.T, strict=True)
    return found


def light_misfit(statistics: Mapping[str, Floats]) -> float:
    """The RMS of log(measured / modelled) that a fifth of the excitation frames exceed, or 0.

    It leaves out each frame's gain, white noise, and one vignetting for the whole scan: these
    cancel in the normalised Born ratio, or do not bias it. A shift along the animal shows in some
    of the frames only.
    """
    if not statistics.keys() >= set(_MOMENTS):
        return 0.0
    moments = np.array([statistics[name] for name in _MOMENTS])
    misfit, covariance, radial = moments[:, moments[-1] > 0]
    if radial.size < _LEAST_FRAMES:
        return 0.0
    vignetting = np.clip(covariance.sum() / radial.sum(), -_MOST_VIGNETTING, 0)
    squares = misfit - 2 * vignetting * covariance + vignetting**2 * radial
    return float(np.sqrt(max(np.quantile(squares, 0.8), 0)))


def agreement(measured: Floats, modelled: Floats, usable: Bools) -> Floats:
    """For each frame, the cosine between the roots of measured and modelled light.

    Roots keep the brightest reading from deciding alone, and make little of gains and noise.
    """
    measured, modelled = (np.where(usable, np.maximum(x, 0), 0) for x in (measured, modelled))
    overlap = np.sqrt(measured * modelled).sum(axis=1)
    norms = np.sqrt(measured.sum(axis=1) * modelled.sum(axis=1))
    return np.asarray(np.divide(overlap, norms, out=np.ones(len(norms)), where=norms > 0))


def _moments(
    measured: Floats, modelled: Floats, usable: Bools, shape: tuple[int, int]
) -> tuple[float, float, float]:
    """The `_MOMENTS` of one frame, or zeros if it has too little light."""
    bright = np.flatnonzero(usable & (modelled > _BRIGHT * modelled[usable].max(initial=0)))
    light, expected = measured[bright], modelled[bright]
    if len(bright) < _LEAST_BINS or not light.sum() > 0:
        return 0.0, 0.0, 0.0
    # Bins that see air instead of the animal count, but must not decide alone.
    logs = np.log((light / expected * (expected.sum() / light.sum())).clip(1 / np.e, np.e))
    # Second differences along the rows show white noise, and hardly any smooth misfit.
    bends = (logs[2:] - 2 * logs[1:-1] + logs[:-2])[bright[2:] - bright[:-2] == 2]
    white = (1.4826 * median(np.abs(bends))) ** 2 / 6 if len(bends) else 0.0
    radial = _squared_radii(shape)[bright]
    count = len(bright)
    logs -= logs.sum() / count
    radial -= radial.sum() / count
    return logs @ logs / count - white, logs @ radial / count, float(radial @ radial) / count


@cache
def _squared_radii(shape: tuple[int, int]) -> Floats:
    """Of each bin from the picture's middle, with 1 in the corners."""
    rows, columns = ((np.arange(count) - (count - 1) / 2) ** 2 for count in shape)
    squares = np.add.outer(rows, columns).ravel()
    return np.asarray(squares / (squares.max() or 1))
