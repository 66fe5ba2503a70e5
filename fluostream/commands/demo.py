"""The whole pipeline from one command."""

import shutil
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from acquisition.protocol import defaults
from fluostream import options, terminal
from fluostream.commands.build import build
from fluostream.commands.export import export
from fluostream.live.supervisor import Child, Supervisor

if TYPE_CHECKING:
    from acquisition.dashboard.board import Board
    from reconstruction.setup.config import Config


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
    from acquisition.dashboard.displays import Mode
    from acquisition.dashboard.monitor import run_monitor
    from acquisition.protocol.network import Remote, require_free
    from reconstruction.build import is_current
    from reconstruction.setup.config_file import load_config

    source = options.config_path(config).absolute()
    settings, work = load_config(source), out.absolute() / "work"
    if files:
        from simulator.lab_files import write_lab_files

        names = [path.name for path in write_lab_files(settings, files)]
        terminal.tell(f"Wrote {', '.join(names)} in {files}.")
        return
    if nonnegative is None:
        nonnegative = settings.version > 1
    require_free(port)
    bundled = source != Path(config).absolute()
    model, scanned, picture = work / f"{source.stem}.hdf5", source, out / f"{source.stem}.png"
    if model.exists():
        picture.unlink(missing_ok=True)  # an earlier demo's, which may bear no mark
    if settings.mesh.shape == "mouse" and (bundled or settings.noise.bench):
        model, scanned = _calibrate_and_build(settings, work / source.stem)
    elif not (model.exists() and is_current(settings, model)):
        build(str(source), model)
    count, stop = settings.scan.scans if scans is None else scans, terminal.stop_on_signals()
    here = Remote(defaults.LOOPBACK, port)
    with (
        TemporaryDirectory(dir=work, prefix="state-") as state,
        Supervisor(work, port) as children,
    ):
        children.start("compress", model, "--state", state)
        children.start("reconstruct", model, "--out", out, *["--nonnegative"] * nonnegative)
        scanner = children.start("simulate", scanned, "--scans", count)
        mode: Mode = "plain" if plain else "screen"
        board = run_monitor(
            here, here, mode, lambda seen: _done(seen, children, scanner, count, stop)
        )
    if board.reconstructor and board.reconstructor.scans:
        export(out / board.reconstructor.scans[-1].file, picture)
    if stop.is_set() and count:
        raise Exit(130)


def _calibrate_and_build(settings: "Config", lab: Path) -> tuple[Path, Path]:
    """The model of a misplaced mouse, from its CT and excitation, and the simulator's file."""
    from reconstruction.setup.fingerprints import Fingerprints
    from reconstruction.study.animal import Animal, Preparation
    from simulator.lab_files import truth_text, write_lab_files

    truth = lab / "truth.toml"
    with terminal.progress() as progress:
        if not truth.exists() or truth.read_text("utf-8") != truth_text(settings):
            progress("Simulating a CT and the excitation frames", None)
            shutil.rmtree(lab, ignore_errors=True)
            write_lab_files(settings, lab)
        animal = Animal.plan(lab / "mouse.toml", lab, Fingerprints(), lab / "excitation.tif")
        preparation = Preparation(animal, progress)
        for warning in preparation.warnings:
            warnings.warn(warning, stacklevel=1)
    terminal.tell(preparation.calibration.summary)
    return animal.model, truth


def _done(board: "Board", children: Supervisor, scanner: Child, scans: int, stop: Event) -> bool:
    ended = children.ended()
    # Ctrl-C reaches the others too, so it is looked for after their exits.
    if stop.is_set():
        return True
    for child in ended:
        if child.status or child is not scanner:
            raise child.failure()
    saved = board.reconstructor.saved if board.reconstructor else 0
    idle = board.health["reconstructor"] == "running" and board.health["scanner"] == "idle"
    return scanner in ended and saved >= scans and idle
