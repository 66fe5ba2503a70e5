"""The command `solve`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from fluostream import options, terminal
from fluostream.outputs import refuse_to_replace
from reconstruction.core.errors import FluostreamError, percent, point_text

if TYPE_CHECKING:
    from reconstruction.model.result import Result


def solve(
    model: options.Model,
    data: Annotated[
        Path,
        Argument(
            metavar="DATA",
            help="A stack of frames, detectors × sources in any format, or a result.",
        ),
    ],
    output: Annotated[Path, Option("--output", "-o", metavar="RESULT", help="The file to write.")],
    excitation: options.Excitation = None,
    blank: options.Blank = None,
    blank_excitation: Annotated[
        Path | None, Option(metavar="FILE", help="The blank's own excitation readings.")
    ] = None,
    alpha: options.Alpha = "auto",
    filter_name: options.Filter = "tikhonov",
    noise: options.Noise = None,
    nonnegative: options.Nonnegative = False,
    prior: options.Prior = None,
    strength: options.Strength = None,
    fit: Annotated[
        Path | None, Option(metavar="PNG", help="Also draw measured beside predicted readings.")
    ] = None,
) -> None:
    """Reconstruct a recorded scan, or redo a result."""
    method = options.method(alpha, filter_name, noise, nonnegative, prior, strength)
    from reconstruction import Solver, load_model, load_result, save_result
    from reconstruction.model.result import ScanInfo
    from reconstruction.store.blank_file import read_blank
    from reconstruction.store.hdf5 import kind_of
    from reconstruction.store.scan_file import read_scan_for

    if output.suffix.lower() in (".png", ".vtu", ".nii", ".gz"):
        raise FluostreamError(f"A result is HDF5. End it in .h5, then export that to {output}.")
    refuse_to_replace(output, "result", data, excitation, blank_excitation)
    if blank and output.exists() and blank.exists() and output.samefile(blank):
        raise FluostreamError(f"{output} is the blank. Choose another name.")
    if blank_excitation and not blank:
        raise FluostreamError("--blank-excitation needs --blank.")
    again = kind_of(data) == "result"
    if fit and (again or fit.suffix.lower() != ".png"):
        raise FluostreamError("--fit writes a .png, and needs the readings rather than a result.")

    loaded = load_model(model)
    background = read_blank(loaded, blank, blank_excitation or excitation) if blank else None
    solver = Solver(loaded, method, blank=background)
    if again:
        result = solver.redo(load_result(data))
    else:
        scan = read_scan_for(loaded.compression, data, excitation)
        about = ScanInfo(label=scan.label, metadata=scan.metadata)
        result = solver.solve(scan.readings, scan.excitation, scan=about)
    save_result(result, output)
    _report(result, output)
    if fit:
        from reconstruction.core.atomic import write_atomically
        from reconstruction.export.fit_picture import fit_png
        from reconstruction.online.frames import compare_frames

        frames = compare_frames(loaded, result, scan.readings, scan.excitation)
        write_atomically(fit, fit_png(frames, heading=result.scan.label))
        terminal.tell(f"Wrote {fit}.")


def _report(result: "Result", output: Path) -> None:
    from reconstruction.analysis.scores import score_result

    fit, peak = result.fit, point_text(result.peak)
    choices = f"alpha {fit.alpha:.3g} ({fit.alpha_rule})"
    if fit.prior:
        choices += f", prior {fit.prior} of strength {fit.strength:.3g}"
    data = f"{fit.pairs:,} {'Born ratios' if result.tally.normalised else 'readings'}"
    terminal.tell(
        f"Wrote {output}: peak {result.concentration.max():.3g} at {peak}, {choices}, residual "
        f"{percent(fit.residual)}, from {data}{', less the blank' if result.blank else ''}."
    )
    for score in score_result(result):
        miss = f"{score.miss:.2g} {result.scene.unit}".strip()
        terminal.tell(
            f"Against the truth, {score.name}: miss {miss}, Dice {score.dice:.2f}, amount "
            f"{score.amount:.0%}."
        )
    for warning in result.warnings:
        terminal.tell(f"Warning: {warning}", sys.stderr)
