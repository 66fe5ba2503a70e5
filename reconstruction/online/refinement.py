"""From the linear image to the one that the method asks for."""

from dataclasses import dataclass, replace

from reconstruction.core.arrays import Floats
from reconstruction.model.model import Model
from reconstruction.model.result import Fit
from reconstruction.online.method import Method
from reconstruction.online.nonnegative import solve_nonnegative
from reconstruction.online.spectrum import Spectrum


@dataclass(frozen=True)
class Refined:
    """The concentration on the support, and the data that it predicts, as in the `Spectrum`."""

    values: Floats
    predicted: Floats
    fit: Fit


class Refiner:
    """Applies a method's constraint or prior. One thread at a time may use it."""

    def __init__(self, model: Model, method: Method) -> None:
        self._model, self._method = model, method

    def __call__(self, spectrum: Spectrum, linear: Fit) -> Refined:
        values, predicted = solve_nonnegative(self._model, spectrum, linear.alpha)
        return Refined(values, predicted, replace(linear, nonnegative=True))
