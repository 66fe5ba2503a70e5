"""An image, and what is known of how it came about."""

import time
import uuid
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from reconstruction.core.arrays import Floats, Ints
from reconstruction.core.signature import Signature
from reconstruction.model.reduced import Certificate
from reconstruction.model.scene import Scene
from reconstruction.model.tally import Tally


@dataclass(frozen=True)
class ScanInfo:
    """Which scan this is. `started` is in seconds since 1970, and `metadata` is the scanner's.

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
    """`noise` is the standard deviation of one reading, and `residual` the relative misfit.

    `pairs` readings took part. `alpha_rule` is "given" for a number. `strength` is that of the
    `prior`, if there is one.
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


@dataclass(frozen=True)
class Blank:
    """The scan without the agent that was subtracted."""

    tally: Tally
    label: str


@dataclass(frozen=True)
class Result:
    """`concentration` has one value per mesh node.

    With the constraint of non-negativity, `linear_concentration` is the image without it.
    `tally` is the scan's own, from which the `blank` has not been subtracted.
    """

    concentration: Floats
    linear_concentration: Floats | None
    fit: Fit
    warnings: tuple[str, ...]
    scan: ScanInfo
    tally: Tally
    scene: Scene
    signature: Signature
    certificate: Certificate
    blank: Blank | None = None

    @property
    def complete(self) -> bool:
        return self.scan.status == "complete"

    @property
    def missing_sources(self) -> Ints:
        return np.flatnonzero(~self.tally.seen)

    @property
    def peak(self) -> Floats:
        """The position of the largest value."""
        mesh = self.scene.mesh
        return np.asarray(mesh.points[np.where(mesh.used, self.concentration, -np.inf).argmax()])
