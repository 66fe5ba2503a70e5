"""The misfit of a scan in diagonal form."""

from dataclasses import dataclass

from reconstruction.core.arrays import Floats


@dataclass(frozen=True)
class Spectrum:
    """The misfit is Σ (values · z - data)² + `outside`, with y = `rotation` @ z.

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

    def rotated(self, z: Floats) -> Floats:
        return z if self.rotation is None else self.rotation @ z
