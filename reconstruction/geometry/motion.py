"""Rigid motions, in the plane or in space."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from reconstruction.core.arrays import Floats


@dataclass(frozen=True)
class Motion:
    """The rigid motion x ↦ `rotation` x + `translation`. Points and directions are rows."""

    rotation: Floats
    translation: Floats

    @classmethod
    def identity(cls, dimension: int) -> "Motion":
        return cls(np.eye(dimension), np.zeros(dimension))

    @classmethod
    def of(cls, turn: ArrayLike, center: Floats, shift: Floats | float = 0.0) -> "Motion":
        """A turn about `center`, and then a shift. `turn` is a rotation vector in degrees."""
        dimension = len(center)
        rotation = Rotation.from_rotvec(np.array(turn, float), degrees=True).as_matrix()
        rotation = rotation[:dimension, :dimension]
        return cls(rotation, center - rotation @ center + shift)

    @classmethod
    def between(cls, start: Floats, end: Floats) -> "Motion":
        """The motion that takes these points closest to those, by Kabsch's method."""
        left, _, right = np.linalg.svd((end - end.mean(axis=0)).T @ (start - start.mean(axis=0)))
        left[:, -1] *= np.sign(np.linalg.det(left @ right))
        rotation = left @ right
        return cls(rotation, end.mean(axis=0) - rotation @ start.mean(axis=0))

    def __call__(self, points: Floats) -> Floats:
        return self.rotate(points) + self.translation

    def rotate(self, directions: Floats) -> Floats:
        return directions @ self.rotation.T

    def inverse(self) -> "Motion":
        return Motion(self.rotation.T, -self.translation @ self.rotation)

    def after(self, first: "Motion") -> "Motion":
        """The motion that makes `first`, and then this one."""
        return Motion(self.rotation @ first.rotation, self(first.translation))
