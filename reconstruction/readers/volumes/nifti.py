"""NIfTI 1 and 2, and Analyze, which they grew out of."""

import gzip
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from reconstruction.core.errors import FluostreamError
from reconstruction.geometry.volume import NiftiForms
from reconstruction.readers.guards import parsing
from reconstruction.readers.volumes.voxels import AS_NIFTI, LPS_TO_RAS, Voxels, check_shape

NIFTI_ENDINGS = (".nii", ".nii.gz", ".hdr", ".img", ".hdr.gz", ".img.gz")
# By the code in the header. One that names no unit is in mm by custom.
_MILLIMETRES = {1: 1000.0, 2: 1.0, 3: 0.001}


def read_nifti(path: Path) -> Voxels:
    import nibabel

    with parsing(path, "a NIfTI volume"):
        _refuse_text_header(path)
        image: Any = nibabel.load(path, mmap=False)
        check_shape(image.shape, image.get_data_dtype().itemsize, path)
        if len(image.shape) > 3 and min(image.shape[:3]) == 1:
            raise FluostreamError(f"{path} is a series of single slices. Save it as one volume.")
        stored = np.asarray(image.dataobj.get_unscaled())
        _check_sum(path)
        header = image.header
        # Analyze has none of these fields.
        qform_code, sform_code, unit = (
            int(header.get(key, 0)) for key in ("qform_code", "sform_code", "xyzt_units")
        )
        placed = sform_code > 0 or qform_code > 0
        affine = np.array(image.affine) if placed else np.diag([*header.get_zooms()[:3], 1.0])
        sform = affine if placed else LPS_TO_RAS @ affine
        # The qform carries the voxel's size, which ITK believes even against the sform.
        with np.errstate(all="ignore"):
            stretch = header.get_zooms()[:3] / np.linalg.norm(sform[:3, :3], axis=0)
        qform = header.get_qform() if qform_code > 0 else sform * [*stretch, 1]
    forms = NiftiForms(np.array([qform, sform]), (qform_code, sform_code, unit % 8))
    if qform_code > 0:
        _warn_of_contradiction(forms, stored.shape, path)
    affine[:3] *= _MILLIMETRES.get(unit % 8, 1.0)
    return Voxels(
        stored,
        affine,
        forms,
        stated_axes=3 if placed and not np.array_equal(affine, np.eye(4)) else 0,
        slope=float(image.dataobj.slope),
        intercept=float(image.dataobj.inter),
    )


def _refuse_text_header(path: Path) -> None:
    """Scanners such as the Inveon use Analyze's endings for a format of their own."""
    for header in (path.with_suffix(".hdr"), path.with_name(f"{path.name}.hdr")):
        if path.suffix.lower() in (".hdr", ".img") and header.is_file():
            with header.open("rb") as file:
                start = file.read(348)
            if start and b"\0" not in start:
                raise FluostreamError(
                    f"{header} is a header in text, as the Siemens Inveon writes, and not one of "
                    f"Analyze or NIfTI. {AS_NIFTI}"
                )


def _warn_of_contradiction(forms: NiftiForms, shape: tuple[int, ...], path: Path) -> None:
    qform, sform = forms.affines
    corners = np.array(list(product(*[(0, side - 1) for side in shape[:3]], [1])))
    apart = np.linalg.norm(corners @ (qform - sform).T, axis=1).max()
    if apart > np.linalg.norm(sform[:3, :3], axis=0).max():
        warnings.warn(
            f"{path} has a qform and an sform that contradict each other, by up to {apart:.3g} "
            "in its unit of length. The sform is used, but some viewers show the qform's "
            "coordinates. Check left and right, and save the file with one of them.",
            stacklevel=2,
        )


def _check_sum(path: Path) -> None:
    """gzip checks its data at the end of the stream, where nibabel never comes."""
    if path.suffix.lower() == ".gz":
        with gzip.open(path) as file:
            while file.read(1 << 24):
                pass
