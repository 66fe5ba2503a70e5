"""The command `run`."""

import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from fluostream import options, terminal
from reconstruction.core.errors import percent, point_text

if TYPE_CHECKING:
    from reconstruction.analysis.meter import Quantities
    from reconstruction.study.run import Run

NonnegativeOrLinear = Annotated[
    bool | None,
    Option("--nonnegative/--linear", help="The kind of image; by default non-negative."),
]


def run(
    config: options.Config,
    emission: Annotated[
        Path, Argument(metavar="EMISSION", help="The fluorescence readings, in any DATA format.")
    ],
    out: Annotated[
        Path, Option("--out", "-o", metavar="DIR", help="The folder for all that is made.")
    ],
    excitation: options.Excitation = None,
    calibrate: Annotated[
        bool, Option(help="Fit the pose and the absorption to the excitation readings.")
    ] = True,
    background: options.Background = False,
    blank: options.Blank = None,
    blank_excitation: options.BlankExcitation = None,
    channel: options.Channel = None,
    excitation_channel: options.ExcitationChannel = None,
    exposure: options.Exposure = None,
    excitation_exposure: options.ExcitationExposure = None,
    alpha: options.Alpha = "auto",
    filter_name: options.Filter = "tikhonov",
    noise: options.Noise = None,
    nonnegative: NonnegativeOrLinear = None,
    prior: options.Prior = None,
    strength: options.Strength = None,
    balls: options.Balls = None,
    above: options.Above = None,
    standard: options.Standard = None,
    fit: options.Fit = None,
) -> None:
    """From a scan's files to its amounts and a report. A rerun redoes only what has changed."""
    nonnegative = is_nonnegative(nonnegative, filter_name, prior, background)
    method = options.method(alpha, filter_name, noise, nonnegative, prior, strength, background)
    frames = options.frames(channel, excitation_channel, exposure, excitation_exposure)
    from reconstruction.analysis.regions import Ball
    from reconstruction.study.run import run as run_steps

    with terminal.progress() as progress:
        found = run_steps(
            options.config_path(config),
            emission,
            out=out,
            excitation=excitation,
            method=method,
            blank=blank,
            blank_excitation=blank_excitation,
            frames=frames,
            balls=[Ball.parse(text) for text in balls or ()],
            above=above or (),
            standard=standard,
            calibrate=calibrate,
            fit=fit,
            command=typed_command(),
            progress=progress,
        )
    _tell(found)


def is_nonnegative(
    asked: bool | None, filter_name: str, prior: str | None, background: bool
) -> bool:
    """By default it is, unless the filter allows no such image or another option makes one."""
    if asked is not None:
        return asked
    has_own_way = background or (prior or "").lower() in ("sparse", "tv")
    return filter_name.lower() == "tikhonov" and not has_own_way


def typed_command() -> str:
    return shlex.join(["fluostream", *sys.argv[1:]])


def _tell(found: "Run") -> None:
    terminal.tell(found.calibration or "The configuration is used as it stands, uncalibrated.")
    places = {f"target {n}": ball.centre for n, ball in enumerate(found.targets, 1)}
    for name, region in found.measurement.regions.items():
        if name.startswith(("ball ", "above ", "target ")):
            place = f" at {point_text(places[name])}" if name in places else ""
            terminal.tell(f"{name.capitalize()}{place}: {_amount(region)}.")
    kept = [step for step in ("calibrate", "build", "solve") if step not in found.redone]
    terminal.tell(
        f"Residual {percent(found.result.fit.residual)}. See {found.report}."
        + (f" No need to {' or '.join(kept)} again." if kept else "")
    )
    for warning in found.measurement.warnings:
        terminal.tell(f"Warning: {warning}", sys.stderr)


def _amount(region: "Quantities") -> str:
    text, low, high = f"amount {region.amount:.3g}", region.amount_low, region.amount_high
    if region.quantity_unit:
        text = f"{region.quantity:.3g} {region.quantity_unit}"
        low, high = region.quantity_low, region.quantity_high
    return f"{text} (90% interval {low:.3g} to {high:.3g})" if low <= high else text
