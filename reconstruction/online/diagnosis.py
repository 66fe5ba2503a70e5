"""The warnings of a result, each with its true cause."""

from dataclasses import dataclass, replace

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import percent
from reconstruction.model.compressed_scan import CompressedScan
from reconstruction.model.data_space import LegacyBornSpace
from reconstruction.model.model import Model
from reconstruction.model.result import Fit, Result, ScanInfo
from reconstruction.model.statistics import light_misfit
from reconstruction.online.background import has_background
from reconstruction.online.frame_gains import FrameGains
from reconstruction.online.method import Method
from reconstruction.online.regularisation import filter_factors
from reconstruction.online.spectrum import Spectrum
from reconstruction.setup.config import FINEST_RELATIVE_TOLERANCE

_POOR_FIT = 0.15
_MUCH_SATURATION = 0.05
# The gains of fibres differ far more than those of a camera's pixels.
_LEAST_AGREEMENT = 0.75
_LEAST_CAMERA_AGREEMENT = 0.9
_GOOD_AGREEMENT = 0.99
# Above the errors of a mesh, and below those of a shift by 2 mm along a mouse.
_MOST_LIGHT_MISFIT = 0.085
_LEAST_FACTOR = 1.5
_ABSURD_YIELD = 5.0  # in 1/mm: no light would get through such an agent
_MOSTLY = 0.8
_UNSEEN = 2.0  # the true image's norm over that of its part in the model's range, at most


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
    result: Result, model: Model, method: Method, spectrum: Spectrum, net: CompressedScan
) -> Result:
    """The result with its warnings. `net` is its compressed scan less any blank."""
    compressed = result.compressed
    found = [_missing(compressed, result.scan), _saturation(compressed, result.fit)]
    if not compressed.lit.any():
        found.append("Every reading is zero.")
    elif mistake := _forgotten_excitation(model, result) or _swapped_blank(result):
        found.append(mistake)
    else:
        found += _misfits(result, model, method, spectrum, net)
    return replace(result, warnings=tuple(filter(None, found)))


def _misfits(
    result: Result, model: Model, method: Method, spectrum: Spectrum, net: CompressedScan
) -> list[str]:
    """What has a sign of its own is named first. Only then is the model or α blamed."""
    if disorder := _disorder(model, result):
        return [disorder]
    found = [_misplacement(model, result.compressed)]
    if result.scan.status != "running":
        # A misplaced animal throws some frames off by itself.
        least = _LEAST_FACTOR * (2 if found[0] else 1)
        frames = _frames(FrameGains.of(model, spectrum, net), least)
        found.append(frames or ("" if method.background else _background(model, spectrum)))
    return (
        found if any(found) else [_fit(model, spectrum, result.fit, result.compressed, result.scan)]
    )


def _missing(compressed: CompressedScan, scan: ScanInfo) -> str:
    if scan.status in ("complete", "running"):
        return ""
    lacking = len(compressed.seen) - compressed.frames
    return f"The scan is {scan.status}: {lacking} of {len(compressed.seen)} sources are missing."


def _saturation(compressed: CompressedScan, fit: Fit) -> str:
    saturated = 0 if compressed.saturated is None else int(compressed.saturated.sum())
    share = saturated / (saturated + fit.pairs)
    if share <= _MUCH_SATURATION:
        return ""
    return (
        f"{percent(share)} of the readings are saturated, and left out. Lower the laser's power "
        "or the exposure."
    )


def _agreement(compressed: CompressedScan) -> float:
    if "agreement" not in compressed.statistics or not (compressed.energy > 0).any():
        return 1.0
    return float(np.median(compressed.statistics["agreement"][compressed.energy > 0]))


def _forgotten_excitation(model: Model, result: Result) -> str:
    """Raw readings are right only in the model's unit, which a camera's counts are not in."""
    rules = model.compression.preprocessing
    if result.compressed.normalised or not rules.born:
        return ""
    is_absurd = result.scene.unit and np.abs(_linear_image(result)).max() > _ABSURD_YIELD
    if not (is_absurd or rules.cleaning.excitation_dark.any()):
        return ""
    return (
        "The scan has no excitation readings, so the image is in the detectors' own unit, and its "
        "amounts are wrong by an unknown factor. Give --excitation, or send those frames too."
    )


def _swapped_blank(result: Result) -> str:
    if result.blank is None:
        return ""
    image = _linear_image(result)
    if np.sum(image[image < 0] ** 2) <= _MOSTLY * np.sum(image**2):
        return ""
    return (
        "The blank is brighter than the scan, so the image is negative or empty. Were the scan "
        "and the blank exchanged, or is the blank's exposure longer?"
    )


def _linear_image(result: Result) -> Floats:
    linear = result.linear_concentration
    return result.concentration if linear is None else linear


def _disorder(model: Model, result: Result) -> str:
    """The ratio hides a wrong order of the readings from the residual, but not from this."""
    least = _LEAST_CAMERA_AGREEMENT if model.compression.frame_shape else _LEAST_AGREEMENT
    if _agreement(result.compressed) >= least:
        return ""
    return (
        "The excitation readings fit the model badly, so the image is likely wrong. Check the "
        "order of the sources and the detectors, and which way up the frames are; `fluostream "
        "calibrate` names the usual mistakes."
    ) + (f" {_unexplained(result.fit)}." if result.fit.residual > _POOR_FIT else "")


def _misplacement(model: Model, compressed: CompressedScan) -> str:
    misfit = light_misfit(compressed.statistics)
    # No second calibration would mend what the first has left. That was judged on other bins.
    if misfit < _MOST_LIGHT_MISFIT + 1.3 * model.excitation_misfit:
        return ""
    return (
        f"The excitation frames differ from the model by {percent(misfit)}: the animal's "
        "pose, the beams or the optics are not as configured, and targets may be millimetres off. "
        "Run `fluostream calibrate` on these frames, and build the model again."
    )


def _frames(gains: FrameGains | None, least: float) -> str:
    remedy = "If the exposures differ, give them with --exposure and --excitation-exposure"
    if gains and (outliers := gains.outliers(least)):
        named = ", and ".join(
            f"frame {source} is about {factor:.2g} times" for source, factor in outliers.items()
        )
        return (
            f"Counting from 0, {named} as bright as the other frames predict, which biases the "
            f"amounts. {remedy}; or else record the scan again."
        )
    if gains and gains.are_unequal():
        return (
            "The frames disagree with each other, each by a factor, so the amounts are wrong. "
            f"{remedy}. Otherwise check that the frames are in the order of the sources."
        )
    return ""


def _background(model: Model, spectrum: Spectrum) -> str:
    if not has_background(model, spectrum):
        return ""
    return (
        "Much of the signal is a glow of the whole body, such as autofluorescence, which adds to "
        "the amounts of targets. Fit it with --background, or subtract a --blank."
    )


def _fit(
    model: Model, spectrum: Spectrum, fit: Fit, compressed: CompressedScan, scan: ScanInfo
) -> str:
    certificate = model.certificate
    tail = _Tail.of(spectrum, float(model.singular_values[-1]))
    if _too_coarse(model, spectrum, fit, tail) and scan.status != "running":
        if _agreement(compressed) < _GOOD_AGREEMENT:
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
        causes = "the order of the sources and detectors, the exposures, the dark level and alpha"
        advice = (
            ", and whether version = 2 in the configuration helps" if _unweighted(model) else ""
        )
        return f"The data fit the model badly: {_unexplained(fit)}. Check {causes}{advice}."
    is_legacy = isinstance(model.compression.space, LegacyBornSpace)
    truncated = certificate.truncation_error > 0 and not is_legacy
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
    # By the certificate, the reduction loses at most its bound times the image's norm. A finer
    # model explains no more than that, nor what a constraint or a prior leaves unexplained.
    values, bound = spectrum.values, certificate.error_bound
    norm = np.linalg.norm(spectrum.data * values / (values**2 + bound**2))
    if spectrum.outside > (_UNSEEN * bound * norm) ** 2:
        return False
    lost = spectrum.data * (1 - filter_factors(values, fit.alpha, fit.filter))
    residual = np.sqrt((lost @ lost + spectrum.outside) / (spectrum.energy or 1))
    # Noise and readings in a wrong order would be strongest in the tail.
    if residual > _POOR_FIT and tail.share < 0.1:
        return True
    is_large = residual > 0.1 or (tail.share > 0.5 and residual > 0.04) or tail.share > 0.8
    return tail.alive and bool(is_large)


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
