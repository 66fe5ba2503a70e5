"""Where the anatomy lies in the scanner."""

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.motion import Motion
from reconstruction.setup.config import Config
from reconstruction.setup.layouts import vector


def pose_of(config: Config, mesh: Mesh) -> Motion:
    """From the anatomy's coordinates to the scanner's, before a stage turns."""
    pose = config.pose
    shift = vector("pose.shift", pose.shift, mesh) if pose.shift else 0.0
    turn = _rotation_vector("pose.turn", pose.turn, mesh)
    return Motion.of(turn, pose_center(config, mesh), shift)


def pose_center(config: Config, mesh: Mesh) -> Floats:
    """The point about which the pose turns: by default the middle of the body."""
    if config.pose.center:
        return vector("pose.center", config.pose.center, mesh)
    return np.asarray(mesh.bounds.mean(axis=0))


def view_motions(config: Config, mesh: Mesh) -> list[Motion]:
    """From the anatomy's coordinates to the scanner's, at each angle of the stage."""
    pose, stage = pose_of(config, mesh), config.stage
    if stage is None:
        return [pose]
    axis = _rotation_vector("stage.axis", stage.axis, mesh)
    axis = axis / np.linalg.norm(axis)
    center = vector("stage.center", stage.center, mesh)
    return [Motion.of(angle * axis, center).after(pose) for angle in stage.angles]


def _rotation_vector(key: str, values: list[float], mesh: Mesh) -> Floats:
    if mesh.dimension == 2 and any(values[:2]):
        raise FluostreamError(f"A flat mesh turns only about z, so {key} must begin with 0, 0.")
    return np.array(values, float)
