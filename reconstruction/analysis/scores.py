"""How well an image finds known targets: miss, Dice and amount."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from reconstruction.core.arrays import Bools, Floats
from reconstruction.geometry.mesh import Mesh
from reconstruction.model.result import Result

# In mm: a target owns the image this far from its centre, and at least this far from its edge.
_REACH, _MARGIN = 6.0, 4.0
# In radii: where each profile falls to half of its peak, and where it ends.
_HALF_WIDTHS = {"ball": 1, "cube": 1, "bump": 0.5**0.5, "gaussian": math.log(4) ** 0.5}
_EXTENTS = {"ball": 1, "cube": 1, "bump": 1, "gaussian": 3}


@dataclass(frozen=True)
class Target:
    """A true object on a mesh, whose ∫c is `amount`.

    `distances` go from each cell's centre to its edge, and are not positive inside. The image
    counts as this target's up to the distance `margin`.
    """

    name: str
    center: Floats
    amount: float
    distances: Floats
    margin: float


@dataclass(frozen=True)
class Score:
    """`miss` is a length, and NaN if nothing was found. `amount` is a share of the true one."""

    name: str
    miss: float
    dice: float
    amount: float


def shape_target(
    mesh: Mesh,
    center: ArrayLike,
    radius: float,
    value: float,
    *,
    shape: str = "ball",
    name: str = "ball",
    in_mm: bool = True,
    amount: float | None = None,
) -> Target:
    """A ball, cube, bump or gaussian with the peak `value`, and by default its exact amount."""
    center = np.asarray(center, float)
    order = np.inf if shape == "cube" else 2
    from_center = np.linalg.norm(_cell_centers(mesh) - center, order, axis=1)
    edge, extent = _HALF_WIDTHS[shape] * radius, _EXTENTS[shape] * radius
    reach = max(_REACH, extent + _MARGIN) if in_mm else extent + 2 * radius
    if amount is None:
        amount = value * _unit_amount(shape, mesh.dimension) * radius**mesh.dimension
    return Target(name, center, amount, from_center - edge, reach - edge)


def cell_target(
    mesh: Mesh,
    cells: Bools,
    value: float,
    *,
    name: str = "region",
    in_mm: bool = True,
    amount: float | None = None,
) -> Target:
    """An object of any form, such as an organ, that fills these cells evenly."""
    centers, volumes = _cell_centers(mesh), mesh.volumes[cells]
    center = np.average(centers[cells], axis=0, weights=volumes)
    margin = _MARGIN if in_mm else volumes.sum() ** (1 / mesh.dimension)
    distances = KDTree(centers[cells]).query(centers, distance_upper_bound=margin)[0]
    amount = value * volumes.sum() if amount is None else amount
    return Target(name, center, float(amount), distances, float(margin))


def score_image(mesh: Mesh, values: Floats, targets: Sequence[Target]) -> list[Score]:
    """The score of nodal values for each target. A cell near several counts for the nearest."""
    if not targets:
        return []
    means, centers = values[mesh.cells].mean(axis=1), _cell_centers(mesh)
    nearest = np.argmin([target.distances for target in targets], axis=0)
    scores = []
    for number, target in enumerate(targets):
        near = (nearest == number) & (target.distances <= target.margin)
        # A target may be a hole in a background.
        heights = np.sign(target.amount) * means
        found = near & (heights > heights[near].max(initial=0) / 2)
        true, volumes = target.distances <= 0, mesh.volumes
        miss, dice = math.nan, 0.0
        if found.any():
            centroid = np.average(centers[found], axis=0, weights=volumes[found])
            miss = float(np.linalg.norm(centroid - target.center))
            dice = 2 * volumes[found & true].sum() / (volumes[found].sum() + volumes[true].sum())
        amount = volumes[near] @ means[near] / target.amount if target.amount else math.nan
        scores.append(Score(target.name, miss, float(dice), float(amount)))
    return scores


def score_result(result: Result) -> list[Score]:
    """The scores of a simulated scan against its phantom, and none for any other scan."""
    if np.isnan(result.concentration).all():
        return []
    try:
        items = result.scan.metadata["phantom"]
        targets = [_target_of(item, number, result) for number, item in enumerate(items, 1)]
    except (ArithmeticError, KeyError, TypeError, ValueError):
        # A real scanner's metadata may use the word for something else.
        return []
    return score_image(result.scene.mesh, result.concentration, targets)


def _target_of(item: dict[str, Any], number: int, result: Result) -> Target:
    scene, shape = result.scene, item["shape"]
    return shape_target(
        scene.mesh,
        item["center"],
        float(item["radius"]),
        float(item["value"]),
        shape=shape,
        name=f"{shape} {number}",
        in_mm=scene.unit == "mm",
    )


def _unit_amount(shape: str, dimension: int) -> float:
    """The integral of a profile whose peak and radius are 1."""
    ball = math.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1)
    amounts = {
        "ball": ball,
        "cube": 2**dimension,
        "bump": ball * 2 / (dimension + 2),
        "gaussian": (2 * math.pi) ** (dimension / 2),
    }
    return float(amounts[shape])


def _cell_centers(mesh: Mesh) -> Floats:
    return np.asarray(mesh.points[mesh.cells].mean(axis=1))
