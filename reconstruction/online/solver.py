"""The online stage: from a tally, or from readings, to an image."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from reconstruction.core.arrays import Floats, blocks
from reconstruction.core.errors import FluostreamError
from reconstruction.model.compression import as_float
from reconstruction.model.model import Model
from reconstruction.model.result import Fit, Result, ScanInfo
from reconstruction.model.tally import Tally
from reconstruction.online import regularisation
from reconstruction.online.method import Method
from reconstruction.online.refinement import Refiner
from reconstruction.online.spectrum import Analyser, Spectrum

_POOR_FIT = 0.15


class Solver:
    """Reconstructs scans with one model and one `Method`. Keep it: later scans are faster."""

    def __init__(self, model: Model, method: Method | None = None) -> None:
        self.model, self.method = model, method or Method()
        self._analyse = Analyser(model)
        self._refine = Refiner(model, self.method)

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

    def draft(self, tally: Tally, scan: ScanInfo) -> "Draft":
        """The linear image, whatever the method."""
        spectrum = self._analyse(tally)
        return Draft(linear_image(self.model, self.method, spectrum, tally, scan), spectrum)

    def finish(self, draft: "Draft") -> Result:
        """The image that the method asks for. It may run beside `draft`, in one other thread."""
        linear, spectrum = draft.result, draft.spectrum
        if self.method.linear:
            return linear
        refined = self._refine(spectrum, linear.fit)
        concentration = np.zeros_like(linear.concentration)
        concentration[self.model.support] = refined.values
        fit = replace(refined.fit, residual=_residual(spectrum, refined.predicted))
        return replace(
            linear,
            concentration=concentration,
            linear_concentration=linear.concentration,
            fit=fit,
            warnings=_warnings(self.model, spectrum, fit, linear.tally, linear.scan),
        )

    def anticipate(self, tally: Tally) -> None:
        """Prepare for the end of a scan that is still running, in the thread of `draft`."""
        whole = self.model.compression.empty_tally()
        whole.seen[:], whole.energy[:], whole.lit[:] = True, 1, tally.lit
        self._analyse(whole)

    def _from_tally(self, tally: Tally, scan: ScanInfo) -> Result:
        return self.finish(self.draft(tally, scan))


@dataclass(frozen=True)
class Draft:
    """The linear image, and what `Solver.finish` needs."""

    result: Result
    spectrum: Spectrum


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
