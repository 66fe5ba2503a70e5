"""The command `replay`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from acquisition.protocol import defaults
from fluostream import options
from reconstruction.core.errors import FluostreamError


def replay(
    model: options.Model,
    data: Annotated[
        Path,
        Argument(metavar="DATA", help="Readings as `solve` takes them, or a folder of recordings."),
    ],
    excitation: options.Excitation = None,
    channel: options.Channel = None,
    excitation_channel: options.ExcitationChannel = None,
    exposure: options.Exposure = None,
    excitation_exposure: options.ExcitationExposure = None,
    port: options.Port = defaults.PORT,
    rate: options.Rate = 0,
    record: Annotated[
        Path | None, Option(metavar="DIR", help="Also keep the frames in this folder.")
    ] = None,
    unsent: Annotated[
        bool,
        Option("--unsent", help="Send only what the scanner that recorded DATA left undelivered."),
    ] = False,
    timeout: options.Timeout = defaults.TIMEOUT_SECONDS,
    host: options.Host = defaults.LOOPBACK,
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Stream a recorded scan, until the compressor has it."""
    from acquisition.protocol.network import Remote
    from reconstruction.store.model_file import load_compression
    from reconstruction.store.recording import recordings_in
    from reconstruction.store.scan_file import read_scan_for
    from simulator import streaming

    destination = streaming.Destination(Remote(host, port, server_key, key), timeout, record)
    compression = load_compression(model)
    if unsent:
        if not data.is_dir() or record or excitation:
            raise FluostreamError(
                "With --unsent, give a folder of recordings, and no --record or --excitation."
            )
        streaming.deliver(data, compression, destination)
        return
    paths = recordings_in(data) if data.is_dir() else []
    frames = options.frames(channel, excitation_channel, exposure, excitation_exposure)
    scans = (read_scan_for(compression, path, excitation, frames) for path in paths or [data])
    streaming.replay(scans, compression, destination, rate or 0)
