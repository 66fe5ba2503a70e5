"""From the linear image to the one that the method asks for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reconstruction.core.arrays import Bools, Floats
from reconstruction.core.threads import serial_blas
from reconstruction.model.model import Model
from reconstruction.model.result import Fit
from reconstruction.model.uncertainty import Uncertainty
from reconstruction.online.graph import Graph, support_graph
from reconstruction.online.method import Method
from reconstruction.online.misfit import Basis, LeastSquares, Stopped
from reconstruction.online.nonnegative import NonnegativeFit, likely_nodes
from reconstruction.online.regions import RegionFit, anatomy_of
from reconstruction.online.regularisation import choose_alpha
from reconstruction.online.sparse import fit_adaptive, fit_sparse
from reconstruction.online.spectrum import Spectrum
from reconstruction.online.variation import fit_variation

__all__ = ["Refined", "Refiner", "Stopped"]

# Of the largest σ². A smaller α is lost in rounding, and the float32 basis is far coarser.
_LEAST_ALPHA = 1e-14


@dataclass(frozen=True)
class Refined:
    """A constrained image.

    `values` is the concentration on the support, with these `coefficients` in the model's basis.
    `background` is the glow on all nodes, if it was fitted. `predicted` are the data of both.
    An `uncertainty` takes the place of the linear image's.
    """

    values: Floats
    coefficients: Floats
    predicted: Floats
    fit: Fit
    background: Floats | None = None
    uncertainty: Uncertainty | None = None


class Refiner:
    """The fit under a method's constraint or prior. One thread at a time may use it.

    The nodes that were active in one scan are tried first in the next, which only saves time.
    """

    def __init__(self, model: Model, method: Method) -> None:
        if method.background:
            method = replace(method, nonnegative=True, prior=method.effective_prior)
        self._model, self._method, self._basis = model, method, Basis(model)
        self._anatomy = anatomy_of(model, self._basis) if method.prior == "regions" else None
        self._last_active: Bools | None = None

    def stop(self) -> None:
        """From any thread: make the running fit, and every later one, raise `Stopped`."""
        self._basis.stopped.set()

    def __call__(self, spectrum: Spectrum, linear: Fit, sparsity: float | None = None) -> Refined:
        """With a `sparsity`, the prior "sparse" is adaptive, and has that strength by default."""
        self._basis.check()
        method = self._method
        fit = replace(
            linear,
            alpha=max(linear.alpha, _LEAST_ALPHA * float(spectrum.values.max()) ** 2),
            nonnegative=method.nonnegative or method.prior in ("sparse", "tv"),
            prior=method.prior or "",
            strength=float(method.strength or 0),
        )
        if not spectrum.data.any():
            return Refined(
                np.zeros(self._basis.size), np.zeros(self._basis.rank), spectrum.data, fit
            )
        misfit = LeastSquares(self._basis, spectrum)
        with serial_blas():
            x, strength = self._minimise(misfit, misfit.scaled(fit.alpha), fit.noise, sparsity)
            values = misfit.concentration(x)
            coefficients = self._basis.analyse(values * self._basis.roots)
        fit = replace(fit, strength=float(strength))
        return Refined(values, coefficients, spectrum.data_of(coefficients), fit)

    @cached_property
    def _graph(self) -> Graph:
        return support_graph(self._model)

    def _minimise(
        self, misfit: LeastSquares, alpha: float, noise: float, sparsity: float | None
    ) -> tuple[Floats, float]:
        method = self._method
        if self._anatomy is not None:
            return self._with_regions(RegionFit(misfit, self._anatomy, alpha), noise)
        fit = self._start(misfit, lambda: likely_nodes(misfit, alpha))
        if method.prior == "sparse" and sparsity:
            strength = method.strength or sparsity
            x = fit_adaptive(misfit, self._graph, alpha, strength, fit)
        elif method.prior == "sparse":
            x, strength = fit_sparse(misfit, self._graph, alpha, method.strength, fit)
        else:
            x, strength = fit.solve(alpha), 0.0
        self._last_active = x > 0
        if method.prior == "tv":
            return fit_variation(misfit, self._graph, alpha, method.strength, x)
        return x, strength

    def _with_regions(self, regions: RegionFit, noise: float) -> tuple[Floats, float]:
        rule = Method(noise=self._method.noise)
        strength = self._method.strength or regions.automatic_strength(
            lambda rest: choose_alpha(self._model, rest, rule, noise)
        )
        x = regions.linear(strength)
        if self._method.nonnegative:
            x = regions.nonnegative(strength, self._start(regions.misfit, lambda: x > 0))
            self._last_active = x > 0
        return x, strength

    def _start(self, misfit: LeastSquares, guess: Callable[[], Bools]) -> NonnegativeFit:
        last = self._last_active
        if last is None or not last.any():
            return NonnegativeFit(misfit, guess())
        return NonnegativeFit(misfit, last, close=True)
