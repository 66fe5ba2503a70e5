"""The online stage: from a compressed scan, or from readings, to an image."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from reconstruction.core.arrays import Floats, digest
from reconstruction.core.errors import FluostreamError
from reconstruction.model.compressed_scan import CompressedScan
from reconstruction.model.model import Model
from reconstruction.model.result import Blank, Fit, Result, ScanInfo
from reconstruction.online import regularisation
from reconstruction.online.analyser import Analyser, FilledSpectrum
from reconstruction.online.background import Separator, require_background
from reconstruction.online.blank import Subtractor
from reconstruction.online.diagnosis import diagnosed
from reconstruction.online.method import Method
from reconstruction.online.refinement import Refiner
from reconstruction.online.spectrum import Spectrum
from reconstruction.online.uncertainty import uncertainty_of
from reconstruction.readers.readings import Scan


@dataclass(frozen=True)
class Draft:
    """The linear image, and what `Solver.finish` needs. `net` is the scan less its blank."""

    result: Result
    data: FilledSpectrum
    net: CompressedScan


class Solver:
    """The reconstruction of scans with one model and one `Method`. Keep it: later scans are faster.

    A `blank` is a scan without the agent, or its result, and is subtracted from every scan. If it
    has no excitation readings of its own, it shares those that `solve` is given.
    """

    def __init__(
        self, model: Model, method: Method | None = None, *, blank: Scan | Result | None = None
    ) -> None:
        self.model, self.method = model, method or Method()
        if self.method.background:
            require_background(model)
        self._analyse, self._subtract = Analyser(model), Subtractor(model)
        self._refine = Refiner(model, self.method)
        self._refines_by = self.method
        self._blank = None if blank is None else self._compressed(blank)
        lacks_excitation = isinstance(blank, Scan) and blank.excitation is None
        self._sharing_blank = blank if lacks_excitation else None

    def solve(
        self,
        readings: ArrayLike,
        excitation: ArrayLike | None = None,
        *,
        scan: ScanInfo | None = None,
        exposure_ms: ArrayLike | None = None,
        excitation_exposure_ms: ArrayLike | None = None,
    ) -> Result:
        """The image of a detectors × sources matrix, in which NaN is a missing reading.

        With the `excitation` readings of the same pairs, unknown gains cancel. An exposure is one
        number, or one for each source.
        """
        model, blank, own = self.model, self._blank, self._sharing_blank
        compressed = model.compress_scan(readings, excitation, exposure_ms, excitation_exposure_ms)
        if blank and isinstance(own, Scan) and excitation is not None:
            shared = model.compress_scan(
                own.readings, excitation, own.exposure_ms, excitation_exposure_ms
            )
            blank = Blank(shared, blank.label, shared_from=self._blank_fingerprint)
        whole = model.compression.is_whole(compressed)
        scan = replace(scan or ScanInfo(), status="complete" if whole else "incomplete")
        return self.finish(self._draft(compressed, scan, blank))

    def redo(self, result: Result) -> Result:
        """Solve an earlier result's scan again, from the M_KK and the blank that it keeps."""
        self._require_same_model(result, "The result")
        blank = self._blank or result.blank
        own = result.blank
        if own and own.shared_from and own.shared_from == self._blank_fingerprint:
            # The excitation frames are gone, but this is our blank as it was normalised by them.
            blank = own
        again = self.finish(self._draft(result.compressed, result.scan, blank))
        return again.with_warnings(*result.input_warnings)

    def draft(self, compressed: CompressedScan, scan: ScanInfo) -> Draft:
        """The linear image, whatever the method."""
        return self._draft(compressed, scan, self._blank)

    def finish(self, draft: Draft) -> Result:
        """The image that the method asks for. It may run beside `draft`, in one other thread."""
        linear = draft.result
        if self.method.linear:
            return linear
        if self._refines_by is not self.method:
            self._refine, self._refines_by = Refiner(self.model, self.method), self.method
        spectrum = draft.data.exact()
        if self.method.background:
            refined = self._separate(spectrum, linear, self._refine)
        else:
            refined = self._refine(spectrum, linear.fit)
        concentration = np.zeros_like(linear.concentration)
        concentration[self.model.support] = refined.values
        residual = _residual(spectrum, refined.predicted, spectrum.energy)
        fit = replace(refined.fit, residual=residual)
        result = replace(
            linear,
            concentration=concentration,
            linear_concentration=linear.concentration,
            fit=fit,
            background=refined.background,
            uncertainty=refined.uncertainty or linear.uncertainty,
        )
        return diagnosed(result, self.model, self.method, spectrum, draft.net)

    def anticipate(self, compressed: CompressedScan) -> None:
        """Prepare for the end of a scan that is still running, in the thread of `draft`."""
        self._analyse.anticipate(
            self.model.compression.settled(compressed), may_fill=self._may_fill
        )

    def stop(self) -> None:
        """From any thread: make `finish` give up, now and from now on."""
        self._refine.stop()

    @property
    def _may_fill(self) -> bool:
        """Filling holes is exact for a given α, and can move an automatic one by a step.

        So it is not done for the unweighted rule of configuration version 1.
        """
        method, weighted = self.method, self.model.compression.space.weighted
        given = not isinstance(method.alpha, str)
        return method.filter == "tikhonov" and (given or (method.alpha == "auto" and weighted))

    def _draft(self, compressed: CompressedScan, scan: ScanInfo, blank: Blank | None) -> Draft:
        model, method = self.model, self.method
        compressed = model.compression.settled(compressed)
        net = compressed
        if blank is not None:
            blank = replace(
                blank, compressed=model.compression.at_exposures_of(blank.compressed, compressed)
            )
            net = self._subtract(compressed, blank.compressed)
        given = not isinstance(method.alpha, str)
        pilot = float(method.alpha) if given else model.certificate.error_bound**2
        # A preview's shortcut rounds more coarsely, which a far smaller α would bring out.
        preview = scan.status == "running" and pilot >= (model.certificate.error_bound / 10) ** 2
        data = self._analyse(net, may_fill=self._may_fill, running=preview)
        spectrum = data.filled(pilot)
        noise = method.noise or regularisation.estimate_noise(spectrum)
        alpha = regularisation.choose_alpha(model, spectrum, method, noise)
        if alpha != pilot:
            spectrum = data.filled(alpha)
        fitted = spectrum.data * regularisation.filter_factors(
            spectrum.values, alpha, method.filter
        )
        fit = Fit(
            alpha=alpha,
            alpha_rule="given" if given else str(method.alpha),
            filter=method.filter,
            nonnegative=False,
            noise=noise,
            residual=_residual(spectrum, fitted, data.spectrum.energy),
            pairs=spectrum.pairs,
        )
        result = Result(
            concentration=model.synthesise(spectrum.rotated(fitted / spectrum.values)),
            linear_concentration=None,
            fit=fit,
            warnings=(),
            scan=scan,
            compressed=compressed,
            scene=model.scene,
            signature=model.compression.signature,
            certificate=model.certificate,
            blank=blank,
            uncertainty=uncertainty_of(model, spectrum, fit, compressed),
        )
        return Draft(diagnosed(result, model, method, spectrum, net), data, net)

    @cached_property
    def _separate(self) -> Separator:
        return Separator(self.model)

    @cached_property
    def _blank_fingerprint(self) -> str:
        return digest(self._blank.compressed.matrix) if self._blank else ""

    def _compressed(self, blank: Scan | Result) -> Blank:
        if isinstance(blank, Result):
            self._require_same_model(blank, "The blank")
            return Blank(blank.compressed, blank.scan.label or blank.scan.id)
        if not isinstance(blank, Scan):
            raise FluostreamError("A blank is a scan, as from read_scan, or a result.")
        exposures = blank.exposure_ms, blank.excitation_exposure_ms
        compressed = self.model.compress_scan(blank.readings, blank.excitation, *exposures)
        return Blank(compressed, blank.label or "blank")

    def _require_same_model(self, result: Result, name: str) -> None:
        if differences := result.signature.differences(self.model.compression.signature):
            raise FluostreamError(
                f"{name} was made with another model: {'; '.join(differences)}. "
                "Give the model that it was made with."
            )


def without_image(model: Model, compressed: CompressedScan, scan: ScanInfo, reason: str) -> Result:
    """What is kept of a scan that gives no image."""
    return Result(
        concentration=np.full(len(model.scene.mesh.points), np.nan),
        linear_concentration=None,
        fit=Fit(np.nan, "none", "none", False, np.nan, np.nan, 0),
        warnings=(reason,),
        scan=scan,
        compressed=compressed,
        scene=model.scene,
        signature=model.compression.signature,
        certificate=model.certificate,
    )


def _residual(spectrum: Spectrum, fitted: Floats, energy: float) -> float:
    misfit = np.sum((fitted - spectrum.data) ** 2) + spectrum.outside
    return float(np.sqrt(misfit / energy)) if energy else 0.0
