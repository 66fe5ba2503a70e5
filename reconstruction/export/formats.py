"""Write a result for other programs: PNG, VTU for ParaView, NIfTI for 3D Slicer."""

import gzip
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.core.atomic import write_atomically
from reconstruction.core.errors import FluostreamError
from reconstruction.core.memory import Memory
from reconstruction.geometry.sampling import Grid, GridSampler
from reconstruction.model.model import Model
from reconstruction.model.result import Result


def export_result(
    result: Result,
    path: str | PathLike[str],
    *,
    truth: Floats | None = None,
    voxel: float | None = None,
) -> None:
    """Write .png, .vtu, .nii or .nii.gz, by the ending.

    `truth` is a known concentration on the nodes, to go beside the image. `voxel` is the size of
    NIfTI's voxels; by default about half a cell's.
    """
    path = Path(path)
    name = path.name.lower()
    if not result.fit.pairs:
        raise FluostreamError(f"This result has no image. {' '.join(result.warnings)}")
    if name.endswith(".png"):
        from reconstruction.export.pictures import image_png

        content = image_png(result, truth)
    elif name.endswith(".vtu"):
        content = _vtu(result, truth)
    elif name.endswith((".nii", ".nii.gz")):
        content = _nifti(result, voxel)
        content = gzip.compress(content, 3) if name.endswith(".gz") else content
    else:
        raise FluostreamError(f"Cannot tell the format of {path}. End it in .png, .vtu or .nii.gz.")
    write_atomically(path, content)


def export_spectrum(model: Model, path: Path) -> None:
    """Plot the singular values against the tolerance."""
    from reconstruction.export.pictures import spectrum_png

    if path.suffix.lower() != ".png":
        raise FluostreamError(f"A model exports to .png only, not {path}. Did you mean a result?")
    write_atomically(path, spectrum_png(model.singular_values, model.certificate))


def _vtu(result: Result, truth: Floats | None) -> bytes:
    import meshio

    mesh = result.scene.mesh
    arrays = {
        "concentration": result.concentration,
        "linear_concentration": result.linear_concentration,
        "truth": truth,
    }
    # ParaView takes cells of either orientation, but integrates with their signed volumes.
    cells = mesh.cells.copy()
    inverted = np.linalg.det(mesh.points[cells[:, 1:]] - mesh.points[cells[:, :1]]) < 0
    cells[inverted, :2] = cells[inverted, 1::-1]
    with TemporaryDirectory() as folder:
        meshio.write_points_cells(
            Path(folder, "result.vtu"),
            np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dimension))),
            [("triangle" if mesh.dimension == 2 else "tetra", cells)],
            point_data={name: array for name, array in arrays.items() if array is not None},
        )
        return Path(folder, "result.vtu").read_bytes()


def _nifti(result: Result, voxel: float | None) -> bytes:
    from nibabel.nifti1 import Nifti1Image

    mesh = result.scene.mesh
    if voxel is None:
        cell = float(np.median(mesh.volumes)) ** (1 / mesh.dimension)
        voxel = max(cell, mesh.diagonal / (300 if mesh.dimension == 3 else 3000))
    if not mesh.diagonal / 30_000 < voxel < mesh.diagonal:
        raise FluostreamError(
            f"A voxel of {voxel:g} does not suit a mesh {mesh.diagonal:.3g} across."
        )
    grid = Grid.around(mesh, voxel)
    Memory().require(200 * np.prod(grid.shape, dtype=float), "this volume", "Choose larger voxels.")
    volume = np.nan_to_num(GridSampler(mesh, grid)(result.concentration)).astype(np.float32)
    affine = np.diag([voxel, voxel, voxel, 1.0])
    affine[: mesh.dimension, 3] = grid.origin
    image = Nifti1Image(np.atleast_3d(volume), affine)
    image.set_qform(affine, code="scanner")
    image.set_sform(affine, code="scanner")
    image.header.set_xyzt_units(result.scene.unit or "unknown")
    return bytes(image.to_bytes())
