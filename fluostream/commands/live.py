"""The command `live`."""

import os
from pathlib import Path
from typing import Annotated

from typer import Option

from acquisition.protocol import defaults
from fluostream import options, terminal
from fluostream.commands.reconstruct import Out, Preview, Series, SharedExcitation, check_blank
from fluostream.commands.run import NonnegativeOrLinear, is_nonnegative
from reconstruction.core.errors import FluostreamError


def live(
    config: options.Config,
    out: Out,
    watch: Annotated[
        Path | None,
        Option(metavar="FOLDER", help="Take the frames from here, a sub-folder for each animal."),
    ] = None,
    plain: options.Plain = False,
    port: options.Port = defaults.PORT,
    nonnegative: NonnegativeOrLinear = None,
    alpha: options.Alpha = "auto",
    filter_name: options.Filter = "tikhonov",
    noise: options.Noise = None,
    prior: options.Prior = None,
    strength: options.Strength = None,
    background: options.Background = False,
    blank: options.Blank = None,
    excitation: SharedExcitation = None,
    balls: options.Balls = None,
    standard: options.Standard = None,
    series: Series = False,
    preview: Preview = True,
    channel: options.Channel = None,
    excitation_channel: options.ExcitationChannel = None,
    exposure: options.Exposure = None,
    excitation_exposure: options.ExcitationExposure = None,
    bind: options.Bind = defaults.LOOPBACK,
    key: options.Key = None,
    allow: options.Allow = None,
    insecure: options.Insecure = False,
) -> None:
    """Run both daemons under the dashboard, until stopped."""
    from acquisition.protocol.network import Listening
    from fluostream.live.daemons import Daemons
    from fluostream.live.session import run_session
    from fluostream.live.watcher import Watcher
    from reconstruction.analysis.regions import Ball
    from reconstruction.analysis.standard import load_standard
    from reconstruction.core.atomic import check_writable
    from reconstruction.readers.expected import FrameOptions
    from reconstruction.setup.config_file import load_config
    from reconstruction.study.run import prepare_animal

    # A slip must show now, and not when the first animal lies in the scanner.
    source = options.config_path(config)
    load_config(source)
    nonnegative = is_nonnegative(nonnegative, filter_name, prior, background)
    options.method(alpha, filter_name, noise, nonnegative, prior, strength, background)
    for ball in balls or ():
        Ball.parse(ball)
    if standard:
        load_standard(standard)
    check_blank(blank, excitation)
    frames = options.frames(channel, excitation_channel, exposure, excitation_exposure)
    if watch:
        _check_watched(watch, out, blank)
    elif frames != FrameOptions():
        raise FluostreamError("Channels and exposures are for --watch. A scanner sends its own.")
    check_writable(out / "model.hdf5")

    choices = {
        "nonnegative": nonnegative,
        "alpha": alpha,
        "filter": filter_name,
        "noise": noise,
        "prior": prior,
        "strength": strength,
        "background": background,
        "blank": blank,
        "excitation": excitation,
        "ball": balls,
        "standard": standard,
        "series": series,
        "no_preview": not preview,
    }
    with Daemons(Listening(bind, port, key, allow, insecure), choices, out / ".logs") as daemons:
        watcher = Watcher(source, watch, out, frames, daemons) if watch else None
        if not watcher:
            with terminal.progress() as progress:
                model = prepare_animal(source, None, out, progress=progress)
            daemons.start(model, out, state=out / ".state")
        run_session(daemons, watcher, "plain" if plain else "screen")
    # The watcher may be deep in a build. Its files appear whole or not at all.
    os._exit(0)


def _check_watched(watch: Path, out: Path, blank: Path | None) -> None:
    if not watch.is_dir():
        raise FluostreamError(f"{watch} is no folder. Make it, or mount its share, first.")
    if out.resolve().is_relative_to(watch.resolve()):
        raise FluostreamError("The watched folder is never written to. Give an --out outside it.")
    if blank:
        raise FluostreamError(
            "A blank fits one animal in one pose, so it cannot serve a watched folder. "
            "Give --background instead."
        )
