"""The whole pipeline from one command."""

import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from acquisition.protocol import defaults
from fluostream import options, terminal
from fluostream.commands.build import build
from fluostream.commands.export import export
from reconstruction.core.errors import FluostreamError

if TYPE_CHECKING:
    from acquisition.dashboard.board import Board


def demo(
    config: options.Config = "disc",
    scans: options.Scans = None,
    out: Annotated[
        Path, Option("--out", "-o", metavar="DIR", help="The folder for results and the model.")
    ] = Path("fluostream-demo"),
    plain: options.Plain = False,
    port: options.Port = defaults.PORT,
    nonnegative: Annotated[
        bool | None,
        Option(
            "--nonnegative/--linear",
            help="The kind of image; by default non-negative if the configuration has version 2.",
        ),
    ] = None,
    files: Annotated[
        Path | None,
        Option(metavar="DIR", help="Only write the mouse's scan here, as a lab would have it."),
    ] = None,
) -> None:
    """Build a model, scan a phantom and show its image."""
    from acquisition.dashboard.monitor import run_monitor
    from acquisition.protocol.network import Remote, require_free
    from reconstruction.build import is_current
    from reconstruction.setup.config_file import load_config

    source = options.config_path(config).absolute()
    settings, model = load_config(source), out.absolute() / "work" / f"{source.stem}.hdf5"
    if files:
        from simulator.lab_files import write_lab_files

        names = [path.name for path in write_lab_files(settings, files)]
        terminal.tell(f"Wrote {', '.join(names)} in {files}.")
        return
    if nonnegative is None:
        nonnegative = settings.version > 1
    require_free(port)
    if not (model.exists() and is_current(settings, model)):
        build(str(source), model)
    count, stop = settings.scan.scans if scans is None else scans, terminal.stop_on_signals()
    with ExitStack() as cleanup:
        state = cleanup.enter_context(TemporaryDirectory(dir=model.parent, prefix="state-"))
        crew = _Crew(cleanup, model.parent, port)
        crew.start("compress", model, "--state", state)
        crew.start("reconstruct", model, "--out", out, *["--nonnegative"] * nonnegative)
        crew.start("simulate", source, "--scans", count)
        here = Remote(defaults.LOOPBACK, port)
        board = run_monitor(
            here, here, "plain" if plain else "screen", lambda seen: crew.done(seen, count, stop)
        )
    if board.reconstructor and board.reconstructor.scans:
        export(out / board.reconstructor.scans[-1].file, out / f"{source.stem}.png")
    if stop.is_set() and count:
        raise Exit(130)


class _Crew:
    """The three processes. `cleanup` stops them, the scanner first."""

    def __init__(self, cleanup: ExitStack, logs: Path, port: int) -> None:
        self._cleanup, self._logs, self._port = cleanup, logs, port
        self._processes: dict[str, subprocess.Popen[bytes]] = {}

    def start(self, command: str, *arguments: object) -> None:
        # -P keeps folders in the working directory from being taken for our packages.
        line = [sys.executable, "-P", "-m", "fluostream", command, *arguments, "--port", self._port]
        with (self._logs / f"{command}.log").open("wb") as log:
            self._processes[command] = subprocess.Popen(
                list(map(str, line)), stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        self._cleanup.callback(_stop, self._processes[command])

    def done(self, board: "Board", scans: int, stop: Event) -> bool:
        ended = {name: process.poll() for name, process in self._processes.items()}
        # Ctrl-C reaches the others too, so it is looked for after their exits.
        if stop.is_set():
            return True
        for name, status in ended.items():
            if status is not None and (status or name != "simulate"):
                log = self._logs / f"{name}.log"
                said = log.read_text(errors="replace").strip().rpartition("\n")[2]
                raise FluostreamError(
                    f"`fluostream {name}` ended early, with status {status}. The last line of "
                    f"{log} is:\n{said}"
                )
        saved = board.reconstructor.saved if board.reconstructor else 0
        idle = board.health["reconstructor"] == "running" and board.health["scanner"] == "idle"
        return ended["simulate"] == 0 and saved >= scans and idle


def _stop(process: "subprocess.Popen[bytes]") -> None:
    process.terminate()
    try:
        process.wait(10)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
