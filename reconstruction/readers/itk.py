"""NRRD and MetaImage volumes, through SimpleITK."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats
from reconstruction.readers.guards import parsing

ITK_ENDINGS = (".nrrd", ".nhdr", ".mha", ".mhd")


def read_itk(path: Path) -> tuple[NDArray[Any], Floats]:
    import SimpleITK

    with parsing(path, "a volume"):
        image = SimpleITK.ReadImage(str(path))
        affine = np.eye(4)
        affine[:3, :3] = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
        affine[:3, 3] = image.GetOrigin()
        return SimpleITK.GetArrayFromImage(image).T, np.diag([-1.0, -1, 1, 1]) @ affine
