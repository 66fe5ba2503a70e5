"""The command `solve`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from fluostream import options, terminal
from reconstruction.core.errors import FluostreamError, percent, point_text
from reconstruction.store.ownership import refuse_to_replace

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
    blank_excitation: options.BlankExcitation = None,
    channel: options.Channel = None,
    excitation_channel: options.ExcitationChannel = None,
    exposure: options.Exposure = None,
    excitation_exposure: options.ExcitationExposure = None,
    alpha: options.Alpha = "auto",
    filter_name: options.Filter = "tikhonov",
    noise: options.Noise = None,
    nonnegative: options.Nonnegative = False,
    prior: options.Prior = None,
    strength: options.Strength = None,
    background: options.Background = False,
    fit: options.Fit = None,
) -> None:
    """Reconstruct a recorded scan, or redo a result."""
    method = options.method(alpha, filter_name, noise, nonnegative, prior, strength, background)
    frames = options.frames(channel, excitation_channel, exposure, excitation_exposure)
    from reconstruction import Solver, load_model, load_result, save_result
    from reconstruction.store.blank_file import read_blank
    from reconstruction.store.hdf5 import kind_of
    from reconstruction.store.scan_file import read_scan_for, solve_scan
    from reconstruction.study.steps import collected_warnings

    if output.suffix.lower() in (".png", ".vtu", ".nii", ".gz"):
        raise FluostreamError(f"A result is HDF5. End it in .h5, then export that to {output}.")
    again = kind_of(data) == "result"
    inputs = model, None if again else data, excitation, blank, blank_excitation
    refuse_to_replace(output, "result", *inputs)
    if blank_excitation and not blank:
        raise FluostreamError("--blank-excitation needs --blank.")
    if again and (exposure or excitation_exposure):
        raise FluostreamError("An exposure needs the readings rather than a result.")
    if fit and (again or fit.suffix.lower() != ".png"):
        raise FluostreamError("--fit writes a .png, and needs the readings rather than a result.")
    if fit:
        refuse_to_replace(fit, "picture", *inputs)

    loaded = load_model(model)
    with collected_warnings() as about_files:
        empty = read_blank(loaded, blank, blank_excitation or excitation, frames) if blank else None
        scan = None if again else read_scan_for(loaded.compression, data, excitation, frames)
        solver = Solver(loaded, method, blank=empty)
        result = solver.redo(load_result(data)) if scan is None else solve_scan(solver, scan)
    result = result.with_warnings(*about_files)
    save_result(result, output)
    _report(result, output)
    if fit and scan:
        from reconstruction.study.run import draw_fit

        draw_fit(fit, loaded, result, scan)
        terminal.tell(f"Wrote {fit}.")


def _report(result: "Result", output: Path) -> None:
    from reconstruction.analysis.scores import score_result

    fit, peak = result.fit, point_text(result.peak)
    choices = f"alpha {fit.alpha:.3g} ({fit.alpha_rule})"
    if fit.prior:
        choices += f", prior {fit.prior} of strength {fit.strength:.3g}"
    data = f"{fit.pairs:,} {'Born ratios' if result.compressed.normalised else 'readings'}"
    terminal.tell(
        f"Wrote {output}: peak {result.concentration.max():.3g} at {peak}, {choices}, residual "
        f"{percent(fit.residual)}, from {data}{', less the blank' if result.blank else ''}."
    )
    if fit.background_level is not None:
        leak = "" if fit.leak is None else f", and a bleed-through of {fit.leak:.2g}"
        terminal.tell(f"Background: autofluorescence of yield {fit.background_level:.2g}{leak}.")
    for score in score_result(result):
        miss = f"{score.miss:.2g} {result.scene.unit}".strip()
        terminal.tell(
            f"Against the truth, {score.name}: miss {miss}, Dice {score.dice:.2f}, amount "
            f"{score.amount:.0%}."
        )
    for warning in result.warnings:
        terminal.tell(f"Warning: {warning}", sys.stderr)
