"""The misfit of a scan in diagonal form."""

from dataclasses import dataclass

from reconstruction.core.arrays import Floats


@dataclass(frozen=True)
class Spectrum:
    """A scan's least-squares problem in the basis of its singular vectors.

    The misfit is Σ (values · z - data)² + `outside`, with y = `rotation` @ z.
    Unit white noise on the readings gives `data` the variances `noise_shape`, and `outside` the
    mean `freedom`. A rotation of None is the identity.
    """

    values: Floats
    data: Floats
    noise_shape: Floats
    outside: float
    freedom: float
    rotation: Floats | None
    pairs: int

    @property
    def energy(self) -> float:
        """The misfit of an empty image."""
        return float(self.data @ self.data + self.outside)

    def data_of(self, coefficients: Floats) -> Floats:
        """The data of the image with these coefficients y, along the last axis."""
        turned = coefficients if self.rotation is None else coefficients @ self.rotation
        return turned * self.values

    def rotated(self, z: Floats) -> Floats:
        return z if self.rotation is None else self.rotation @ z
