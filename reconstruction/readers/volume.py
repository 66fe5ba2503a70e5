"""A CT or its labels from any format, placed in mm."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError, printable, suggestion
from reconstruction.geometry.volume import LabelVolume, VoxelGrid, upright_affine
from reconstruction.readers.frame_files import TIFF_ENDINGS
from reconstruction.readers.guards import require_file
from reconstruction.readers.matlab import matlab_variables
from reconstruction.readers.numpy_files import read_npy
from reconstruction.readers.volumes import dicom, metaimage, nifti, nrrd, slices
from reconstruction.readers.volumes.labels import labels_of
from reconstruction.readers.volumes.voxels import AS_NIFTI, Voxels, check_shape, is_3d

_READERS: dict[tuple[str, ...], Callable[[Path], Voxels]] = {
    nifti.NIFTI_ENDINGS: nifti.read_nifti,
    nrrd.NRRD_ENDINGS: nrrd.read_nrrd,
    metaimage.METAIMAGE_ENDINGS: metaimage.read_metaimage,
    TIFF_ENDINGS: slices.read_stack,
    (".npy",): lambda path: Voxels(read_npy(path)),
}
_UNREAD_ENDINGS = (".raw", ".zraw", ".am", ".vff", ".vox", ".isq", ".aim")
_CELL_TABLES = ("elem", "elems", "elements")

VoxelSize = float | Sequence[float] | None


def is_volume_file(path: Path) -> bool:
    """Whether the name, or for MATLAB the variables, are those of a volume and not of a mesh."""
    name = path.name.lower()
    if not name.endswith(".mat"):
        by_name = any(map(name.endswith, [*_READERS, _UNREAD_ENDINGS]))
        return by_name or path.is_dir() or dicom.is_dicom(path)
    variables = matlab_variables(path)
    has_cells = any(variable.key in _CELL_TABLES for variable in variables)
    return not has_cells and any(is_3d(variable.shape) for variable in variables)


def volume_files(path: Path) -> list[Path]:
    """The other files that a volume is read from: a header's voxels, or the rest of a series."""
    name = path.name.lower()
    if name.endswith(nrrd.NRRD_ENDINGS):
        return [file] if (file := nrrd.nrrd_data_file(path)) else []
    if name.endswith(metaimage.METAIMAGE_ENDINGS):
        return [file] if (file := metaimage.metaimage_data_file(path)) else []
    return sorted(set(dicom.dicom_files(path)) - {path}) if dicom.is_dicom(path) else []


def read_volume(path: Path, voxel: VoxelSize = None, variable: str | None = None) -> LabelVolume:
    """The labels. `voxel` is the size along x, y and z where the file has none."""
    voxels, grid = open_volume(path, voxel, variable)
    return LabelVolume(labels_of(voxels, path), grid.affine)


def read_voxels(path: Path) -> tuple[NDArray[Any], Floats]:
    """The values of a map, and their affine."""
    voxels, grid = open_volume(path)
    return voxels.slope * voxels.stored + voxels.intercept, grid.affine


def open_volume(
    path: Path, voxel: VoxelSize = None, variable: str | None = None
) -> tuple[Voxels, VoxelGrid]:
    """The values, whether grey or labels, and where they lie."""
    voxels = _read(path, variable)
    check_shape(voxels.stored.shape, 0, path)
    if voxels.stored.dtype.kind not in "biuf":
        kind = printable(str(voxels.stored.dtype))
        raise FluostreamError(f"{path} holds {kind}, not one number to a voxel. {AS_NIFTI}")
    voxels = replace(voxels, stored=voxels.stored.squeeze())
    affine = _affine(voxels, voxel, path)
    return voxels, VoxelGrid(affine, voxels.stored.shape, voxels.forms, voxels.names)


def _read(path: Path, variable: str | None) -> Voxels:
    name = path.name.lower()
    if variable and not name.endswith(".mat"):
        raise FluostreamError(f"[mesh] variable is for .mat files, not for {path}. Remove it.")
    if path.is_dir():
        is_series = any(map(dicom.is_dicom, slices.slice_files(path)))
        return dicom.read_dicom(path) if is_series else slices.read_folder(path)
    require_file(path)
    if name.endswith(".mat"):
        return Voxels(_read_matlab(path, variable))
    for endings, read in _READERS.items():
        if name.endswith(endings):
            return read(path)
    if dicom.is_dicom(path):
        return dicom.read_dicom(path)
    raise FluostreamError(
        f"{path} is a volume in a format that is not read. {AS_NIFTI} If a header (.mhd or "
        ".nhdr) lies beside it, name that."
    )


def _affine(voxels: Voxels, voxel: VoxelSize, path: Path) -> Floats:
    """The file's own, unless it has none and `voxel` gives one."""
    affine = voxels.affine
    given = None if voxel is None else upright_affine(np.broadcast_to(np.asarray(voxel, float), 3))
    if affine is None:
        if given is None:
            raise FluostreamError(
                f"{path} is a volume, which needs the size of its voxels in mm. "
                "Give [mesh] voxel = 0.2, say, or three sizes for x, y and z. "
                f"Or set them in a viewer: {AS_NIFTI}"
            )
        return given
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3], rtol=1e-4) < 3:
        raise FluostreamError(f"{path} has an affine that gives its voxels no volume. Mend it.")
    steps = np.linalg.norm(affine[:3, :3], axis=0)
    sizes = " × ".join(f"{step:.4g}" for step in steps)
    if given is None or np.allclose(steps, given.diagonal()[:3], rtol=1e-3):
        return affine
    stated = slice(voxels.stated_axes)
    if not np.allclose(steps[stated], given.diagonal()[stated], rtol=1e-3):
        raise FluostreamError(
            f"{path} says that its voxels are {sizes} mm, and [mesh] voxel says {voxel}. "
            "Remove voxel. If the file is in the wrong unit, give [mesh] scale."
        )
    return given


def _read_matlab(path: Path, wanted: str | None) -> NDArray[Any]:
    variables = {variable.label: variable for variable in matlab_variables(path)}
    volumes = [label for label, variable in variables.items() if is_3d(variable.shape)]
    if wanted is None and len(volumes) != 1:
        raise FluostreamError(
            f"{path} has the 3D arrays {', '.join(volumes) or '(none)'}. "
            "Name the one with the labels in [mesh] variable."
        )
    wanted = wanted or volumes[0]
    if wanted not in variables:
        raise FluostreamError(f"{path} has no variable '{wanted}'. {suggestion(wanted, volumes)}")
    variables[wanted].require_numbers()
    check_shape(variables[wanted].shape, 0, path)
    return variables[wanted].read()
