"""The command `simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from acquisition.protocol import defaults
from fluostream import options, terminal
from reconstruction.core.errors import FluostreamError
from reconstruction.store.ownership import refuse_to_replace


def simulate(
    config: options.Config,
    port: options.Port = defaults.PORT,
    rate: options.Rate = None,
    scans: options.Scans = None,
    record: Annotated[
        Path | None,
        Option(metavar="SCAN", help="Write one scan to this .h5 or .tif; stream nothing."),
    ] = None,
    record_frames: Annotated[
        Path | None, Option(metavar="DIR", help="Stream, and keep the raw frames in this folder.")
    ] = None,
    timeout: options.Timeout = defaults.TIMEOUT_SECONDS,
    host: options.Host = defaults.LOOPBACK,
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Run the simulated scanner of a configuration."""
    from acquisition.protocol.network import Remote, check_keys
    from reconstruction.store.scan_file import save_scan
    from simulator import SimulatedScanner, streaming

    source = options.config_path(config)
    if record and (record_frames or record.is_dir()):
        raise FluostreamError(
            "--record SCAN writes one scan file and streams nothing. To stream and keep the frames "
            "in a folder, give only --record-frames DIR."
        )
    if record:
        refuse_to_replace(record, "simulated scan", source)
        scanner = SimulatedScanner(source)
        save_scan(scanner.record(), record, scanner.frame_shape)
        terminal.tell(f"Wrote {record}.")
        return
    compressor = Remote(host, port, server_key, key)
    check_keys(compressor)
    destination = streaming.Destination(compressor, timeout, record_frames)
    streaming.simulate(SimulatedScanner(source), destination, scans, rate)
