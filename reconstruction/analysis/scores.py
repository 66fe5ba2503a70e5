"""How well an image finds known targets: miss, Dice, amount and ghosts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from reconstruction.core.arrays import Bools, Floats
from reconstruction.geometry.mesh import Mesh
from reconstruction.model.result import Result
from reconstruction.model.scene import Scene

# In mm: a target owns the image this far from its centre, and at least this far from its edge.
_REACH, _MARGIN = 6.0, 4.0
# In radii: where each profile falls to half of its peak, and where it ends.
_HALF_WIDTHS = {"ball": 1, "cube": 1, "bump": 0.5**0.5, "gaussian": math.log(4) ** 0.5}
_EXTENTS = {"ball": 1, "cube": 1, "bump": 1, "gaussian": 3}


@dataclass(frozen=True)
class Target:
    """A true object on a mesh, whose ∫c is `amount`.

    `distances` go from each cell's centre to its edge, and are not positive inside. The image
    counts as this target's up to the distance `margin`. `level` is the value of an even target.
    """

    name: str
    center: Floats
    amount: float
    distances: Floats
    margin: float
    level: float = 0.0


@dataclass(frozen=True)
class Score:
    """How well one target was found.

    `miss` is a length, and NaN if nothing was found. `amount` is a share of the true one.
    """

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
    if center.shape != (mesh.dimension,) or not radius > 0:
        raise ValueError(f"A target needs {mesh.dimension} coordinates and a positive radius.")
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
    margin = _MARGIN if in_mm else volumes.sum() ** (1 / mesh.dimension)
    distances = KDTree(centers[cells]).query(centers, distance_upper_bound=margin)[0]
    amount = value * volumes.sum() if amount is None else amount
    return Target(name, _centroid(mesh, cells), float(amount), distances, float(margin), value)


def score_image(mesh: Mesh, values: Floats, targets: Sequence[Target]) -> list[Score]:
    """The score of nodal values for each target. A cell near several counts for the nearest.

    A target that lies in an even one is scored above that one's level, and its surroundings are
    left out of that one's score.
    """
    means, scores = values[mesh.cells].mean(axis=1), []
    for target in targets:
        near, judged, floor = target.distances <= target.margin, np.ones(len(means), bool), 0.0
        for other in targets:
            if _lies_in(target, other):
                floor += other.level
            elif _lies_in(other, target):
                judged &= other.distances > other.margin
            else:
                near &= target.distances <= other.distances
        left_out = mesh.volumes[(target.distances <= 0) & ~judged].sum()
        known = replace(target, amount=target.amount - target.level * left_out)
        scores.append(_score(mesh, means - floor, known, near & judged, judged))
    return scores


def ghosts(mesh: Mesh, values: Floats, targets: Sequence[Target]) -> float:
    """∫c away from all targets, as a share of their true total."""
    away = np.all([target.distances > target.margin for target in targets], axis=0)
    total = sum(target.amount for target in targets)
    return float(mesh.volumes[away] @ values[mesh.cells[away]].mean(axis=1) / total)


def _score(mesh: Mesh, means: Floats, target: Target, near: Bools, judged: Bools) -> Score:
    volumes, true = mesh.volumes, target.distances <= 0
    # A target may be a hole in something else.
    heights = np.sign(target.amount) * means
    found = near & (heights > heights[near].max(initial=0) / 2)
    amount = volumes[near] @ means[near] / target.amount if target.amount else math.nan
    if not found.any():
        return Score(target.name, math.nan, 0.0, float(amount))
    # What is not judged must not move the centroid.
    center = _centroid(mesh, found | (true & ~judged))
    sizes = volumes[found].sum() + volumes[true & judged].sum()
    dice = 2 * volumes[found & true].sum() / sizes
    miss = np.linalg.norm(center - target.center)
    return Score(target.name, float(miss), float(dice), float(amount))


def _lies_in(target: Target, other: Target) -> bool:
    if target.level or not other.level:
        return False
    return bool(other.distances[target.distances.argmin()] <= 0)


def score_result(result: Result) -> list[Score]:
    """The scores of a simulated scan against its phantom, and none for any other scan."""
    metadata, scene = result.scan.metadata, result.scene
    if np.isnan(result.concentration).all():
        return []
    try:
        items = metadata["phantom"]
        amounts = metadata.get("amounts") or [None] * len(items)
        targets = [
            _target_of(item, number, amount, scene)
            for number, (item, amount) in enumerate(zip(items, amounts, strict=True), 1)
        ]
    except (ArithmeticError, KeyError, TypeError, ValueError):
        # A real scanner's metadata may use the word for something else.
        return []
    return score_image(scene.mesh, result.concentration, targets)


def _target_of(item: dict[str, Any], number: int, amount: float | None, scene: Scene) -> Target:
    shape, value, in_mm = item["shape"], float(item["value"]), scene.unit == "mm"
    amount = None if amount is None else float(amount)
    if shape == "region":
        region = int(item["region"])
        if scene.regions is None or region not in scene.regions:
            raise KeyError(region)
        cells, name = scene.regions == region, f"region {region}"
        return cell_target(scene.mesh, cells, value, name=name, in_mm=in_mm, amount=amount)
    center, radius, name = item["center"], float(item["radius"]), f"{shape} {number}"
    return shape_target(
        scene.mesh, center, radius, value, shape=shape, name=name, in_mm=in_mm, amount=amount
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


def _centroid(mesh: Mesh, cells: Bools) -> Floats:
    centers = mesh.points[mesh.cells[cells]].mean(axis=1)
    return np.asarray(np.average(centers, axis=0, weights=mesh.volumes[cells]))


def _cell_centers(mesh: Mesh) -> Floats:
    return np.asarray(mesh.points[mesh.cells].mean(axis=1))
