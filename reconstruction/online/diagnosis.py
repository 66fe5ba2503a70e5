"""The warnings of a result, each with its true cause."""

from dataclasses import dataclass, replace

import numpy as np

from reconstruction.core.errors import percent
from reconstruction.model.data_space import LegacyBornSpace
from reconstruction.model.model import Model
from reconstruction.model.result import Fit, Result, ScanInfo
from reconstruction.model.tally import Tally
from reconstruction.online.method import Method
from reconstruction.online.spectrum import Spectrum
from reconstruction.setup.config import FINEST_RELATIVE_TOLERANCE

_POOR_FIT = 0.15
_MUCH_SATURATION = 0.05
# The gains of fibres differ far more than those of a camera's pixels.
_LEAST_AGREEMENT = 0.75
_LEAST_CAMERA_AGREEMENT = 0.9
_GOOD_AGREEMENT = 0.99


@dataclass(frozen=True)
class _Tail:
    """The model's weakest directions: those within a factor of 2 of the last.

    They are `alive` if they stand well above the noise, and what the model leaves out is no more
    than their continuation. `share` is their part of the unregularised image's squared norm.
    """

    alive: bool
    share: float

    @classmethod
    def of(cls, spectrum: Spectrum, last: float) -> "_Tail":
        count = max(int(np.count_nonzero(spectrum.values < 2 * last)), 4)
        power = spectrum.data[-count:] ** 2
        image = (spectrum.data / np.maximum(spectrum.values, last)) ** 2
        above_noise = power.mean() * spectrum.freedom > 12 * spectrum.outside
        continued = spectrum.outside < 3 * power.sum()
        share = image[-count:].sum() / image.sum() if image.any() else 0.0
        return cls(bool(above_noise and continued), float(share))


def diagnosed(
    result: Result, model: Model, method: Method, spectrum: Spectrum, net: Tally
) -> Result:
    """The result with its warnings. `net` is its compressed scan less any blank."""
    return replace(
        result, warnings=diagnose(model, spectrum, result.fit, result.tally, result.scan)
    )


def diagnose(
    model: Model, spectrum: Spectrum, fit: Fit, tally: Tally, scan: ScanInfo
) -> tuple[str, ...]:
    found = [_missing(tally, scan), _saturation(tally, fit)]
    if not tally.lit.any():
        found.append("Every reading is zero.")
    elif mismatch := _excitation(model, tally):
        found.append(mismatch + (f" {_unexplained(fit)}." if fit.residual > _POOR_FIT else ""))
    else:
        found.append(_fit(model, spectrum, fit, tally, scan))
    return tuple(filter(None, found))


def _missing(tally: Tally, scan: ScanInfo) -> str:
    if scan.status in ("complete", "running"):
        return ""
    lacking = len(tally.seen) - tally.frames
    return f"The scan is {scan.status}: {lacking} of {len(tally.seen)} sources are missing."


def _saturation(tally: Tally, fit: Fit) -> str:
    saturated = 0 if tally.saturated is None else int(tally.saturated.sum())
    share = saturated / (saturated + fit.pairs)
    if share <= _MUCH_SATURATION:
        return ""
    return (
        f"{percent(share)} of the readings are saturated, and left out. Lower the laser's power "
        "or the exposure."
    )


def _agreement(tally: Tally) -> float:
    if "agreement" not in tally.statistics or not (tally.energy > 0).any():
        return 1.0
    return float(np.median(tally.statistics["agreement"][tally.energy > 0]))


def _excitation(model: Model, tally: Tally) -> str:
    """The ratio hides a wrong order of the readings from the residual, but not from this."""
    least = _LEAST_CAMERA_AGREEMENT if model.compression.frame_shape else _LEAST_AGREEMENT
    if _agreement(tally) >= least:
        return ""
    return (
        "The excitation readings fit the model badly, so the image is likely wrong. Check the "
        "order of the optodes and which way up the frames are; `fluostream calibrate` names the "
        "usual mistakes."
    )


def _fit(model: Model, spectrum: Spectrum, fit: Fit, tally: Tally, scan: ScanInfo) -> str:
    certificate = model.certificate
    tail = _Tail.of(spectrum, float(model.singular_values[-1]))
    if _too_coarse(model, spectrum, fit, tail) and scan.status != "running":
        if _agreement(tally) < _GOOD_AGREEMENT:
            return (
                f"The data fit the model badly: {_unexplained(fit)}, and the excitation is off "
                "too. Run `fluostream calibrate`; if that finds nothing, build with [reduction] "
                f"relative_tolerance = {_finer_tolerance(model)}{_or_version_2(model)}."
            )
        return (
            f"The model is too coarse for these data: {_unexplained(fit)}. Build it with "
            f"[reduction] relative_tolerance = {_finer_tolerance(model)}{_or_version_2(model)}."
        )
    if fit.residual > _POOR_FIT:
        causes = "the order of the optodes, the optics, the gains and alpha"
        advice = (
            ", and whether version = 2 in the configuration helps" if _unweighted(model) else ""
        )
        return f"The data fit the model badly: {_unexplained(fit)}. Check {causes}{advice}."
    truncated = certificate.truncation_error > 0 and not isinstance(
        model.compression.space, LegacyBornSpace
    )
    far_under = fit.alpha < (0.08 * certificate.error_bound) ** 2
    if fit.alpha_rule == "given" and truncated and far_under and tail.share > 0.05:
        tolerance = _rounded(np.sqrt(fit.alpha) / certificate.operator_norm)
        return (
            f"alpha = {fit.alpha:.3g} asks for detail that the model has dropped. Raise it above "
            f"{certificate.error_bound**2:.1g}, or build with [reduction] relative_tolerance = "
            f"{tolerance}."
        )
    return ""


def _too_coarse(model: Model, spectrum: Spectrum, fit: Fit, tail: _Tail) -> bool:
    certificate, space = model.certificate, model.compression.space
    finest = 1.5 * FINEST_RELATIVE_TOLERANCE * certificate.operator_norm
    if not certificate.truncation_error or certificate.tolerance < finest:
        return False
    if isinstance(space, LegacyBornSpace):
        # The reduction has not seen these weights, so its bound grows by the largest of them.
        largest = space.fit_weights().max()
        unsure = certificate.error_bound * largest > 0.05 * spectrum.values[0]
        return bool(unsure and spectrum.outside > 0.02**2 * spectrum.energy)
    # Noise and readings in a wrong order would be strongest in the tail.
    if fit.residual > _POOR_FIT and tail.share < 0.1:
        return True
    if not tail.alive:
        return False
    return fit.residual > 0.1 or (tail.share > 0.5 and fit.residual > 0.04) or tail.share > 0.8


def _finer_tolerance(model: Model) -> str:
    """A tenfold step is dear with many pairs. Without weights the bright pairs need two."""
    certificate, space = model.certificate, model.compression.space
    tolerance = certificate.tolerance / certificate.operator_norm
    few = space.shape[0] * space.shape[1] <= 5000
    if few:
        return _rounded(tolerance / (10 if space.weighted else 100))
    return _rounded(min(tolerance / 3, 1e-2))


def _rounded(tolerance: float) -> str:
    return f"{max(tolerance, FINEST_RELATIVE_TOLERANCE):.0e}".replace("e-0", "e-")


def _unweighted(model: Model) -> bool:
    space = model.compression.space
    return space.orthonormal and space.weighting == "uniform"


def _or_version_2(model: Model) -> str:
    if not _unweighted(model):
        return ""
    return "; or better, with version = 2 at the top of the configuration and no tolerance"


def _unexplained(fit: Fit) -> str:
    return f"{percent(fit.residual)} of the signal is unexplained"
