"""What a build warns of: physics that cannot be right, and weights that will misplace targets."""

import warnings

import numpy as np

from reconstruction.core.arrays import Bools, Floats
from reconstruction.forward.problem import Problem


def check_light(problem: Problem, light: Floats, measured: Bools) -> None:
    """Light is positive. Elements much wider than its decay length make it oscillate."""
    pairs = np.count_nonzero(measured)
    negative = np.count_nonzero(measured & (light <= 0))
    # A camera has pixels to spare, and loses only the very dimmest.
    if negative > (pairs / 100 if problem.binning else 0):
        warnings.warn(
            f"The modelled light is negative or zero for {negative:,} of {pairs:,} pairs, so the "
            "mesh is too coarse for these optics. The image will be wrong, and the Born ratio "
            "leaves those pairs out. Set [mesh] refinement = 1 or a smaller spacing, and check "
            "that the optics are in 1/mm.",
            stacklevel=2,
        )
