"""An image, and what is known of how it came about."""

import time
import uuid
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from reconstruction.core.arrays import Floats, Ints
from reconstruction.core.signature import Signature
from reconstruction.model.compressed_scan import CompressedScan
from reconstruction.model.reduced import Certificate
from reconstruction.model.scene import Scene
from reconstruction.model.uncertainty import Uncertainty


@dataclass(frozen=True)
class ScanInfo:
    """The identity of a scan.

    `started` is in seconds since 1970, and `metadata` is the scanner's.
    `status` is "complete", or says why not: "running", "incomplete", "aborted", "stalled" or
    "superseded".
    """

    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    label: str = ""
    started: float = field(default_factory=time.time)
    status: str = "complete"
    metadata: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Fit:
    """The settings and the quality of a reconstruction.

    `noise` is the standard deviation of one reading, and `residual` the relative misfit.
    `pairs` readings took part. `alpha_rule` is "given" for a number. `strength` is that of the
    `prior`, if there is one. If the background was fitted, `background_level` is the mean yield
    of the autofluorescence where the scanner sees it, and `leak` the share of the excitation
    light that passes the emission filter. Otherwise both are None.
    """

    alpha: float
    alpha_rule: str
    filter: str
    nonnegative: bool
    noise: float
    residual: float
    pairs: int
    prior: str = ""
    strength: float = 0.0
    background_level: float | None = None
    leak: float | None = None


@dataclass(frozen=True)
class Blank:
    """The scan without the agent that was subtracted.

    If it took the scan's excitation for its own, `shared_from` is a fingerprint of it without.
    """

    compressed: CompressedScan
    label: str
    shared_from: str = ""


@dataclass(frozen=True)
class Result:
    """A reconstructed image, with all that is needed to measure it or to solve it again.

    `concentration` has one value per mesh node, and so has `background`, the fitted
    autofluorescence, which is no part of it. `uncertainty` gives amounts their intervals.
    With the constraint of non-negativity, `linear_concentration` is the image without it.
    `compressed` is the scan's own, from which the `blank` has not been subtracted. Of the
    `warnings`, the `input_warnings` are about the files or the calibration, and so hold for any
    image of this scan.
    """

    concentration: Floats
    linear_concentration: Floats | None
    fit: Fit
    warnings: tuple[str, ...]
    scan: ScanInfo
    compressed: CompressedScan
    scene: Scene
    signature: Signature
    certificate: Certificate
    blank: Blank | None = None
    background: Floats | None = None
    uncertainty: Uncertainty | None = None
    input_warnings: tuple[str, ...] = ()

    def with_warnings(self, *about_inputs: str) -> "Result":
        """With warnings that stay with it when it is solved again."""
        return replace(
            self,
            warnings=tuple(dict.fromkeys(self.warnings + about_inputs)),
            input_warnings=tuple(dict.fromkeys(self.input_warnings + about_inputs)),
        )

    @property
    def tally(self) -> CompressedScan:
        """Another name for `compressed`."""
        return self.compressed

    @property
    def complete(self) -> bool:
        return self.scan.status == "complete"

    @property
    def missing_sources(self) -> Ints:
        return np.flatnonzero(~self.compressed.seen)

    @property
    def peak(self) -> Floats:
        """The position of the largest value."""
        mesh = self.scene.mesh
        return np.asarray(mesh.points[np.where(mesh.used, self.concentration, -np.inf).argmax()])
