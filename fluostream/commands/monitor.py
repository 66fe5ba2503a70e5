"""The command `monitor`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from acquisition.protocol import defaults
from fluostream import options, terminal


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
    from acquisition.protocol.network import Remote

    run_monitor(
        Remote(host, port, server_key, key),
        Remote(reconstructor_host or host, port, reconstructor_key, key),
        "json" if as_json else "plain" if plain else "screen",
        lambda _: stop.is_set(),
    )
