"""Run commands as child processes that end when their parent does, on every system."""

import logging
import os
import subprocess
import sys
import time
from collections import deque
from pathlib import Path
from threading import Lock
from typing import Self

from fluostream.terminal import SUPERVISED
from reconstruction.core.errors import FluostreamError

_STOP_SECONDS = 10.0
# A command that fails this often in this time would fail for ever.
_MOST_FAILURES, _FAILURE_SECONDS = 3, 60.0


class Child:
    """A command as a child process. It stops cleanly when the pipe to its standard input closes.

    Windows has no signal for that, and a parent that is killed could send none.
    """

    def __init__(self, command: str, arguments: list[str], log: Path) -> None:
        self.command, self._arguments, self._log = command, arguments, log
        self._failures: deque[float] = deque(maxlen=_MOST_FAILURES)
        self._process = self._launch()

    @property
    def status(self) -> int | None:
        return self._process.poll()

    def failure(self) -> FluostreamError:
        said = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
        return FluostreamError(
            f"`fluostream {self.command}` ended early, with status {self.status}. The last line "
            f"of {self._log} is:\n{said}"
        )

    def restart(self) -> None:
        """Start it again after it has ended, unless it keeps failing."""
        now = time.monotonic()
        if (self.status or 0) > 0:
            self._failures.append(now)
        if len(self._failures) == _MOST_FAILURES and now - self._failures[0] < _FAILURE_SECONDS:
            raise self.failure()
        logging.getLogger("fluostream").warning(
            "`fluostream %s` ended with status %s, and is restarted.", self.command, self.status
        )
        self.stop()
        self._process = self._launch()

    def stop(self) -> None:
        try:
            self._process.communicate(timeout=_STOP_SECONDS)  # closes the pipe, and waits
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    def _launch(self) -> "subprocess.Popen[bytes]":
        # -P keeps folders in the working directory from being taken for our packages.
        line = [sys.executable, "-P", "-m", "fluostream", self.command, *self._arguments]
        environment = os.environ | {SUPERVISED: "1"}
        self._log.parent.mkdir(parents=True, exist_ok=True)
        with self._log.open("ab") as log:
            return subprocess.Popen(
                line, stdin=subprocess.PIPE, stdout=log, stderr=log, env=environment
            )


class Supervisor:
    """The child processes of one pipeline, with a log each in `logs`. Threads may share it."""

    def __init__(self, logs: Path, port: int) -> None:
        self._logs, self._port, self._lock = logs, port, Lock()
        self._children: list[Child] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self, command: str, *arguments: object) -> Child:
        words = [str(word) for word in (*arguments, "--port", self._port)]
        with self._lock:
            self._children.append(Child(command, words, self._logs / f"{command}.log"))
            return self._children[-1]

    def ended(self) -> list[Child]:
        return [child for child in self._children.copy() if child.status is not None]

    def restart_ended(self) -> None:
        with self._lock:
            for child in self.ended():
                child.restart()

    def stop(self) -> None:
        """Stop all, the last one first."""
        with self._lock:
            while self._children:
                self._children.pop().stop()
