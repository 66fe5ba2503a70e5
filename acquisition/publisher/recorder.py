"""The instrument's own copy of its frames: a folder with a file for each scan.

Beside a scan that the compressor has not yet closed stands a small note, from which the next
publisher learns what is left to do.
"""

import json
import logging
import re
import threading
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from acquisition.publisher.folder_lock import FolderLock
from acquisition.publisher.frame_file import FrameFile
from reconstruction.core.atomic import (
    check_writable,
    flush_folder,
    flush_to_drive,
    write_atomically,
)
from reconstruction.core.errors import FluostreamError
from reconstruction.store.recording_file import ENDING, Heading

_NOTE = ".pending"
_LAST_MODEL = ".model"
_FLUSH_SECONDS = 1.0
_log = logging.getLogger("fluostream")


@dataclass(frozen=True)
class Note:
    """A recording's state: how it ended, its model, and if the compressor has all its frames."""

    ending: str = ""
    model: str = ""
    delivered: bool = False


class Recording(FrameFile):
    """A scan's file with its note."""

    def __init__(self, path: Path, heading: Heading) -> None:
        super().__init__(path, heading)
        self._note_path = path.with_suffix(_NOTE)
        self.note = _read_note(self._note_path)

    def append(self, source: int, message: bytes) -> None:
        if self._descriptor is None:
            self._write_note()
        super().append(source, message)

    def remember(self, **changes: Any) -> None:
        note = replace(self.note, **changes)
        if note != self.note:
            self.note = note
            # Without the news a later publisher only asks the compressor once more.
            with suppress(OSError):
                if self.places:
                    self._write_note()

    def settle(self) -> None:
        """The compressor has closed the scan, so no later publisher need look at it."""
        self.places.clear()
        with suppress(OSError):
            self._note_path.unlink()

    def _write_note(self) -> None:
        # The last whole line counts, so a writer that is killed leaves the one before.
        with self._note_path.open("a", encoding="utf-8") as file:
            file.write("\n" + json.dumps(asdict(self.note)))


class Recorder:
    """A folder of recordings, which one publisher uses at a time."""

    def __init__(self, folder: Path) -> None:
        check_writable(folder / f"scan{ENDING}")
        self.folder = folder.absolute()
        self._lock = FolderLock(self.folder)
        for note in self.folder.glob(f"[0-9]*{_NOTE}"):
            if not note.with_suffix(ENDING).exists():
                note.unlink()
        self._unflushed: set[Path] = set()
        self._trouble = ""
        self._closing = threading.Event()
        self._flusher = threading.Thread(target=self._flush_regularly, daemon=True)
        self._flusher.start()

    def begin(self, heading: Heading) -> Recording:
        start = time.strftime("%Y%m%dT%H%M%S", time.gmtime(heading.started))
        moment = f"{start}.{int(heading.started % 1 * 1e6):06}Z"
        label = "-".join(re.findall(r"[^\W_]+", heading.label))[:40]
        name = "_".join(filter(None, (moment, label, heading.scan)))
        return Recording(self.folder / f"{name}{ENDING}", heading)

    def find(self, scan: str) -> Recording | None:
        path = next(self.folder.glob(f"*Z_*{scan}{ENDING}"), None)
        return Recording.load(path) if path else None

    def record(self, recording: Recording, source: int, message: bytes) -> None:
        """A full disk must not stop the stream too. It is logged now, and raised by `check`."""
        try:
            recording.append(source, message)
        except OSError as error:
            self._complain(recording.path, error)
        self.flush_soon(recording.path)

    def flush_soon(self, path: Path) -> None:
        self._unflushed.add(path)

    def check(self) -> None:
        trouble, self._trouble = self._trouble, ""
        if trouble:
            raise FluostreamError(f"{trouble} The compressor has the frames that it lacks.")

    def close(self) -> None:
        if not self._closing.is_set():
            self._closing.set()
            self._lock.release()
            self._flusher.join()

    def _complain(self, path: Path, error: OSError) -> None:
        if not self._trouble:
            self._trouble = (
                f"The recording {path} is not whole: {error.strerror or error}. Free some space, "
                "or record elsewhere."
            )
            _log.warning("%s The stream goes on.", self._trouble)

    def _flush_regularly(self) -> None:
        """Against a power cut. In a thread of its own, since `send` must not wait for a drive."""
        closing = False
        while not closing:
            closing = self._closing.wait(_FLUSH_SECONDS)
            for path in list(self._unflushed):
                self._unflushed.discard(path)
                try:
                    with path.open("r+b") as file:
                        flush_to_drive(file.fileno())
                    flush_folder(self.folder)
                except FileNotFoundError:
                    pass  # Finished recordings may be moved to an archive at any time.
                except OSError as error:
                    self._complain(path, error)


def pending(folder: Path) -> list[tuple[Path, Note]]:
    """The recordings that no compressor has closed, oldest first."""
    found = []
    for note in sorted(folder.glob(f"[0-9]*{_NOTE}")):
        path = note.with_suffix(ENDING)
        # A scanner may have died before its first frame, or a recording been taken away.
        if path.exists():
            found.append((path, _read_note(note)))
    return found


def undelivered(folder: Path) -> list[Path]:
    """The recordings of which the compressor may lack a frame or the end."""
    return [path for path, note in pending(folder) if not note.delivered]


def last_model(folder: Path) -> str:
    """The fingerprint of the model that last took a scan recorded here, if any did."""
    with suppress(OSError, ValueError):
        return (folder / _LAST_MODEL).read_text(encoding="ascii")
    return ""


def remember_model(folder: Path, model: str) -> None:
    with suppress(FluostreamError):
        write_atomically(folder / _LAST_MODEL, model.encode())


def _read_note(path: Path) -> Note:
    with suppress(OSError):
        for line in reversed(path.read_bytes().splitlines()):
            with suppress(ValueError, TypeError):
                return Note(**json.loads(line))
    return Note()
