"""The misalignments that frames cannot show, which a fit must leave alone.

They are told from the geometry, since a mesh's facets make every motion seem to matter a little.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, eigh

from reconstruction.calibration.linearised import Experiment
from reconstruction.calibration.rays import UNKNOWNS
from reconstruction.core.arrays import Floats
from reconstruction.geometry.surface import Surface

_PARALLAX = 0.15  # the sine of the angle by which the lines of sight must differ
_SLIP = 0.06  # the share of a motion that must be across the surface
_LEVEL = 0.04  # the slope below which a surface is flat
_FACING = 0.8


@dataclass(frozen=True)
class Undetermined:
    """The `rows` are what must vanish of a misalignment. `motions` names those of the animal."""

    rows: Floats
    motions: tuple[str, ...]


def undetermined(experiment: Experiment, error: Floats, felt: Floats) -> Undetermined:
    """At this misalignment. `felt` is how much the light depends on each node of the surface."""
    alignment, surface = experiment.alignment, experiment.body.surface
    pose = alignment.posed(error)
    normals = pose.rotate(_area_vectors(surface))
    areas = np.linalg.norm(normals, axis=1) + 1e-300
    normals, weights = normals / areas[:, None], areas * np.abs(felt)
    arms = pose(surface.mesh.points[surface.nodes]) - alignment.pivot
    slipping = _slipping(arms, normals, areas, weights)

    depth = _only_line_of_sight(experiment)
    tilts = np.empty((0, 3))
    if len(depth):
        # Between flat faces, a tilt looks like an offset of the beams.
        facing = weights * (np.abs(normals @ depth[0]) > _FACING)
        slopes, directions = np.linalg.eigh((facing * normals.T) @ normals)
        tilts = np.cross(depth, directions.T[slopes < _LEVEL**2 * facing.sum()])

    sight, stage = experiment.sight.projection.direction, alignment.stage
    of_the_stage = np.eye(3)
    if stage and np.ptp(np.mod(stage.angles, 360)):
        of_the_stage = np.array([np.array(stage.axis) / np.linalg.norm(stage.axis), sight])
    blind = block_diag(depth, tilts, experiment.beams.projection.direction, of_the_stage)
    motions = {
        "the shift along the line of sight": depth,
        "a tilt of the body's flat side": tilts,
        "a slide or a spin of the body along its own surface": slipping,
    }
    rows = np.vstack([blind, np.pad(slipping, ((0, 0), (0, UNKNOWNS - 6)))])
    return Undetermined(rows, tuple(words for words, held in motions.items() if len(held)))


def _slipping(arms: Floats, normals: Floats, areas: Floats, weights: Floats) -> Floats:
    """Rows of six that measure the motions which slide the surface along itself, where it counts.

    Such are a slab's shifts in its plane, and a cylinder's spin.
    """
    turning = np.cross(np.radians(np.eye(3)), arms[:, None])
    velocities = np.concatenate([np.broadcast_to(np.eye(3), turning.shape), turning], axis=1)
    across = np.vecdot(velocities, normals[:, None])

    def moved(shares: Floats) -> Floats:
        return np.tensordot(shares[:, None, None] * velocities, velocities, ((0, 2), (0, 2)))

    shares, motions = eigh((weights * across.T) @ across, moved(weights + 1e-9 * weights.max()))
    rows = motions.T[shares < _SLIP**2] @ moved(areas)
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def _area_vectors(surface: Surface) -> Floats:
    """For each node of the surface, the sum of its facets' normals times their areas."""
    points, facets = surface.mesh.points, surface.cells[:, :3]
    sides = points[facets[:, 1:]] - points[facets[:, :1]]
    areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
    sums = np.zeros_like(points)
    np.add.at(sums, facets, (areas[:, None] * surface.inward_normals)[:, None])
    return sums[surface.nodes]


def _only_line_of_sight(experiment: Experiment) -> Floats:
    """One row, or none if the views look from several sides."""
    alignment, sight = experiment.alignment, experiment.sight.projection.direction
    views = [alignment.camera(np.zeros(UNKNOWNS), view) for view in range(len(experiment.light))]
    lines = np.array([alignment.pose.rotate(view.rotate(sight)) for view in views])
    across, directions = np.linalg.eigh(np.eye(3) - lines.T @ lines / len(lines))
    return np.asarray(directions.T[across < _PARALLAX**2])
