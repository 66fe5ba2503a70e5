"""The body and the optodes, as pictures and measurements need them."""

from dataclasses import dataclass

from reconstruction.core.arrays import Floats, Ints
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.volume import VoxelGrid


@dataclass(frozen=True)
class Scene:
    """What a picture shows besides the image. `unit` is that of lengths, if they have one.

    `regions` labels each cell, and `volume` is the grid of the label volume that was meshed.
    """

    mesh: Mesh
    source_positions: Floats
    detector_positions: Floats
    unit: str
    regions: Ints | None = None
    volume: VoxelGrid | None = None
