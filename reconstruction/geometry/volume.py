"""Where the voxels of a label volume lie."""

from dataclasses import dataclass

from reconstruction.core.arrays import Floats


@dataclass(frozen=True)
class VoxelGrid:
    """`affine` (4, 4) maps the index (i, j, k, 1) of a voxel to its centre in mesh coordinates."""

    affine: Floats
    shape: tuple[int, ...]
