"""Fit the body's autofluorescence and the filter's leak beside the targets.

The background is an even glow and a leak, both free, and a smooth glow with a Gaussian prior. All
enter linearly, so they can be eliminated: that whitens the data, and leaves a spectrum like any
other for the targets.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import cholesky, orth, solve_triangular

from reconstruction.core.arrays import Bools, Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.geometry.hats import HatBasis
from reconstruction.model.model import Model
from reconstruction.model.result import Fit, Result
from reconstruction.online.refinement import Refined, Refiner
from reconstruction.online.spectrum import Spectrum
from reconstruction.online.uncertainty import uncertainty_of

# The smooth glow's standard deviation, as a share of the even one.
_UNEVENNESS = 0.4
# The error of a calibrated model in one coordinate, for data of norm 1. It weighs the glow's prior.
_MODEL_ERROR = 3e-4
# A large α shows a larger error: this one, for each unit of √α / ‖A‖.
_ERROR_BY_ALPHA = 0.09
# The factor on α and the L1 strength, at these shares of background in the signal. With the
# smooth part of an image left to the glow, the L1 penalty takes over from α.
_SHARES, _ALPHAS, _STRENGTHS = (0.0, 0.5), (1.0, 0.25), (0.003, 0.04)
# Of the largest σ². Below this range of α targets break into spikes, and the glow takes what lies
# between. Above it they cost so much that the glow takes them whole.
_ALPHA_RANGE = np.array([1e-6, 1e-3])
# Of the largest σ²: the α of an image that shows the glow's level, and does not ring.
_BLURRING = 3e-3
# A part of the background may be wrong by this share of the signal without another fit.
_SLIGHT, _MOST_FITS = 0.03, 3
# A background is plain if it gives this share of the signal.
_PLAIN = 0.2


def require_background(model: Model) -> None:
    if model.background is not None:
        return
    if model.errors is None:
        raise FluostreamError(
            "This model lacks what --background needs. Build it again with `fluostream build`."
        )
    raise FluostreamError(
        'With so many optodes of kind = "boundary", the background cannot be fitted. '
        "Subtract a blank instead."
    )


def has_background(model: Model, spectrum: Spectrum) -> bool:
    """Whether most of what the scanner sees glows, and gives a good part of the signal."""
    # Boundary optodes see so little below the surface that any image of theirs looks even.
    if model.background is None or not model.compression.space.euclidean:
        return False
    return _share(model, spectrum, _level(model, spectrum, 0.3)) > _PLAIN


def background_coordinates(model: Model, result: Result) -> Floats | float:
    """The N coordinates of the readings that a result's fitted background gives."""
    level, leak = result.fit.background_level, result.fit.leak
    if model.background is None or result.background is None or level is None or leak is None:
        return 0.0
    density = model.norm_weights * (result.background[model.support] - level)
    uneven = model.singular_values * (model.reduced.synthesis_basis @ density.astype(np.float32))
    return np.asarray(level * model.background.even + leak * model.background.leak + uneven)


class Separator:
    """The separation of targets from the background, for the scans of one model."""

    def __init__(self, model: Model) -> None:
        require_background(model)
        assert model.background is not None
        self.model, parts = model, model.background
        self.hats = HatBasis.on(model.scene.mesh, parts.spacing)
        self.smoothing = self.hats.smoothing()
        # As rows: the coordinates of the even glow, of the leak, and of independent blotches.
        self.columns = np.vstack([parts.even, parts.leak, self.smoothing.T @ parts.smooth])

    def __call__(self, spectrum: Spectrum, linear: Result, refine: Refiner) -> Refined:
        """The targets and the background. `linear` is the same scan's linear result.

        The glow's prior needs its level. That is first read off a blurred image, where many
        targets pass for a glow, so the fit is repeated if it finds much less.
        """
        level, free = _level(self.model, spectrum, 0.5), np.ones(2, bool)
        signals = np.linalg.norm(self.columns[:2], axis=1)
        slight = _SLIGHT * np.linalg.norm(spectrum.data)
        for _ in range(_MOST_FITS):
            separation = Separation(self, spectrum, linear.fit, level, free)
            found, levels = separation.fit(refine)
            # A negative glow or leak would let the targets grow beyond their light.
            negative = levels * signals < -slight
            if not negative.any() and (level - 2 * levels[0]) * signals[0] <= slight:
                break
            level, free = max(levels[0], 0.0), free & ~negative
        # The glow's unevenness is part of the whitened spectrum's noise.
        noisier = replace(found.fit, noise=separation.noise)
        uncertainty = uncertainty_of(self.model, separation.spectrum, noisier, linear.compressed)
        return replace(found, uncertainty=uncertainty)


class Separation:
    """One scan's problem with the background eliminated: a `spectrum` whose noise is `noise`.

    The glow's prior is for this `level`, and `unevenness` scales the blotches to a prior of 1.
    `free` says which of the even glow and the leak are fitted at all.
    """

    def __init__(
        self, separator: Separator, spectrum: Spectrum, linear: Fit, level: float, free: Bools
    ) -> None:
        self._separator, self._scan, self._linear = separator, spectrum, linear
        self._share = _share(separator.model, spectrum, level)
        error = max(_MODEL_ERROR, _ERROR_BY_ALPHA * linear.alpha**0.5 / spectrum.values.max())
        self.noise = max(float(error * np.linalg.norm(spectrum.data)), linear.noise)
        self.unevenness = _UNEVENNESS * level / self.noise if level else 0.0
        columns = spectrum.data_of(separator.columns / separator.model.singular_values)
        self._free, self._blotches = free[:, None] * columns[:2], self.unevenness * columns[2:]
        covariance = np.eye(len(spectrum.data)) + self._blotches.T @ self._blotches
        self._root = cholesky(covariance, lower=True, check_finite=False)
        self.spectrum = self._eliminated(spectrum)

    def fit(self, refine: Refiner) -> tuple[Refined, Floats]:
        """The targets with their best background, and its mean level and leak with their signs."""
        alpha = self._linear.alpha
        if self._linear.alpha_rule != "given":
            limits = _ALPHA_RANGE * self._scan.values.max() ** 2
            alpha = float(np.clip(np.interp(self._share, _SHARES, _ALPHAS) * alpha, *limits))
        strength = float(np.interp(self._share, _SHARES, _STRENGTHS))
        targets = refine(self.spectrum, replace(self._linear, alpha=alpha), strength)

        separator, predicted = self._separator, self._scan.data_of(targets.coefficients)
        rest, free = self._whitened(self._scan.data - predicted), self._whitened(self._free.T)
        sizes = np.maximum(np.linalg.norm(free, axis=0), 1e-300)
        even, leak = levels = np.linalg.lstsq(free / sizes, rest)[0] / sizes
        unexplained = solve_triangular(self._root, rest - free @ levels, lower=True, trans=1)
        blotches = self._blotches @ unexplained
        uneven = self.unevenness * separator.smoothing @ blotches
        level = even + np.average(uneven, weights=_visibility(separator.model))
        found = replace(
            targets,
            predicted=predicted + levels @ self._free + blotches @ self._blotches,
            fit=replace(
                targets.fit, background_level=max(float(level), 0.0), leak=max(float(leak), 0.0)
            ),
            background=np.maximum(separator.hats.values @ (even + uneven), 0),
        )
        return found, np.array([level, leak])

    def _whitened(self, data: Floats) -> Floats:
        return np.asarray(solve_triangular(self._root, data, lower=True, check_finite=False))

    def _eliminated(self, spectrum: Spectrum) -> Spectrum:
        free = self._whitened(self._free.T)
        free = orth(free / np.maximum(np.linalg.norm(free, axis=0), 1e-300))
        if free.shape[1] >= len(free):
            raise FluostreamError("The scan has too few readings to tell targets from background.")
        operator = self._whitened(np.diag(spectrum.values))
        operator -= free @ (free.T @ operator)
        squares, vectors = np.linalg.eigh(operator.T @ operator)
        keep = np.flatnonzero(squares > 1e-14 * squares[-1])[::-1]
        values, vectors = np.sqrt(squares[keep]), vectors[:, keep]
        return replace(
            spectrum,
            values=values,
            data=self._whitened(spectrum.data) @ operator @ vectors / values,
            noise_shape=np.full(len(keep), spectrum.noise_shape.mean()),
            rotation=spectrum.rotated(vectors),
        )


def _visibility(model: Model) -> Floats:
    """Each hat function's part in the signal of an even glow."""
    assert model.background is not None
    return np.maximum(model.background.smooth @ model.background.even, 0)


def _level(model: Model, spectrum: Spectrum, quantile: float) -> float:
    """A quantile of the smoothed linear image, over what the scanner sees. Targets are outliers."""
    assert model.errors is not None
    alpha = _BLURRING * spectrum.values.max() ** 2
    coefficients = spectrum.rotated(spectrum.data * spectrum.values / (spectrum.values**2 + alpha))
    image = coefficients @ model.errors.projections
    level = np.quantile(image, quantile, weights=_visibility(model), method="inverted_cdf")
    return max(float(level), 0.0)


def _share(model: Model, spectrum: Spectrum, level: float) -> float:
    """The signal of an even glow at this level, as a share of the scan's."""
    assert model.background is not None
    if not level:
        return 0.0
    even = spectrum.data_of(model.background.even / model.singular_values)
    return min(float(level * np.linalg.norm(even) / np.linalg.norm(spectrum.data)), 1.0)
