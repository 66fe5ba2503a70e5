"""The linear fit of one scan, seen pair by pair. Pair arrays are detectors × sources."""

from dataclasses import dataclass

from reconstruction.core.arrays import Floats
from reconstruction.model.model import Model
from reconstruction.online.spectrum import Spectrum


@dataclass(frozen=True)
class PairFit:
    """A linear fit as a function of each pair's value.

    A pair's value is its reading as it enters M_KK, weights and all.
    `factors` take the operator's values to those of the pairs, and are zero at the gaps.
    """

    model: Model
    spectrum: Spectrum
    factors: Floats

    def turned(self, vector: Floats) -> Floats:
        """From the model's basis into the spectrum's."""
        rotation = self.spectrum.rotation
        return vector if rotation is None else vector @ rotation

    def data(self, matrix: Floats) -> Floats:
        """The spectrum's data for this M_KK."""
        reduced = self.model.reduced
        gradient = reduced.singular_values * reduced.coordinates(matrix)
        return self.turned(gradient) / self.spectrum.values

    def influence(self, weights: Floats) -> Floats:
        """The derivative of `weights` @ data by each pair's value."""
        return self.model.compression.space.unfold(self._predicted(weights), adjoint=True).T

    def compressed(self, values: Floats) -> Floats:
        """M_KK of the pairs' values."""
        return self.model.compression.space.fold(values.T)

    def explained(self, matrix: Floats) -> Floats:
        """The operator's values for the least-squares fit to this M_KK, at the gaps too."""
        return self.model.compression.space.unfold(self._predicted(self.data(matrix))).T

    def residual(self, matrix: Floats) -> Floats:
        """What no image explains, as far as M_KK has kept it."""
        if self.spectrum.rotation is None:
            fitted = self._predicted(self.data(matrix))
        else:
            fitted = self.compressed(self.factors * self.explained(matrix))
        return self.model.compression.space.unfold(matrix - fitted).T

    def _predicted(self, data: Floats) -> Floats:
        """M_KK of a whole scan of the image that has these data."""
        coefficients = self.spectrum.rotated(data / self.spectrum.values)
        return self.model.reduced.expand(self.model.singular_values * coefficients)
