"""Filters, the noise estimate and the rules for α. Each costs O(N) times a small grid."""

from dataclasses import dataclass

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.model.model import Model
from reconstruction.online.method import Method
from reconstruction.online.spectrum import Spectrum

_DECAYS = np.linspace(1, 3, 11)
_FINE_DECAYS = np.linspace(1, 3, 61)
_RELUCTANCE = 8.0
_STEPS_PER_DECADE = 10
# Of the squared error bound. A smaller α hardly changes a linear image, but a non-negative one
# breaks into spikes, which fit the errors of the mesh and the optics.
_LEAST_SHARE = 0.1
_SAFETY = 1.1  # of the discrepancy principle, on the norm of the noise


def filter_factors(values: Floats, alpha: float | Floats, kind: str) -> Floats:
    """How much of each singular direction the image keeps."""
    squares = values**2
    return 1.0 * (squares >= alpha) if kind == "tsvd" else squares / (squares + alpha)


def estimate_noise(spectrum: Spectrum) -> float:
    """The standard deviation of one reading, from the data that no concentration explains."""
    if _has_room(spectrum):
        return float(np.sqrt(spectrum.outside / spectrum.freedom))
    # With next to none of those, take the weakest directions to hold noise alone.
    weakest = slice(4 * len(spectrum.data) // 5, None)
    return float(np.sqrt(np.mean(spectrum.data[weakest] ** 2 / spectrum.noise_shape[weakest])))


def choose_alpha(model: Model, spectrum: Spectrum, method: Method, noise: float) -> float:
    """α by the method's rule. With pair weights, "auto" has a floor and is steadier."""
    if not isinstance(method.alpha, str):
        return float(method.alpha)
    top, bottom = spectrum.values[0] ** 2, spectrum.values[-1] ** 2 / 100
    steps = int(_STEPS_PER_DECADE * np.log10(top / bottom))
    alphas = top * 10.0 ** (-np.arange(steps + 1) / _STEPS_PER_DECADE)
    if not spectrum.data.any():
        return float(top)
    if method.alpha == "auto":
        bands, weighted = _Bands.of(spectrum), model.compression.space.weighted
        least = noise**2 if method.noise or _has_room(spectrum) else 0
        signal, variance = _likeliest(bands, least, weighted)
        kept = filter_factors(np.sqrt(bands.squares), alphas[:, None], method.filter)
        errors = (1 - kept) ** 2 * signal + kept**2 * variance * bands.noise_shape
        best = float(alphas[np.argmin(errors @ (bands.counts / bands.squares))])
        floor = _LEAST_SHARE * model.certificate.error_bound**2 if weighted else 0.0
        return max(best, floor)
    lost = 1 - filter_factors(spectrum.values, alphas[:, None], method.filter)
    if method.alpha == "gcv":
        # Cross-validation presumes white noise, so each direction is scaled by its own.
        shape = spectrum.noise_shape
        misfits = lost**2 @ (spectrum.data**2 / shape) + spectrum.outside / shape.mean()
        freedom = lost.sum(axis=1) + spectrum.freedom / shape.mean()
        scores = misfits / np.where(freedom > 0, freedom, np.nan) ** 2
        return float(alphas[np.nanargmin(scores) if freedom.any() else 0])
    # Only this much of the noise reaches the reduced data.
    within = lost**2 @ spectrum.data**2 <= (_SAFETY * noise) ** 2 * spectrum.noise_shape.sum()
    return float(alphas[within.argmax() if within.any() else -1])


def _has_room(spectrum: Spectrum) -> bool:
    """Whether enough of the data lies outside the model's range to measure the noise there."""
    shape = spectrum.noise_shape
    return bool(spectrum.freedom >= max(0.02 * shape.sum(), 10 * shape.min()))


@dataclass(frozen=True)
class _Bands:
    """Means over narrow bands of singular values, which make the search independent of N."""

    counts: Floats
    squares: Floats
    power: Floats
    noise_shape: Floats

    @classmethod
    def of(cls, spectrum: Spectrum) -> "_Bands":
        band = (8 * np.log10(spectrum.values[0] / spectrum.values)).astype(int)
        counts = np.bincount(band)
        means = (
            np.bincount(band, x)[counts > 0] / counts[counts > 0]
            for x in (spectrum.values**2, spectrum.data**2, spectrum.noise_shape)
        )
        return cls(1.0 * counts[counts > 0], *means)


def _likeliest(bands: _Bands, least_variance: float, steady: bool) -> tuple[Floats, float]:
    """Explain the data as a signal that falls like a power of σ², on a floor of noise.

    The floor is fitted within the model's range, so it takes in what a coarse mesh or wrong
    optics add there, which the data outside the range never show. Returns the signal's variance
    in each band, and the variance of a reading, by maximum likelihood on a grid.

    While the signal stays above it the floor is barely determined, and α would wander from scan
    to scan. `steady` raises it above the measured noise only on clear evidence.
    """
    powers = _FINE_DECAYS if steady else _DECAYS
    decays = (bands.squares / bands.squares[0]) ** powers[:, None]
    ratios = 10.0 ** np.arange(-22, 2, 0.25) / bands.noise_shape[0]
    shapes = decays[:, None] + ratios[:, None] * bands.noise_shape
    power, total = (1 / shapes) @ (bands.counts * bands.power), bands.counts.sum()
    scales = np.maximum(power / total, least_variance / ratios)
    if not scales.all():
        return bands.power, 0.0
    costs = np.log(shapes) @ bands.counts + total * np.log(scales) + power / scales
    if steady and least_variance:
        costs += _RELUCTANCE * np.log(scales * ratios / least_variance)
    decay, ratio = np.unravel_index(costs.argmin(), costs.shape)
    return scales[decay, ratio] * decays[decay], float(scales[decay, ratio] * ratios[ratio])
