"""The uncertainty that a result carries."""

import numpy as np

from reconstruction.model.compressed_scan import CompressedScan
from reconstruction.model.model import Model
from reconstruction.model.result import Fit
from reconstruction.model.uncertainty import Uncertainty
from reconstruction.online.regularisation import filter_factors
from reconstruction.online.spectrum import Spectrum

_DRAWS = 12


def uncertainty_of(
    model: Model, spectrum: Spectrum, fit: Fit, compressed: CompressedScan
) -> Uncertainty | None:
    """None for a model without errors.

    The noise is that of the linear image for any method: a constraint hides noise where the image
    is zero, but a target could hide there just as well.
    """
    errors = model.errors
    if errors is None:
        return None
    gains = filter_factors(spectrum.values, fit.alpha, fit.filter) / spectrum.values
    deviations = fit.noise * np.sqrt(spectrum.noise_shape / _DRAWS) * gains
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(gains), _DRAWS))
    noise = spectrum.rotated(deviations[:, None] * signs).T @ errors.projections
    return Uncertainty(
        errors.spacing, errors.normalised if compressed.normalised else errors.raw, noise
    )
