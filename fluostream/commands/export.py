"""The command `export`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fluostream import terminal
from reconstruction.store.ownership import refuse_to_replace


def export(
    result: Annotated[
        Path,
        Argument(
            metavar="RESULT",
            help="A result; a folder of them, for a series; or a model, for its singular values.",
        ),
    ],
    output: Annotated[
        Path,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help=".html, .png, .vtu, .nii or .nii.gz. For a series: .nii, .nii.gz, .pvd or .gif.",
        ),
    ],
    voxel: Annotated[
        float | None,
        Option(help="The size of NIfTI's voxels; by default the label volume's, or half a cell's."),
    ] = None,
    slicer: Annotated[
        bool, Option("--slicer", help="Write a VTU that overlays the NIfTI in 3D Slicer (LPS).")
    ] = False,
    more: Annotated[
        list[Path] | None, Argument(metavar="[RESULT]...", help="More results of a series.")
    ] = None,
) -> None:
    """Write a report, a picture, a volume for ParaView or 3D Slicer, or a time series."""
    from reconstruction import export_result, load_model, load_result
    from reconstruction.export.formats import export_spectrum
    from reconstruction.store.hdf5 import kind_of
    from reconstruction.study.series import export_series

    results, ending = [result, *(more or ())], output.suffix.lower()
    kind = "report" if ending in (".html", ".htm") else "picture or volume"
    refuse_to_replace(output, kind, *results)
    if more or result.is_dir() or ending in (".pvd", ".gif"):
        with terminal.progress() as progress:
            export_series(results, output, voxel=voxel, slicer=slicer, progress=progress)
    elif kind_of(result) == "model":
        export_spectrum(load_model(result), output)
    else:
        loaded = load_result(result)
        truth = None
        if ending in (".png", ".vtu"):
            from simulator.phantom import truth_of

            truth = truth_of(loaded)
        export_result(loaded, output, truth=truth, voxel=voxel, slicer=slicer)
        for warning in loaded.warnings:
            terminal.tell(f"Warning: {warning}", sys.stderr)
    hint = " For 3D Slicer, add --slicer." if ending == ".vtu" and not slicer else ""
    terminal.tell(f"Wrote {output}.{hint}")
