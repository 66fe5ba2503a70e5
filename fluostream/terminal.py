"""Messages, logs, progress and signals, as every command has them."""

import io
import logging
import signal
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event
from typing import TextIO

from reconstruction.core.errors import printable
from reconstruction.core.progress import Progress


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
    signal.signal(signal.SIGTERM, signal.default_int_handler)


def tell(text: str, stream: TextIO | None = None) -> None:
    """Print text that may quote a user's files."""
    print("\n".join(map(printable, text.split("\n"))), file=stream, flush=True)


def stop_on_signals() -> Event:
    """From now on Ctrl-C, SIGTERM and a closed terminal only set this event."""
    stop = Event()
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        # Under nohup, a closed terminal is meant to go unnoticed.
        if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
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
