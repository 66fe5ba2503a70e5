"""Which results of a folder hold the linear image in place of the one that was asked for."""

import threading
from contextlib import suppress
from itertools import count
from pathlib import Path

_PREFIX = ".pending-"


class PendingResults:
    """The set of such results. Each has an empty file in a hidden folder, for the next run.

    The folder is named for the `recipe`, so that a run with other options leaves them alone.
    """

    def __init__(self, results: Path, recipe: str) -> None:
        self._folder, self._lock = results / f"{_PREFIX}{recipe}", threading.Lock()
        marks = sorted(results.glob(f"{_PREFIX}*/*"))
        ours = [mark.name for mark in marks if mark.parent == self._folder]
        self._names = {f"{name}.h5": 0 for name in ours}
        self._serials = count(1)
        self.of_other_runs = len(marks) - len(ours)

    def __len__(self) -> int:
        return len(self._names)

    def newest(self) -> tuple[str, int] | None:
        """A result's name, and a serial number that changes when it is written again."""
        with self._lock:
            return next(reversed(self._names.items()), None)

    def mark(self, name: str) -> None:
        """Note on disk that the result `name` is about to be written."""
        self._folder.mkdir(parents=True, exist_ok=True)
        self._mark_of(name).touch()

    def add(self, name: str) -> None:
        with self._lock:
            self._names[name] = next(self._serials)

    def remove(self, name: str, serial: int | None = None) -> None:
        """With a `serial`, only if the result has not been written since."""
        with self._lock:
            if name not in self._names or serial not in (None, self._names[name]):
                return
            del self._names[name]
        with suppress(OSError):
            self._mark_of(name).unlink()
            if not self._names:
                self._folder.rmdir()

    def _mark_of(self, name: str) -> Path:
        return self._folder / name.removesuffix(".h5")
