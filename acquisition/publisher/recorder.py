"""The instrument's own copy of its frames: a folder with a file for each scan.

Beside a scan that the compressor has not yet closed stands a small note, from which the next
publisher learns what is left to do.
"""

import json
import logging
import os
import re
import sys
import threading
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from reconstruction.core.atomic import PARTIAL, check_writable, flush_folder, flush_to_drive
from reconstruction.core.errors import FluostreamError
from reconstruction.store import frames
from reconstruction.store.recording_file import (
    ENDING,
    Heading,
    encode_heading,
    read_heading,
    stored_frames,
)

_NOTE = ".pending"
_DRAFT = f"{PARTIAL}recording"
_FLUSH_SECONDS = 1.0
_log = logging.getLogger("fluostream")


@dataclass(frozen=True)
class Note:
    """How the scan ended if it did, the model that took it, and if that has all its frames."""

    ending: str = ""
    model: str = ""
    delivered: bool = False


class Recording:
    """One scan's file, made with its first frame. `places` has each source's (offset, size)."""

    def __init__(self, path: Path, heading: Heading) -> None:
        self.path, self.heading = path, heading
        self.places: dict[int, tuple[int, int]] = {}
        self.channels = 0
        self.note = Note()
        self._note_path = path.with_suffix(_NOTE)
        self._descriptor: int | None = None
        self._exists = False

    @classmethod
    def load(cls, path: Path) -> "Recording":
        with path.open("rb") as file:
            recording = cls(path, read_heading(file, path))
            for stored in filter(None, stored_frames(file, recording.heading)):
                recording.places[stored.frame.source] = stored.offset, stored.size
                recording.channels = stored.frame.channels
        recording._exists = True
        recording.note = _read_note(recording._note_path)
        return recording

    def append(self, source: int, message: bytes) -> None:
        """Once this returns, the frame outlives the process. It raises OSError."""
        if not self._exists:
            end = self._create(message)
        else:
            if self._descriptor is None:
                self._write_note()
                self._descriptor = os.open(self.path, os.O_WRONLY | getattr(os, "O_BINARY", 0))
            end = os.lseek(self._descriptor, 0, os.SEEK_END)
            _write_all(self._descriptor, message)
        self.places[source] = end, len(message)

    def read(self, source: int) -> bytes | None:
        """The frame, unless the file has since been damaged or removed."""
        offset, size = self.places[source]
        with suppress(OSError), self.path.open("rb", buffering=0) as file:
            file.seek(offset)
            if frames.intact(message := file.read(size)):
                return message
        return None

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

    def close(self) -> None:
        if self._descriptor is not None:
            descriptor, self._descriptor = self._descriptor, None
            os.close(descriptor)

    def _create(self, message: bytes) -> int:
        """No kill may leave a file without its heading and a frame. Returns the frame's offset."""
        heading = encode_heading(self.heading)
        draft = self.path.with_name(_DRAFT)
        draft.write_bytes(heading + message)
        self._write_note()
        draft.replace(self.path)
        self._exists = True
        return len(heading)

    def _write_note(self) -> None:
        # The last whole line counts, so a writer that is killed leaves the one before.
        with self._note_path.open("a", encoding="utf-8") as file:
            file.write("\n" + json.dumps(asdict(self.note)))


class Recorder:
    """A folder of recordings, which one publisher uses at a time."""

    def __init__(self, folder: Path) -> None:
        check_writable(folder / f"scan{ENDING}")
        self.folder = folder.absolute()
        self._claim = _claim(self.folder)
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
        self._unflushed.add(recording.path)

    def check(self) -> None:
        trouble, self._trouble = self._trouble, ""
        if trouble:
            raise FluostreamError(f"{trouble} The compressor has the frames that it lacks.")

    def close(self) -> None:
        if not self._closing.is_set():
            self._closing.set()
            os.close(self._claim)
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


def _claim(folder: Path) -> int:
    """A descriptor that keeps other publishers out until it is closed, or its process dies."""
    if sys.platform == "win32":
        import msvcrt

        descriptor = os.open(folder / ".lock", os.O_CREAT | os.O_RDWR)
        lock = partial(msvcrt.locking, descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        descriptor = os.open(folder, os.O_RDONLY)
        lock = partial(fcntl.flock, descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    try:
        lock()
    except (BlockingIOError, PermissionError):
        os.close(descriptor)
        raise FluostreamError(
            f"Another scanner is recording into {folder}. Stop it, or give another folder."
        ) from None
    except OSError:
        pass  # Some network file systems have no locks.
    return descriptor


def _read_note(path: Path) -> Note:
    with suppress(OSError):
        for line in reversed(path.read_bytes().splitlines()):
            with suppress(ValueError, TypeError):
                return Note(**json.loads(line))
    return Note()


def _write_all(descriptor: int, data: bytes) -> None:
    written = os.write(descriptor, data)
    while written < len(data):
        written += os.write(descriptor, memoryview(data)[written:])
