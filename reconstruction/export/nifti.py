"""NIfTI volumes of one image or of a series."""

import gzip
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.core.atomic import mark, open_atomically
from reconstruction.core.errors import FluostreamError
from reconstruction.core.memory import Memory
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.sampling import Grid, GridSampler
from reconstruction.geometry.volume import NiftiForms, VoxelGrid
from reconstruction.model.scene import Scene

NIFTI_ENDINGS = (".nii", ".nii.gz")
_LONGEST_AXIS = 32767
_SECONDS = 8  # the code of that unit


def write_nifti(
    path: Path,
    scene: Scene,
    images: Iterable[Floats],
    voxel: float | None,
    times: Sequence[float] | None = None,
) -> None:
    """One image as a volume or, with their `times` in seconds, several as a 4D volume.

    Without a `voxel` size, the grid is that of the scene's CT or labels, if it has them.
    Viewers place the volume on that file, whatever its header was.
    """
    grid = scene.volume
    if grid is None or voxel is not None:
        around = _grid_around(scene.mesh, voxel)
        grid = grid.resampled(around.affine, around.shape) if grid else around
    forms = grid.forms or NiftiForms.of(grid.affine, unit=2 if scene.unit else 0)
    if times is not None and len(times) > _LONGEST_AXIS:
        raise FluostreamError(
            f"NIfTI holds at most {_LONGEST_AXIS:,} times, not {len(times):,}. Name fewer "
            "results, or write a .pvd."
        )
    sampler = _sampler(scene.mesh, grid)
    samples = np.zeros(sampler.grid.shape, np.float32)
    with _opened(path) as file:
        _write_header(file, grid.shape, forms, times)
        for image in images:
            sampler.fill(samples, image)
            file.write(samples.data.cast("B"))


def _grid_around(mesh: Mesh, voxel: float | None) -> VoxelGrid:
    if voxel is None:
        cell = float(np.median(mesh.volumes)) ** (1 / mesh.dimension)
        voxel = max(cell, mesh.diagonal / (300 if mesh.dimension == 3 else 3000))
    if not mesh.diagonal / 30_000 < voxel < mesh.diagonal:
        raise FluostreamError(
            f"A voxel of {voxel:g} does not suit a mesh {mesh.diagonal:.3g} across."
        )
    grid = Grid.around(mesh, voxel)
    affine = np.diag([voxel, voxel, voxel, 1.0])
    affine[: mesh.dimension, 3] = grid.origin
    return VoxelGrid(affine, (*grid.shape, 1)[:3])


def _sampler(mesh: Mesh, grid: VoxelGrid) -> GridSampler:
    """Its axes are the grid's in reverse, since NIfTI's first index runs fastest."""
    axes = mesh.dimension
    steps, origin = grid.affine[:axes, :axes], grid.affine[:axes, 3]
    in_body = mesh.volumes.sum() / abs(np.linalg.det(steps))
    size = 200 * in_body + 4 * prod(grid.shape)
    Memory().require(size, "this volume", "Choose larger voxels with --voxel.")
    indices = np.linalg.solve(steps, (mesh.points - origin).T).T
    integers = Grid(np.zeros(axes), 1.0, grid.shape[:axes][::-1])
    return GridSampler(Mesh(indices[:, ::-1], mesh.cells), integers)


def _write_header(
    file: Any, shape: tuple[int, ...], forms: NiftiForms, times: Sequence[float] | None
) -> None:
    from nibabel.nifti1 import Nifti1Header

    header = Nifti1Header()
    header["descrip"] = mark("volume")
    header.set_data_dtype(np.float32)
    header.set_data_shape(shape if times is None else (*shape, len(times)))
    header.set_qform(forms.affines[0], code=forms.codes[0])
    header.set_sform(forms.affines[1], code=forms.codes[1])
    header["xyzt_units"] = forms.codes[2] + (0 if times is None else _SECONDS)
    if times is not None and times[-1] > times[0]:
        step = (times[-1] - times[0]) / (len(times) - 1)
        header.set_zooms((*header.get_zooms()[:3], step))
    header.write_to(file)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """A file that becomes `path` once it is whole. A series may well exceed the memory."""
    with open_atomically(path) as file:
        if path.name.lower().endswith(".gz"):
            with gzip.GzipFile("", "wb", 3, file) as packed:
                yield packed
        else:
            yield file
