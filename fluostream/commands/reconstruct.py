"""The command `reconstruct`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from acquisition.protocol import defaults
from fluostream import options, terminal
from reconstruction.core.errors import FluostreamError


def reconstruct(
    model: options.Model,
    out: Annotated[Path, Option("--out", "-o", metavar="DIR", help="The folder for the results.")],
    port: options.Port = defaults.PORT,
    alpha: options.Alpha = "auto",
    filter_name: options.Filter = "tikhonov",
    noise: options.Noise = None,
    nonnegative: options.Nonnegative = False,
    prior: options.Prior = None,
    strength: options.Strength = None,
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
    method = options.method(alpha, filter_name, noise, nonnegative, prior, strength)
    from acquisition.protocol.network import Listening, Remote
    from acquisition.reconstructor.daemon import run_reconstructor

    if key and not (allow or server_key):
        raise FluostreamError("--key alone encrypts nothing. Give --server-key or --allow too.")
    places = Remote(host, port, server_key, key), Listening(bind, port, key, allow, insecure)
    run_reconstructor(model, method, out, *places, stop, previews=preview)
