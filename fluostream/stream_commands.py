"""The commands that take part in the stream."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from acquisition import defaults
from fluostream import options, terminal
from fluostream.file_commands import refuse_to_replace
from reconstruction.errors import FluostreamError


def simulate(
    config: options.Config,
    port: options.Port = defaults.PORT,
    rate: options.Rate = None,
    scans: options.Scans = None,
    record: Annotated[
        Path | None, Option(metavar="SCAN", help="Write one scan to this file and stream nothing.")
    ] = None,
    timeout: options.Timeout = defaults.TIMEOUT_SECONDS,
    host: options.Host = defaults.LOOPBACK,
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Run the simulated scanner of a configuration."""
    from acquisition.network import Remote
    from reconstruction.files.scan_file import save_scan
    from simulator import SimulatedScanner, streaming

    source = options.config_path(config)
    if record:
        refuse_to_replace(record, "scan", source)
        save_scan(SimulatedScanner(source).record(), record)
        terminal.tell(f"Wrote {record}.")
        return
    scanner = SimulatedScanner(source)
    streaming.simulate(scanner, Remote(host, port, server_key, key), timeout, scans, rate)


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
    from acquisition.network import Remote
    from reconstruction.files.model_file import load_compression
    from reconstruction.files.scan_file import read_scan_for
    from simulator import streaming

    compression = load_compression(model)
    scan = read_scan_for(compression, data, excitation)
    streaming.replay(scan, compression, Remote(host, port, server_key, key), timeout, rate or 0)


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
    from acquisition.compress_daemon import run_compressor
    from acquisition.network import Listening

    if key and not allow:
        raise FluostreamError("--key alone encrypts nothing. Give --allow too.")
    where = Listening(bind, port, key, allow, insecure)
    state = state or Path(f"{model}.state-{port}")
    run_compressor(model, where, state, stop, batch=batch, stall_seconds=stall)


def reconstruct(
    model: options.Model,
    out: Annotated[Path, Option("--out", "-o", metavar="DIR", help="The folder for the results.")],
    port: options.Port = defaults.PORT,
    alpha: options.Alpha = "auto",
    filter_name: options.Filter = "tikhonov",
    noise: options.Noise = None,
    nonnegative: options.Nonnegative = False,
    preview: Annotated[bool, Option(help="Show the image while it forms.")] = True,
    host: options.Host = defaults.LOOPBACK,
    server_key: options.ServerKey = None,
    bind: options.Bind = defaults.LOOPBACK,
    key: options.Key = None,
    allow: options.Allow = None,
    insecure: options.Insecure = False,
) -> None:
    """Run the daemon that turns each scan into an image."""
    stop = terminal.stop_on_signals()
    method = options.method(alpha, filter_name, noise, nonnegative)
    from acquisition.network import Listening, Remote
    from acquisition.reconstruct_daemon import run_reconstructor

    if key and not (allow or server_key):
        raise FluostreamError("--key alone encrypts nothing. Give --server-key or --allow too.")
    places = Remote(host, port, server_key, key), Listening(bind, port, key, allow, insecure)
    run_reconstructor(model, method, out, *places, stop, previews=preview)


def monitor(
    port: options.Port = defaults.PORT,
    plain: options.Plain = False,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object a line.")] = False,
    host: options.Host = defaults.LOOPBACK,
    reconstructor_host: Annotated[
        str | None, Option(help="The reconstruction daemon's host; by default --host.")
    ] = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    reconstructor_key: Annotated[
        Path | None, Option(help="The reconstruction daemon's public .key file.")
    ] = None,
) -> None:
    """Show the dashboard. Ctrl-C leaves the daemons running."""
    stop = terminal.stop_on_signals()
    from acquisition.dashboard.monitor import run_monitor
    from acquisition.network import Remote

    run_monitor(
        Remote(host, port, server_key, key),
        Remote(reconstructor_host or host, port, reconstructor_key, key),
        "json" if as_json else "plain" if plain else "screen",
        lambda _: stop.is_set(),
    )


def keys(
    names: Annotated[list[str], Argument(metavar="NAME...", help="One name for each process.")],
    out: Annotated[Path, Option("--out", "-o", metavar="DIR", help="The folder.")] = Path("keys"),
) -> None:
    """Make key pairs for running on several hosts."""
    from acquisition.network import make_keys

    for name in names:
        public, secret = make_keys(out, name)
        terminal.tell(f"Wrote {public} to hand out, and {secret} to keep on its host.")
