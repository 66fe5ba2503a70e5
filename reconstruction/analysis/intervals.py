"""The uncertainty budget of an amount, and its 90% interval."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from reconstruction.analysis.regions import Region
from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.geometry.hats import HatBasis
from reconstruction.geometry.mesh import Mesh
from reconstruction.model.uncertainty import Uncertainty

_QUANTILE = 1.645  # 90% of a normal distribution lies within so many standard deviations


@dataclass(frozen=True)
class ErrorBudget:
    """The independent parts of an amount's error, as standard deviations in the amount's unit.

    `noise` is new in each scan. The overall `scattering`, the `blotches` of the optics and the
    `emission`'s optics are an animal's own, and act as unknown factors.
    """

    noise: float
    scattering: float
    blotches: float
    emission: float

    def times(self, factor: float) -> "ErrorBudget":
        """The budget of the amount times `factor`."""
        return ErrorBudget(*(abs(factor) * part for part in astuple(self)))

    def plus(self, other: "ErrorBudget") -> "ErrorBudget":
        """With independent errors added, part by part."""
        return ErrorBudget(*map(math.hypot, astuple(self), astuple(other)))

    def interval(self, amount: float) -> tuple[float, float]:
        """The 90% interval: log-normal in the factors, and normal in the noise."""
        optics = math.hypot(self.scattering, self.blotches, self.emission)
        # Lobes of both signs may leave an amount that is smaller than its error.
        size = max(abs(amount), optics)
        exponent = _QUANTILE * optics / size if size else 0.0
        inwards = math.hypot(size * math.expm1(-exponent), _QUANTILE * self.noise)
        outwards = math.hypot(size * math.expm1(exponent), _QUANTILE * self.noise)
        if amount < 0:
            return amount - outwards, amount + inwards
        return amount - inwards, amount + outwards


class Propagator:
    """The propagation of an image's errors to the amounts in regions of one mesh."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._hats: dict[float, HatBasis] = {}

    def __call__(
        self, uncertainty: Uncertainty, image: Floats, regions: Sequence[Region]
    ) -> list[ErrorBudget]:
        spacing, optics = uncertainty.spacing, uncertainty.optics
        if spacing not in self._hats:
            self._hats[spacing] = HatBasis.on(self._mesh, spacing)
        hats = self._hats[spacing]
        if uncertainty.noise.shape[1] != len(hats.knots):
            raise FluostreamError("The uncertainty belongs to an image on another mesh.")
        budgets = []
        for region in regions:
            gather = hats.values[region.nodes].T
            volumes = gather @ region.weights
            amounts = gather @ (region.weights * image[region.nodes])
            factors = optics.scattering, optics.blotches, optics.emission
            parts = [uncertainty.noise @ volumes, *(errors @ amounts for errors in factors)]
            budgets.append(ErrorBudget(*(float(np.linalg.norm(part)) for part in parts)))
        return budgets
