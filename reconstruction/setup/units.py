"""Warn of a body or optics that cannot be in mm and 1/mm."""

import warnings

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.forward.optics import Medium
from reconstruction.geometry.mesh import Mesh

# Tissue has a μs′ of 0.3 to 3 per mm, and absorbs a small part of what it scatters.
_MOST_SCATTERING = 4.0
_MOST_ABSORBED = 0.2
# Light is diffuse only after a few transport lengths.
_LEAST_DEPTH = 4.0
# In mm. A mouse is 90 long, and a person 2,000.
_SHORTEST, _LONGEST = 10.0, 2500.0


def check_units(mesh: Mesh, media: list[Medium], *, from_file: bool) -> None:
    """`media` are in tissue terms. Their means over the body count, so an organ may differ."""
    sides = np.ptp(mesh.bounds, axis=0)
    size = " × ".join(f"{side:.3g}" for side in sides)
    musp = max(_mean(1 / medium.depth, mesh) for medium in media)
    mua = max(_mean(medium.mu, mesh) for medium in media)
    depth = sides.min() * musp

    def rescale(scale: str) -> str:
        how = f"set [mesh] scale = {scale}" if from_file else "give its size in mm"
        return f"{how}, and give the optodes in mm too"

    if musp >= _MOST_SCATTERING:
        also = f" If the body, of {size}, is in cm, {rescale('10')}."
        _warn(
            f"musp averages {musp:.3g}, and tissue has about 1 per mm. If the optics are in 1/cm, "
            f"divide mua and musp by 10.{also if sides.max() < 3 * _SHORTEST else ''}"
        )
    elif mua > _MOST_ABSORBED * musp:
        _warn(
            f"mua averages {mua:.3g} and musp {musp:.3g}; diffusion needs mua far below musp. If "
            "mua is in 1/cm, divide it by 10: the unit is 1/mm. Or are the two swapped?"
        )
    elif depth < _LEAST_DEPTH or (sides.max() < _SHORTEST and depth < _SHORTEST):
        unit, scale = ("metres", "1000") if sides.max() < 0.5 else ("cm", "10")
        _warn(
            f"The body measures {size} mm, which is only {depth:.2g} transport lengths (1/musp) "
            f"across: too thin for diffusion. If its unit is {unit}, {rescale(scale)}."
        )
    if sides.max() > _LONGEST:
        _warn(f"The body measures {size} mm. If its unit is µm, {rescale('0.001')}.")


def _mean(at_corners: Floats, mesh: Mesh) -> float:
    if at_corners.size == 1:
        return float(at_corners.item())
    return float(np.average(at_corners.mean(axis=1), weights=mesh.volumes))


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)
