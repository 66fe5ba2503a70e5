"""Write a result for other programs: HTML, PNG, VTU for ParaView, NIfTI for 3D Slicer."""

from os import PathLike
from pathlib import Path

from reconstruction.core.arrays import Floats
from reconstruction.core.atomic import write_atomically
from reconstruction.core.errors import FluostreamError
from reconstruction.export.nifti import NIFTI_ENDINGS, write_nifti
from reconstruction.export.paraview import VtuWriter
from reconstruction.model.model import Model
from reconstruction.model.result import Result


def export_result(
    result: Result,
    path: str | PathLike[str],
    *,
    truth: Floats | None = None,
    voxel: float | None = None,
    slicer: bool = False,
) -> None:
    """Write .html, .png, .vtu, .nii or .nii.gz, by the ending.

    `truth` is a known concentration on the nodes, to go beside the image. `voxel` is the size of
    NIfTI's voxels; by default they are the label volume's, or else about half a cell across.
    With `slicer`, a VTU is in the LPS coordinates that 3D Slicer takes it to have.
    """
    path = Path(path)
    name = path.name.lower()
    if name.endswith((".html", ".htm")):
        from reconstruction.export.report import write_report

        write_report(path, result)
    elif not result.fit.pairs:
        raise FluostreamError(f"This result has no image. {' '.join(result.warnings)}")
    elif name.endswith(".png"):
        from reconstruction.export.pictures import image_png

        write_atomically(path, image_png(result, truth))
    elif name.endswith(".vtu"):
        arrays = {
            "concentration": result.concentration,
            "linear_concentration": result.linear_concentration,
            "truth": truth,
        }
        VtuWriter(result.scene, slicer).write(path, arrays)
    elif name.endswith(NIFTI_ENDINGS):
        write_nifti(path, result.scene, [result.concentration], voxel)
    else:
        raise FluostreamError(
            f"Cannot tell the format of {path}. End it in .html, .png, .vtu or .nii.gz."
        )


def export_spectrum(model: Model, path: Path) -> None:
    """Plot the singular values against the tolerance."""
    from reconstruction.export.pictures import spectrum_png

    if path.suffix.lower() != ".png":
        raise FluostreamError(f"A model exports to .png only, not {path}. Did you mean a result?")
    write_atomically(path, spectrum_png(model.singular_values, model.certificate))
