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


def check_balance(problem: Problem, penalty: Floats, light: Floats | None, measured: Bools) -> None:
    """For a fit without weights, in which the brightest pairs may drown all others."""
    if _too_faint(problem, penalty) or (light is not None and _uneven(light, measured)):
        warnings.warn(
            "The brightest pairs own this fit, which can misplace targets. Add version = 2 at the "
            "top of the configuration: it weights the pairs and chooses the tolerance.",
            stacklevel=2,
        )


def _too_faint(problem: Problem, penalty: Floats) -> bool:
    """Whether most of the tissue among the optodes is nearly invisible beside the brightest."""
    places = np.vstack([side.positions[side.live] for side in (problem.sources, problem.detectors)])
    low, high = places.min(axis=0), places.max(axis=0)
    # Optodes in one plane look at what lies under them.
    reach = np.where(high - low < 0.25 * (high - low).max(), 0.25 * (high - low).max(), 0)
    points = problem.mesh.points[problem.support]
    among = ((points >= low - reach) & (points <= high + reach)).all(axis=1)
    # The penalty is the relative sensitivity plus a floor of 0.01.
    return bool(among.any() and np.median(penalty[among]) < 0.015)


def _uneven(light: Floats, measured: Bools) -> bool:
    frames = np.linalg.norm(light * measured, axis=1)
    return (
        bool(frames.max() > 30 * np.quantile(frames[frames > 0], 0.25)) if frames.any() else False
    )
