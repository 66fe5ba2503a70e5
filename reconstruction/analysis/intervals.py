"""The uncertainty budget of an amount, and its 90% interval."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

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
    """The propagation of an image's errors to its amounts in the `fixed` regions, and in others."""

    def __init__(self, mesh: Mesh, fixed: Sequence[Region]) -> None:
        self._mesh, self._fixed = mesh, fixed
        self._known: dict[float, tuple[HatBasis, _Integrals]] = {}

    def __call__(
        self, uncertainty: Uncertainty, image: Floats, others: Sequence[Region]
    ) -> list[ErrorBudget]:
        spacing, optics = uncertainty.spacing, uncertainty.optics
        if spacing not in self._known:
            hats = HatBasis.on(self._mesh, spacing)
            self._known[spacing] = hats, _Integrals(hats, self._fixed)
        hats, fixed = self._known[spacing]
        if uncertainty.noise.shape[1] != len(hats.knots):
            raise FluostreamError("The uncertainty belongs to an image on another mesh.")
        integrals = [fixed, _Integrals(hats, others)] if others else [fixed]
        volumes = np.vstack([each.volumes for each in integrals])
        amounts = np.vstack([each.of(image) for each in integrals])
        factors = optics.scattering, optics.blotches, optics.emission
        parts = [volumes @ uncertainty.noise.T, *(amounts @ errors.T for errors in factors)]
        return list(map(ErrorBudget, *(np.linalg.norm(part, axis=1).tolist() for part in parts)))


class _Integrals:
    """The integrals over each region of an image times each hat function, (regions, knots)."""

    def __init__(self, hats: HatBasis, regions: Sequence[Region]) -> None:
        nodes, self._knots = hats.values.shape
        weights = (np.bincount(r.nodes, r.weights, nodes).astype(float) for r in regions)
        self._matrix = csr_array(vstack([hats.values.T @ diags_array(w) for w in weights]))
        self.volumes = self.of(np.ones(nodes))

    def of(self, image: Floats) -> Floats:
        return np.asarray(self._matrix @ image).reshape(-1, self._knots)
