"""The body and the optodes, as pictures and measurements need them."""

import re
from dataclasses import dataclass

from reconstruction.core.arrays import Floats, Ints
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.volume import VoxelGrid


@dataclass(frozen=True)
class Scene:
    """The geometry that belongs to an image. `unit` is that of lengths, if they have one.

    `regions` labels each cell, and `volume` is the grid of the CT or the labels that were meshed.
    """

    mesh: Mesh
    source_positions: Floats
    detector_positions: Floats
    unit: str
    regions: Ints | None = None
    volume: VoxelGrid | None = None

    def region_name(self, label: int) -> str:
        """The name that the segmentation gives the region, or else its number."""
        names = self.volume.names if self.volume else {}
        name = names.get(label, "").strip()
        # Tables have one row for each name, and name their own rows "all", "ball 1" and so on.
        taken = [other.strip() for other in names.values()].count(name) > 1
        if name and (taken or re.fullmatch(r"all|\d+|(ball|target|above).*", name)):
            return f"{name} ({label})"
        return name or str(label)
