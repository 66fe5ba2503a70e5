"""The `fluostream` program. Each command imports what it needs, so that help is quick."""

import sys
from importlib import import_module
from typing import Annotated

import typer

from fluostream import commands, terminal
from reconstruction.core.errors import FluostreamError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
# In the order of the help. Each is a function in the module of its name.
_COMMANDS = (
    *("demo", "run", "live"),
    *("setup", "calibrate", "build", "solve", "measure", "standard", "export", "batch"),
    *("compress", "reconstruct", "monitor", "simulate", "replay", "keys"),
    *("info", "verify"),
)
for name in _COMMANDS:
    app.command()(getattr(import_module(f"{commands.__name__}.{name}"), name))


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"fluostream {version('fluostream')}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Live fluorescence optical tomography. Start with `fluostream demo`."""


def main() -> None:
    terminal.set_up()
    try:
        app(prog_name="fluostream")
    except FluostreamError as error:
        problem = str(error)
    except OSError as error:
        problem = f"{error.filename}: {error.strerror}." if error.filename else str(error)
    except MemoryError:
        problem = (
            "Out of memory. Close other programs or use a larger host. A build needs less with a "
            "looser tolerance, larger bins or a coarser mesh."
        )
    terminal.tell(f"Error: {problem}", sys.stderr)
    sys.exit(1)
