"""Label volumes: NIfTI, or a 3D array in a .mat, .npy or TIFF file."""

import gzip
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats, Ints, blocks
from reconstruction.core.errors import FluostreamError, printable, suggestion
from reconstruction.core.shapes import shape_text
from reconstruction.geometry.volume import LabelVolume, upright_affine
from reconstruction.readers.guards import parsing, require_file, require_room
from reconstruction.readers.itk import ITK_ENDINGS, read_itk
from reconstruction.readers.matlab import matlab_variables
from reconstruction.readers.numpy_files import read_npy
from reconstruction.readers.stacks import TIFF_ENDINGS, read_frames

MAX_VOXELS = 4 * 10**9
_NIFTI_ENDINGS = (".nii", ".nii.gz", ".hdr", ".img", ".hdr.gz", ".img.gz")
_UNREAD_ENDINGS = (".dcm", ".am")
_CELL_TABLES = ("elem", "elems", "elements")
# By the code in a NIfTI header. One that names no unit is in mm by custom.
_MILLIMETRES = {1: 1000.0, 2: 1.0, 3: 0.001}
# Labels that were stored scaled, or in single precision, are this close to whole.
_ROUNDING = 0.01
# Grey values are many and change from voxel to voxel. Labels may do one, but not both.
_MANY_LABELS, _RESTLESS = 24, 0.4
_SEGMENT = "Segment it first, into 0 for air and a whole number for each tissue."


def is_volume_file(path: Path) -> bool:
    """Whether the name, or for MATLAB the variables, are those of a volume and not of a mesh."""
    name = path.name.lower()
    if not name.endswith(".mat"):
        return name.endswith(
            (*_NIFTI_ENDINGS, *TIFF_ENDINGS, ".npy", *ITK_ENDINGS, *_UNREAD_ENDINGS)
        )
    variables = matlab_variables(path)
    has_cells = any(variable.key in _CELL_TABLES for variable in variables)
    return not has_cells and any(_is_3d(variable.shape) for variable in variables)


def read_volume(
    path: Path, voxel: float | Sequence[float] | None = None, variable: str | None = None
) -> LabelVolume:
    """The labels, placed in mm. `voxel` is the size along x, y and z where the file has none."""
    values, affine = read_voxels(path, voxel, variable)
    return LabelVolume(_labels(values, path), affine)


def read_voxels(
    path: Path, voxel: float | Sequence[float] | None = None, variable: str | None = None
) -> tuple[NDArray[Any], Floats]:
    """The values, whatever they mean, and their affine."""
    name, affine = path.name.lower(), None
    require_file(path)
    if name.endswith(_UNREAD_ENDINGS):
        raise FluostreamError(
            f"{path} is a volume in a format that is not read. Save its labels as NIfTI "
            "(.nii.gz), which 3D Slicer and ITK-SNAP can."
        )
    if variable and not name.endswith(".mat"):
        raise FluostreamError(f"[mesh] variable is for .mat files, not for {path}. Remove it.")
    if name.endswith(_NIFTI_ENDINGS):
        values, affine = _read_nifti(path, voxel)
    elif name.endswith(ITK_ENDINGS):
        values, affine = read_itk(path)
    elif voxel is None:
        raise FluostreamError(
            f"{path} is a label volume, which needs the size of its voxels in mm. "
            "Give [mesh] voxel = 0.2, say, or three sizes for x, y and z."
        )
    elif name.endswith(".mat"):
        values = _read_matlab(path, variable)
    elif name.endswith(".npy"):
        values = read_npy(path)
    else:
        values = _read_tiff(path)
    if affine is None:
        affine = upright_affine(np.broadcast_to(np.asarray(voxel, float), 3))
    _check_shape(values.shape, path)
    return values.squeeze(), affine


def _read_nifti(
    path: Path, voxel: float | Sequence[float] | None
) -> tuple[NDArray[Any], Floats | None]:
    """The array and its affine. That is None if the file leaves its place to `voxel`."""
    import nibabel

    with parsing(path, "a NIfTI volume"):
        image = nibabel.load(path, mmap=False)
        _check_shape(image.shape, path)
        scaled = (image.dataobj.slope, image.dataobj.inter) != (1, 0)
        require_room(image.shape, 8 if scaled else image.get_data_dtype().itemsize, path)
        if len(image.shape) > 3 and min(image.shape[:3]) == 1:
            raise FluostreamError(f"{path} is a series of single slices. Save it as one volume.")
        values = np.asarray(image.dataobj)
        _check_sum(path)
        header = image.header
        # Analyze, which NIfTI grew out of, has none of these fields.
        unit = _MILLIMETRES.get(int(header.get("xyzt_units", 0)) % 8, 1.0)
        placed = header.get("sform_code", 0) > 0 or header.get("qform_code", 0) > 0
        affine = np.array(image.affine) if placed else np.diag([*header.get_zooms()[:3], 1.0])
    affine[:3] *= unit
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3], rtol=1e-4) < 3:
        raise FluostreamError(f"{path} has an affine that gives its voxels no volume. Mend it.")
    if voxel is None:
        return values, affine
    steps = np.linalg.norm(affine[:3, :3], axis=0)
    if np.allclose(steps, voxel, rtol=1e-3):
        return values, affine
    if placed and not np.array_equal(affine, np.eye(4)):
        sizes = " × ".join(f"{step:.4g}" for step in steps)
        raise FluostreamError(
            f"{path} says that its voxels are {sizes} mm, and [mesh] voxel says {voxel}. "
            "Remove voxel. If the file is in the wrong unit, give [mesh] scale."
        )
    return values, None


def _check_sum(path: Path) -> None:
    """gzip checks its data at the end of the stream, where nibabel never comes."""
    if path.suffix.lower() == ".gz":
        with gzip.open(path) as file:
            while file.read(1 << 24):
                pass


def _read_matlab(path: Path, wanted: str | None) -> NDArray[Any]:
    variables = {variable.label: variable for variable in matlab_variables(path)}
    volumes = [label for label, variable in variables.items() if _is_3d(variable.shape)]
    if wanted is None and len(volumes) != 1:
        raise FluostreamError(
            f"{path} has the 3D arrays {', '.join(volumes) or '(none)'}. "
            "Name the one with the labels in [mesh] variable."
        )
    wanted = wanted or volumes[0]
    if wanted not in variables:
        raise FluostreamError(f"{path} has no variable '{wanted}'. {suggestion(wanted, volumes)}")
    variables[wanted].require_numbers()
    _check_shape(variables[wanted].shape, path)
    return variables[wanted].read()


def _read_tiff(path: Path) -> NDArray[Any]:
    """A page is a slice of constant z, and its rows run along y."""
    import tifffile

    slices = read_frames(path)
    # The pages of a hyperstack's channels or times would pass for slices.
    with parsing(path, "a TIFF file"), tifffile.TiffFile(path) as tiff:
        series = tiff.series[0]
        sides = [side for side, axis in zip(series.shape, series.axes, strict=True) if axis != "S"]
    if sum(side > 1 for side in sides) > 3:
        _check_shape(sides, path)
    return slices.T


def _is_3d(shape: Sequence[int]) -> bool:
    return sum(side > 1 for side in shape) == 3 and min(shape) > 0


def _check_shape(shape: Sequence[int], path: Path) -> None:
    if not _is_3d(shape):
        remedy = "Save all slices in one file."
        if sum(side > 1 for side in shape) > 3:
            remedy = "Save one frame, with all labels in a single channel."
        raise FluostreamError(f"{path} is {shape_text(shape)}, which is no 3D volume. {remedy}")
    if np.prod(shape, dtype=float) > MAX_VOXELS:
        raise FluostreamError(
            f"{path} has {shape_text(shape)} voxels, and the limit is {MAX_VOXELS:,}. "
            "Resample it by nearest neighbour; voxels of 0.1 mm are fine enough."
        )


def _labels(values: NDArray[Any], path: Path) -> Ints:
    """The values as whole numbers, if they are a segmentation."""
    if values.dtype.kind not in "biuf":
        raise FluostreamError(
            f"{path} holds {printable(str(values.dtype))}, not one number to a voxel. {_SEGMENT}"
        )
    low, high = float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None))
    if low < -_ROUNDING or high >= 2**31:
        raise FluostreamError(
            f"{path} has values from {low:g} to {high:g}, which look like grey values and not "
            f"like labels. {_SEGMENT}"
        )
    if not high > _ROUNDING:
        raise FluostreamError(f"{path} holds only air (0). Is it the right file?")
    narrowest = np.min_scalar_type(round(high))
    if values.dtype.kind == "f":
        values = _whole(values, narrowest, path)
    labels = values.astype(narrowest, copy=False)
    _refuse_grey_values(labels, path)
    return labels


def _whole(values: Floats, dtype: np.dtype[Any], path: Path) -> Ints:
    if values.flags.f_contiguous and not values.flags.c_contiguous:
        return _whole(values.T, dtype, path).T
    labels = np.empty(values.shape, dtype)
    for rows in blocks(len(values), 2**22 // values[0].size):
        # Resampling leaves NaN outside the scanned field.
        slab = np.nan_to_num(values[rows])
        whole = np.rint(slab)
        if len(between := slab[np.abs(slab - whole) > _ROUNDING]):
            raise FluostreamError(
                f"{path} has values such as {between[0]:g}, and labels are whole numbers. If they "
                "were resampled, do it by nearest neighbour; if these are grey values or "
                "probabilities, segment them first."
            )
        labels[rows] = whole
    return labels


def _refuse_grey_values(labels: Ints, path: Path) -> None:
    sample = labels[:, :: -(-labels.shape[1] // 64), :: -(-labels.shape[2] // 64)]
    before, after = sample[:-1], sample[1:]
    within = (before != 0) & (after != 0)
    distinct = len(np.unique(before[within]))
    if distinct > _MANY_LABELS and (before != after)[within].mean() > _RESTLESS:
        raise FluostreamError(
            f"{path} has {distinct:,} or more different values that change from voxel to voxel, "
            f"so it is a grey-value image. {_SEGMENT}"
        )
