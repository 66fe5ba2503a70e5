"""The command `replay`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from acquisition.protocol import defaults
from fluostream import options


def replay(
    model: options.Model,
    data: Annotated[
        Path,
        Argument(
            metavar="DATA", help="Detectors × sources as .npy, .csv, .mat, .paa or a scan file."
        ),
    ],
    excitation: options.Excitation = None,
    port: options.Port = defaults.PORT,
    rate: options.Rate = 0,
    timeout: options.Timeout = defaults.TIMEOUT_SECONDS,
    host: options.Host = defaults.LOOPBACK,
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Stream a recorded scan, until the compressor has it."""
    from acquisition.protocol.network import Remote
    from reconstruction.store.model_file import load_compression
    from reconstruction.store.scan_file import read_scan_for
    from simulator import streaming

    compression = load_compression(model)
    scan = read_scan_for(compression, data, excitation)
    streaming.replay(scan, compression, Remote(host, port, server_key, key), timeout, rate or 0)
