"""The command `reconstruct`."""

import os
import time
from pathlib import Path
from threading import Event, Thread
from typing import Annotated

from typer import Option

from acquisition.protocol import defaults
from fluostream import options, terminal
from reconstruction.core.errors import FluostreamError

_GRACE_SECONDS = 1.3

Out = Annotated[Path, Option("--out", "-o", metavar="DIR", help="The folder for the results.")]
SharedExcitation = Annotated[
    Path | None, Option(metavar="FILE", help="Excitation readings for a blank that lacks its own.")
]
Series = Annotated[
    bool, Option("--series", help="Store the mesh once, and images in single precision.")
]
Preview = Annotated[bool, Option(help="Show the image while it forms.")]


def reconstruct(
    model: options.Model,
    out: Out,
    port: options.Port = defaults.PORT,
    alpha: options.Alpha = "auto",
    filter_name: options.Filter = "tikhonov",
    noise: options.Noise = None,
    nonnegative: options.Nonnegative = False,
    prior: options.Prior = None,
    strength: options.Strength = None,
    background: options.Background = False,
    blank: options.Blank = None,
    excitation: SharedExcitation = None,
    balls: options.Balls = None,
    standard: options.Standard = None,
    series: Series = False,
    preview: Preview = True,
    host: options.Host = defaults.LOOPBACK,
    server_key: options.ServerKey = None,
    bind: options.Bind = defaults.LOOPBACK,
    key: options.Key = None,
    allow: options.Allow = None,
    insecure: options.Insecure = False,
) -> None:
    """Run the daemon that turns each scan into an image."""
    stop = terminal.stop_on_signals()
    Thread(target=_leave_soon_after, args=[stop], daemon=True).start()
    method = options.method(alpha, filter_name, noise, nonnegative, prior, strength, background)
    check_blank(blank, excitation)
    from acquisition.protocol.network import Listening, Remote, check_keys
    from acquisition.reconstructor.daemon import run_reconstructor
    from acquisition.reconstructor.job import Job, solved_blank
    from reconstruction.analysis.regions import Ball
    from reconstruction.analysis.standard import load_standard
    from reconstruction.store.model_file import load_model

    compressor = Remote(host, port, server_key, key)
    where = Listening(bind, port, key, allow, insecure)
    check_keys(compressor, where)
    rois = tuple(map(Ball.parse, balls or ()))
    loaded = load_model(model)
    job = Job(
        model=loaded,
        method=method,
        folder=out,
        blank=solved_blank(loaded, blank, excitation) if blank else None,
        balls=rois,
        standard=load_standard(standard) if standard else None,
        series=series,
        previews=preview,
    )
    run_reconstructor(job, compressor, where, stop)
    # All is closed. Python would now wait for the threads whose work was given up.
    os._exit(0)


def check_blank(blank: Path | None, excitation: Path | None) -> None:
    if excitation and not blank:
        raise FluostreamError(
            "--excitation is for a --blank. A live scan's excitation comes with its frames."
        )


def _leave_soon_after(stop: Event) -> None:
    """A long decomposition or a dead disk must not hold up the exit.

    Nothing is lost: files appear whole or not at all, and the compressor keeps what is not saved.
    """
    stop.wait()
    time.sleep(_GRACE_SECONDS)
    os._exit(0)
