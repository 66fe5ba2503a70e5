"""The command `batch`."""

import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from fluostream import options, terminal
from fluostream.commands.run import typed_command
from reconstruction.core.errors import FluostreamError, percent, printable

if TYPE_CHECKING:
    from reconstruction.study.batch import Report


def batch(
    study: Annotated[
        Path,
        Argument(
            metavar="STUDY",
            help="A .csv or .xlsx with the columns name, config and readings, and optionally "
            "excitation and blank.",
        ),
    ],
    out: Annotated[
        Path,
        Option("--out", "-o", metavar="DIR", help="The folder for models, results and summary."),
    ],
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")
    ] = None,
    alpha: options.Alpha = "auto",
    filter_name: options.Filter = "tikhonov",
    noise: options.Noise = None,
    nonnegative: options.Nonnegative = False,
    prior: options.Prior = None,
    strength: options.Strength = None,
    blank: options.Blank = None,
    excitation: options.Excitation = None,
    blank_excitation: options.BlankExcitation = None,
    balls: options.Balls = None,
    above: options.Above = None,
    background: options.Background = False,
    standard: options.Standard = None,
    calibrate: Annotated[
        bool, Option("--calibrate", help="First fit each animal's pose and absorption.")
    ] = False,
    channel: options.Channel = None,
    excitation_channel: options.ExcitationChannel = None,
    exposure: options.Exposure = None,
    excitation_exposure: options.ExcitationExposure = None,
) -> None:
    """Build, solve and measure a table of scans. A rerun does only what is missing or changed."""
    method = options.method(alpha, filter_name, noise, nonnegative, prior, strength, background)
    frames = options.frames(channel, excitation_channel, exposure, excitation_exposure)
    from reconstruction.analysis.regions import Ball
    from reconstruction.analysis.standard import load_standard
    from reconstruction.study.batch import INDEX, SUMMARY, run_batch, run_here
    from reconstruction.study.cluster import run_on_cluster
    from reconstruction.study.jobs import Choices

    # A worker has a working directory of its own.
    files: dict[str, Any] = {
        k: v.absolute() for k, v in vars(frames).items() if isinstance(v, Path)
    }
    choices = Choices(
        method,
        balls=tuple(map(Ball.parse, balls or ())),
        above=tuple(above or ()),
        excitation=excitation and excitation.absolute(),
        blank=blank and blank.absolute(),
        blank_excitation=blank_excitation and blank_excitation.absolute(),
        frames=replace(frames, **files),
        standard=load_standard(standard) if standard else None,
        calibrate=calibrate,
        command=typed_command(),
    )
    execute = run_here if scheduler is None else partial(run_on_cluster, scheduler)
    reports = []
    with terminal.progress() as progress:
        for report in run_batch(
            study, out, choices, execute=execute, bundled=options.config_path, progress=progress
        ):
            _tell_row(report)
            reports.append(report)
    outcomes = [report.outcome for report in reports]
    failed = sorted((r.row for r in reports if r.outcome.failed), key=lambda row: row.line)
    solved = sum(outcome.fresh for outcome in outcomes)
    terminal.tell(
        f"Wrote {out / SUMMARY} and {INDEX}. "
        f"Models built: {sum(outcome.built for outcome in outcomes)}. "
        f"Scans solved: {solved}, up to date: {len(outcomes) - solved - len(failed)}, "
        f"failed: {len(failed)}."
    )
    if failed:
        titles = ", ".join(printable(row.title) for row in failed)
        raise FluostreamError(f"These rows failed: {titles}. Mend them and run the batch again.")


def _tell_row(report: "Report") -> None:
    outcome = report.outcome
    lead = f"[{report.number}/{report.total}] {printable(report.row.title)}"
    if outcome.failed:
        terminal.tell(f"{lead} failed: {' '.join(outcome.messages)}", sys.stderr)
        return
    if outcome.fresh and outcome.fit:
        terminal.tell(f"{lead} solved, residual {percent(outcome.fit.residual)}.", sys.stderr)
    for message in outcome.messages:
        terminal.tell(f"Warning: {printable(report.row.name)}: {message}", sys.stderr)
