"""Known concentrations for the simulated scanner."""

from collections.abc import Sequence

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.forward.problem import Problem
from reconstruction.geometry.mesh import Mesh
from reconstruction.model.result import Result
from reconstruction.setup.layouts import vector
from reconstruction.setup.simulation_config import Inclusion

# Offsets from the centre in half-widths of the mesh, and relative strengths.
_DEFAULT = (((-0.45, 0.3, 0.2), 1.0), ((0.5, 0.2, 0.2), 0.8), ((0.0, -0.5, -0.2), 0.9))


def default_phantom(problem: Problem) -> list[Inclusion]:
    """Three smooth bumps that lie within the support, whatever its shape."""
    points = problem.mesh.points[problem.support]
    low, high = points.min(axis=0), points.max(axis=0)
    outside = problem.mesh.points[problem.mesh.used & ~problem.support]
    # In tissue, a typical fluorescence yield in 1/mm.
    scale = 0.01 if problem.unit else 1.0
    inclusions = []
    for offset, value in _DEFAULT:
        aim = (low + high + np.array(offset[: len(low)]) * (high - low) * 1.1) / 2
        center = points[np.linalg.norm(points - aim, axis=1).argmin()]
        room = np.linalg.norm(outside - center, axis=1).min(initial=np.inf)
        radius = min(0.16 * np.ptp(problem.mesh.bounds, axis=0)[:2].min(), room)
        inclusions.append(
            Inclusion(
                shape="bump", center=center.tolist(), radius=float(radius), value=scale * value
            )
        )
    return inclusions


def at_scan(inclusions: Sequence[Inclusion], scan: int, mesh: Mesh) -> list[Inclusion]:
    """The inclusions after `scan` steps of their velocity and growth, standing still."""
    moved = []
    for number, inclusion in enumerate(inclusions):
        center = vector(f"phantom[{number}].center", inclusion.center, mesh)
        if inclusion.velocity:
            center += scan * vector(f"phantom[{number}].velocity", inclusion.velocity, mesh)
        value = inclusion.value * inclusion.growth**scan
        moved.append(
            Inclusion(
                shape=inclusion.shape, center=center.tolist(), radius=inclusion.radius, value=value
            )
        )
    return moved


def truth_of(result: Result) -> Floats | None:
    """The phantom of a simulated scan on the result's nodes, or None for any other scan."""
    try:
        inclusions = [Inclusion.model_validate(item) for item in result.scan.metadata["phantom"]]
        return concentration(inclusions, result.scene.mesh.points)
    except (KeyError, TypeError, ValueError):
        return None


def concentration(inclusions: Sequence[Inclusion], points: Floats) -> Floats:
    """The sum of the inclusions at the points."""
    total = np.zeros(len(points))
    for inclusion in inclusions:
        offsets = (points - inclusion.center) / inclusion.radius
        squared = np.vecdot(offsets, offsets)
        match inclusion.shape:
            case "ball":
                profile = squared <= 1
            case "cube":
                profile = np.abs(offsets).max(axis=1) <= 1
            case "bump":
                profile = np.maximum(1 - squared, 0)
            case "gaussian":
                profile = np.exp(-squared / 2)
        total += inclusion.value * profile
    return total
