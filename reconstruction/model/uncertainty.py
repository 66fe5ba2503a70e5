"""What a result carries so that any region's amount can be given an interval."""

from dataclasses import dataclass

from reconstruction.core.arrays import Floats


@dataclass(frozen=True)
class OpticalErrors:
    """The relative error that unknown optics give to the amount of a small target, by its place.

    Each row is the effect of one standard deviation of an independent cause, at the knots of a
    lattice: of the overall `scattering`, of local `blotches`, and of the `emission`'s optics.
    """

    scattering: Floats
    blotches: Floats
    emission: Floats


@dataclass(frozen=True)
class Uncertainty:
    """The errors of an image, on the `HatBasis` of its mesh that has this `spacing`.

    The rows of `noise` are images of noise alone. The squares of their amounts in a region add
    up to the variance of the image's amount there.
    """

    spacing: float
    optics: OpticalErrors
    noise: Floats


@dataclass(frozen=True)
class ErrorModel:
    """A model's share in the `Uncertainty` of its results.

    The optics act otherwise on the `normalised` Born ratio than on `raw` readings. The rows of
    `projections` (N, knots) are the basis of images as nearly as the hat functions can draw it.
    """

    spacing: float
    normalised: OpticalErrors
    raw: OpticalErrors
    projections: Floats
