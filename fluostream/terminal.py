"""Messages, logs, progress and signals, as every command has them."""

import io
import logging
import os
import signal
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event, Thread
from typing import TextIO

from reconstruction.core.errors import printable
from reconstruction.core.progress import Progress

# Set in the environment of a process that is to stop when its standard input closes.
SUPERVISED = "FLUOSTREAM_STOP_WITH_INPUT"
_ORPHAN_SECONDS = 10.0


def set_up() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %X"))
    logging.getLogger("fluostream").addHandler(handler)
    logging.getLogger("fluostream").setLevel(logging.INFO)
    said: set[str] = set()

    def note(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            tell(f"Warning: {message}", sys.stderr)

    warnings.showwarning = note
    # Like Ctrl-C, so that drafts are removed and a scanner aborts its scan.
    for number in _signals("SIGTERM", "SIGBREAK"):
        signal.signal(number, signal.default_int_handler)
    if os.environ.pop(SUPERVISED, None):
        # On Windows, loading a library would wait for a read from the standard input to return.
        pipe = os.dup(0)
        with open(os.devnull) as nothing:  # noqa: PTH123
            os.dup2(nothing.fileno(), 0)
        Thread(target=_stop_when_closed, args=[pipe], daemon=True).start()


def _stop_when_closed(pipe: int) -> None:
    while os.read(pipe, 1):
        pass
    signal.raise_signal(signal.SIGTERM)
    time.sleep(_ORPHAN_SECONDS)
    os._exit(1)


def _signals(*names: str) -> list[signal.Signals]:
    """Those that this system has."""
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


def tell(text: str, stream: TextIO | None = None) -> None:
    """Print text that may quote a user's files."""
    print("\n".join(map(printable, text.split("\n"))), file=stream, flush=True)


def stop_on_signals() -> Event:
    """From now on Ctrl-C, Ctrl-Break, SIGTERM and a closed terminal only set this event."""
    stop = Event()
    for number in _signals("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP"):
        # Under nohup, a closed terminal is meant to go unnoticed.
        if not (number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
            signal.signal(number, lambda *_: stop.set())
    return stop


@contextmanager
def progress() -> Iterator[Progress]:
    """A bar on a terminal, otherwise a line for each step."""
    from rich import progress as bars
    from rich.console import Console

    console, start = Console(stderr=True), time.monotonic()
    columns = bars.SpinnerColumn(), "{task.description}", bars.BarColumn(), bars.TimeElapsedColumn()
    steps: set[str] = set()
    with bars.Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("", total=None)

        def report(step: str, fraction: float | None) -> None:
            bar.tasks[0].total = None if fraction is None else 1
            bar.update(task, description=step, completed=min(fraction or 0, 0.99))
            if step not in steps and not console.is_terminal:
                steps.add(step)
                tell(f"{time.monotonic() - start:6.1f} s  {step}", sys.stderr)

        yield report
