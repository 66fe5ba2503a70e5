"""What the reader of each volume format returns, and the checks that they share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError, printable
from reconstruction.core.shapes import shape_text
from reconstruction.geometry.volume import NiftiForms
from reconstruction.readers.guards import require_room

MAX_VOXELS = 4 * 10**9
AS_NIFTI = "Save its labels as NIfTI (.nii.gz) or NRRD, as 3D Slicer and ITK-SNAP can."
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_MILLIMETRES = {"m": 1e3, "meter": 1e3, "cm": 10.0, "mm": 1.0, "millimeter": 1.0}
_MILLIMETRES |= dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "micrometer"), 1e-3)


@dataclass(frozen=True)
class Voxels:
    """A volume as its file stores it. Its values mean `slope` · stored + `intercept`.

    `affine` gives RAS coordinates in mm, and is None if the file has no voxel size. The file states
    the size along its first `stated_axes`. Along the others it is what the format assumes, and
    gives way to [mesh] voxel. `forms` and `names` are those of a `VoxelGrid`.
    """

    stored: NDArray[Any]
    affine: Floats | None = None
    forms: NiftiForms | None = None
    stated_axes: int = 3
    slope: float = 1.0
    intercept: float = 0.0
    names: dict[int, str] = field(default_factory=dict)


def placed_as_in_itk(stored: NDArray[Any], lps: Floats, unit: float = 1.0) -> Voxels:
    """The volume with an affine in LPS, whose lengths are `unit` mm. ITK ignores such units."""
    ras = LPS_TO_RAS @ lps
    affine = np.diag([unit, unit, unit, 1.0]) @ ras
    return Voxels(
        stored, affine, NiftiForms.of(ras), stated_axes=0 if (lps == np.eye(4)).all() else 3
    )


def affine_of(axes: Floats, origin: Floats) -> Floats:
    """`axes` has a row for each of the array's axes: the step from one voxel to the next."""
    return np.vstack([np.column_stack([*axes, origin]), [0, 0, 0, 1]])


def millimetres(unit: str) -> float | None:
    return _MILLIMETRES.get(unit.strip().lower().replace("metre", "meter").removesuffix("s"))


def is_3d(shape: Sequence[int]) -> bool:
    return sum(side > 1 for side in shape) == 3 and min(shape) > 0


def check_shape(shape: Sequence[int], itemsize: int, path: Path) -> None:
    """Refuse what is no volume, or too large a one, before its voxels are read."""
    if not is_3d(shape):
        remedy = "Save all slices in one file, or name their folder."
        if sum(side > 1 for side in shape) > 3:
            remedy = "Save one frame, with all labels in a single channel."
        raise FluostreamError(f"{path} is {shape_text(shape)}, which is no 3D volume. {remedy}")
    if np.prod(shape, dtype=float) > MAX_VOXELS:
        raise FluostreamError(
            f"{path} has {shape_text(shape)} voxels, and the limit is {MAX_VOXELS:,}. "
            "Resample it by nearest neighbour; voxels of 0.1 mm are fine enough."
        )
    require_room(shape, itemsize, path)


def data_file(header: Path, name: str) -> Path:
    """The file that holds the voxels of a detached header."""
    path = header.parent / name.replace("\\", "/")
    if name.startswith("LIST") or "%" in name:
        raise FluostreamError(f"{header} spreads its voxels over several files. {AS_NIFTI}")
    if not path.is_file():
        raise FluostreamError(
            f"{header} has its voxels in {printable(name)}, which is missing. Copy both files."
        )
    return path
