"""The command `keys`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fluostream import terminal


def keys(
    names: Annotated[list[str], Argument(metavar="NAME...", help="One name for each process.")],
    out: Annotated[Path, Option("--out", "-o", metavar="DIR", help="The folder.")] = Path("keys"),
) -> None:
    """Make key pairs for running on several hosts."""
    from acquisition.protocol.keys import make_keys

    for name in names:
        public, secret = make_keys(out, name)
        terminal.tell(f"Wrote {public} to hand out, and {secret} to keep on its host.")
