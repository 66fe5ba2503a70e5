"""The online stage: from a tally, or from readings, to an image."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from reconstruction.arrays import Floats, blocks
from reconstruction.errors import FluostreamError
from reconstruction.model import Model
from reconstruction.online import regularisation
from reconstruction.online.compression import Tally, as_float
from reconstruction.online.method import Method
from reconstruction.online.nonnegative import solve_nonnegative
from reconstruction.online.spectrum import Analyser, Spectrum
from reconstruction.result import Fit, Result, ScanInfo

_POOR_FIT = 0.15


class Solver:
    """Reconstructs scans with one model and one `Method`. Keep it: later scans are faster."""

    def __init__(self, model: Model, method: Method | None = None) -> None:
        self.model, self.method = model, method or Method()
        self._analyse = Analyser(model)

    def solve(
        self,
        readings: ArrayLike,
        excitation: ArrayLike | None = None,
        *,
        scan: ScanInfo | None = None,
    ) -> Result:
        """The image of a detectors × sources matrix, in which NaN is a missing reading.

        With the `excitation` readings of the same pairs, unknown gains cancel.
        """
        matrices = [self.model.checked(readings, "The readings")]
        if excitation is not None:
            matrices.append(self.model.checked(excitation, "The excitation readings"))
        compression, (detectors, count) = self.model.compression, self.model.shape
        tally = compression.empty_tally()
        for columns in blocks(count, 2**20 // detectors):
            sources = np.arange(count)[columns]
            frames = np.empty((len(matrices), len(sources), detectors))
            for matrix, out in zip(matrices, frames, strict=True):
                as_float(matrix[:, columns].T, out)
            present = ~np.isnan(frames[0]).all(axis=1)
            frames = frames if present.all() else frames[:, present]
            if present.any():
                light = None if excitation is None else frames[1]
                compression.add(tally, sources[present], frames[0], light)
        whole = (tally.seen | ~compression.live_sources).all()
        scan = replace(scan or ScanInfo(), status="complete" if whole else "incomplete")
        return self._from_tally(tally, scan)

    def redo(self, result: Result) -> Result:
        """Solve an earlier result's scan again, from the M_KK that it keeps."""
        if differences := result.signature.differences(self.model.compression.signature):
            raise FluostreamError(
                f"The result was made with another model: {'; '.join(differences)}. "
                "Give the model that it was made with."
            )
        return self._from_tally(result.tally, result.scan)

    def _from_tally(self, tally: Tally, scan: ScanInfo) -> Result:
        spectrum = self._analyse(tally)
        result = linear_image(self.model, self.method, spectrum, tally, scan)
        return constrained(self.model, result, spectrum) if self.method.nonnegative else result


def linear_image(
    model: Model, method: Method, spectrum: Spectrum, tally: Tally, scan: ScanInfo
) -> Result:
    """The filtered solution, without any constraint."""
    noise = method.noise or regularisation.estimate_noise(spectrum)
    given = not isinstance(method.alpha, str)
    alpha = regularisation.choose_alpha(spectrum, method, noise)
    fitted = regularisation.filter_factors(spectrum.values, alpha, method.filter) * spectrum.data
    coefficients, nodes = spectrum.rotated(fitted / spectrum.values), len(model.scene.mesh.points)
    rule, residual = "given" if given else str(method.alpha), _residual(spectrum, fitted)
    fit = Fit(alpha, rule, method.filter, False, noise, residual, spectrum.pairs)
    return Result(
        model.reduced.synthesise(coefficients, model.support, nodes),
        None,
        fit,
        _warnings(model, spectrum, fit, tally, scan),
        scan,
        tally,
        model.scene,
        model.compression.signature,
        model.certificate,
    )


def constrained(model: Model, linear: Result, spectrum: Spectrum) -> Result:
    """The non-negative image at the α of the linear one."""
    concentration = np.zeros_like(linear.concentration)
    concentration[model.support], fitted = solve_nonnegative(model, spectrum, linear.fit.alpha)
    fit = replace(linear.fit, nonnegative=True, residual=_residual(spectrum, fitted))
    return replace(
        linear,
        concentration=concentration,
        linear_concentration=linear.concentration,
        fit=fit,
        warnings=_warnings(model, spectrum, fit, linear.tally, linear.scan),
    )


def without_image(model: Model, tally: Tally, scan: ScanInfo, reason: str) -> Result:
    """What is kept of a scan that gives no image."""
    fit = Fit(np.nan, "none", "none", False, np.nan, np.nan, 0)
    blank = np.full(len(model.scene.mesh.points), np.nan)
    signature = model.compression.signature
    return Result(
        blank, None, fit, (reason,), scan, tally, model.scene, signature, model.certificate
    )


def _residual(spectrum: Spectrum, fitted: Floats) -> float:
    total = spectrum.data @ spectrum.data + spectrum.outside
    misfit = np.sum((fitted - spectrum.data) ** 2) + spectrum.outside
    return float(np.sqrt(misfit / total)) if total else 0.0


def _warnings(
    model: Model, spectrum: Spectrum, fit: Fit, tally: Tally, scan: ScanInfo
) -> tuple[str, ...]:
    found = []
    if scan.status not in ("complete", "running"):
        lacking = len(tally.seen) - tally.frames
        found.append(
            f"The scan is {scan.status}: {lacking} of {len(tally.seen)} sources are missing."
        )
    if not tally.lit.any():
        found.append("Every reading is zero.")
    if fit.residual > _POOR_FIT:
        found.append(
            f"The data fit the model badly: {fit.residual:.0%} of the signal is unexplained. "
            "Check the order of the optodes, the optics, the gains and alpha."
        )
    if model.compression.born_weights:
        weighted_bound = model.certificate.error_bound * model.compression.largest_pair_scale
        if weighted_bound > 0.05 * spectrum.values[0]:
            found.append(
                "The model is too coarse for Born weights. Build it with a lower tolerance."
            )
    return tuple(found)
