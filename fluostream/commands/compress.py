"""The command `compress`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from acquisition.protocol import defaults
from fluostream import options, terminal


def compress(
    model: options.Model,
    port: options.Port = defaults.PORT,
    state: Annotated[
        Path | None,
        Option(metavar="DIR", help="Where to keep the checkpoint; by default MODEL.state-P."),
    ] = None,
    batch: Annotated[
        int, Option(min=1, metavar="N", help="The most frames in one matrix product.")
    ] = defaults.BATCH_FRAMES,
    stall: Annotated[
        float,
        Option(
            min=0.1,
            callback=options.finite,
            metavar="S",
            help="Report a scan as stalled after this many seconds without a frame.",
        ),
    ] = defaults.STALL_SECONDS,
    bind: options.Bind = defaults.LOOPBACK,
    key: options.Key = None,
    allow: options.Allow = None,
    insecure: options.Insecure = False,
) -> None:
    """Run the daemon that compresses frames as they arrive."""
    stop = terminal.stop_on_signals()
    from acquisition.compressor.daemon import run_compressor
    from acquisition.protocol.network import Listening

    where = Listening(bind, port, key, allow, insecure)
    state = state or Path(f"{model}.state-{port}")
    run_compressor(model, where, state, stop, batch=batch, stall_seconds=stall)
