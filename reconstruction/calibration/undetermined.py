"""The misalignments that frames cannot show, which a fit must leave alone.

They are told from the geometry, since a mesh's facets make every motion seem to matter a little.
"""

import numpy as np
from scipy.linalg import block_diag, eigh

from reconstruction.calibration.linearised import Experiment
from reconstruction.calibration.rays import SHIFT, TURN, UNKNOWNS
from reconstruction.core.arrays import Floats
from reconstruction.geometry.motion import Motion
from reconstruction.geometry.surface import Surface

_PARALLAX = 0.15  # the sine of the angle by which the lines of sight must differ
_SLIP = 0.06  # the share of a motion that must be across the surface


def blind_errors(experiment: Experiment, slipping: Floats) -> Floats:
    """Rows that span the offsets along the beams, the stage's axis and the only line of sight."""
    sight, stage = experiment.sight.projection.direction, experiment.alignment.stage
    of_the_stage = np.eye(3)
    if stage and np.ptp(np.mod(stage.angles, 360)):
        of_the_stage = np.array([stage.axis / np.linalg.norm(stage.axis), sight])
    shifts = _only_line_of_sight(experiment)
    # Where the body can slide, a tilt that way looks like an offset of the beams.
    tilts = np.cross(shifts[:, None], _slides(experiment, slipping)).reshape(-1, 3)
    of_the_beams = experiment.beams.projection.direction
    return np.asarray(block_diag(shifts, tilts, of_the_beams, of_the_stage))


def slipping_motions(
    surface: Surface, pose: Motion, pivot: Floats, felt: Floats
) -> tuple[Floats, Floats]:
    """The shifts and turns that slide the surface along itself, wherever it is `felt`.

    Such are a slab's shifts in its plane, and a cylinder's spin. The second array measures how
    much of each a motion holds. Both have rows of six.
    """
    points, facets = surface.mesh.points, surface.cells[:, :3]
    sides = points[facets[:, 1:]] - points[facets[:, :1]]
    sizes = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1)
    normals = np.zeros_like(points)
    np.add.at(normals, facets, (sizes[:, None] * surface.inward_normals)[:, None])
    normals = pose.rotate(normals[surface.nodes])
    areas = np.linalg.norm(normals, axis=1) + 1e-300

    arms = pose(points[surface.nodes]) - pivot
    turning = np.cross(np.radians(np.eye(3)), arms[:, None])
    velocities = np.concatenate([np.broadcast_to(np.eye(3), turning.shape), turning], axis=1)
    across = np.einsum("nmd,nd->nm", velocities, normals / areas[:, None])
    weights = areas * np.abs(felt)

    def moved(weights: Floats) -> Floats:
        return np.asarray(
            np.einsum("n,nad,nbd->ab", weights, velocities, velocities, optimize=True)
        )

    shares, motions = eigh((weights * across.T) @ across, moved(weights))
    slipping = motions.T[shares < _SLIP**2]
    measures = slipping @ moved(areas)
    return slipping, measures / np.linalg.norm(measures, axis=1, keepdims=True)


def in_words(experiment: Experiment, slipping: Floats) -> tuple[str, ...]:
    """The motions of the animal that a fit has left alone."""
    one_view, slides = len(_only_line_of_sight(experiment)), len(_slides(experiment, slipping))
    left_alone = {
        "the shift along the line of sight": one_view,
        "a slide of the body along its surface": slides,
        "a tilt in that direction": one_view and slides,
        "a spin of the body about its axis": len(slipping) > slides,
    }
    return tuple(words for words, applies in left_alone.items() if applies)


def _only_line_of_sight(experiment: Experiment) -> Floats:
    """One row, or none if the views look from several sides."""
    alignment, sight = experiment.alignment, experiment.sight.projection.direction
    views = [alignment.camera(np.zeros(UNKNOWNS), view) for view in range(len(experiment.light))]
    lines = np.array([alignment.pose.rotate(view.rotate(sight)) for view in views])
    across, directions = np.linalg.eigh(np.eye(3) - lines.T @ lines / len(lines))
    return np.asarray(directions.T[across < _PARALLAX**2])


def _slides(experiment: Experiment, slipping: Floats) -> Floats:
    """The directions of those mixtures of the slipping motions that are nearly pure shifts."""
    turns = np.radians(experiment.alignment.radius) * slipping[:, TURN]
    basis = np.linalg.qr(np.hstack([slipping[:, SHIFT], turns]).T)[0]
    shares, directions = np.linalg.eigh(basis[SHIFT] @ basis[SHIFT].T)
    return np.asarray(directions.T[shares > 0.9])
