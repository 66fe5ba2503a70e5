"""From the linear image to the one that the method asks for."""

from dataclasses import dataclass, replace

import numpy as np

from reconstruction.core.arrays import Bools, Floats
from reconstruction.core.threads import serial_blas
from reconstruction.model.model import Model
from reconstruction.model.result import Fit
from reconstruction.online.method import Method
from reconstruction.online.misfit import Basis, Misfit, Stopped
from reconstruction.online.nonnegative import NonnegativeFit, likely_nodes
from reconstruction.online.spectrum import Spectrum

__all__ = ["Refined", "Refiner", "Stopped"]


@dataclass(frozen=True)
class Refined:
    """The concentration on the support, and the data that it predicts, as in the `Spectrum`."""

    values: Floats
    predicted: Floats
    fit: Fit


class Refiner:
    """Applies a method's constraint or prior. One thread at a time may use it."""

    def __init__(self, model: Model, method: Method) -> None:
        self._method, self._basis = method, Basis(model)
        self._last_active: Bools | None = None

    def stop(self) -> None:
        """From any thread: make the running fit, and every later one, raise `Stopped`."""
        self._basis.stopped.set()

    def __call__(self, spectrum: Spectrum, linear: Fit) -> Refined:
        self._basis.check()
        fit = replace(linear, nonnegative=True)
        if not spectrum.data.any():
            return Refined(np.zeros(self._basis.size), spectrum.data, fit)
        misfit = Misfit(self._basis, spectrum)
        alpha = misfit.scaled(linear.alpha)
        with serial_blas():
            guess = self._last_active
            x = NonnegativeFit(
                misfit, likely_nodes(misfit, alpha) if guess is None else guess
            ).solve(alpha)
            self._last_active = x > 0
            return Refined(misfit.concentration(x), misfit.data_norm * misfit.predict(x), fit)
