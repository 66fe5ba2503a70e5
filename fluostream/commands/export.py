"""The command `export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fluostream import terminal
from fluostream.outputs import refuse_to_replace


def export(
    result: Annotated[
        Path, Argument(metavar="RESULT", help="A result, or a model to plot its singular values.")
    ],
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="A .png, .vtu, .nii or .nii.gz file.")
    ],
    voxel: Annotated[
        float | None, Option(help="The size of NIfTI's voxels; by default about half a cell's.")
    ] = None,
) -> None:
    """Write a picture, or a volume for ParaView or 3D Slicer."""
    from reconstruction import export_result, load_model, load_result
    from reconstruction.export.formats import export_spectrum
    from reconstruction.store.hdf5 import kind_of
    from simulator.phantom import truth_of

    refuse_to_replace(output, "picture or volume", result)
    if kind_of(result) == "model":
        export_spectrum(load_model(result), output)
    else:
        loaded = load_result(result)
        export_result(loaded, output, truth=truth_of(loaded), voxel=voxel)
    terminal.tell(f"Wrote {output}.")
