"""Write and read back a file of frames in the format of a recording."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Self

from reconstruction.core.atomic import PARTIAL
from reconstruction.store import frames
from reconstruction.store.recording_file import Heading, encode_heading, read_heading, stored_frames

_DRAFT = f"{PARTIAL}recording"


class FrameFile:
    """One scan's file, made with its first frame. `places` has each source's (offset, size)."""

    def __init__(self, path: Path, heading: Heading) -> None:
        self.path, self.heading = path, heading
        self.places: dict[int, tuple[int, int]] = {}
        self.form: frames.Form | None = None
        self._descriptor: int | None = None
        self._exists = False

    @classmethod
    def load(cls, path: Path) -> Self:
        with path.open("rb") as file:
            loaded = cls(path, read_heading(file, path))
            for stored in filter(None, stored_frames(file, loaded.heading)):
                loaded.places[stored.frame.source] = stored.offset, stored.size
                loaded.form = stored.frame.form
        loaded._exists = True
        return loaded

    def append(self, source: int, message: bytes) -> None:
        """Once this returns, the frame outlives the process. It raises OSError."""
        if not self._exists:
            end = self._create(message)
        else:
            if self._descriptor is None:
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

    def close(self) -> None:
        if self._descriptor is not None:
            descriptor, self._descriptor = self._descriptor, None
            os.close(descriptor)

    def _create(self, message: bytes) -> int:
        """No kill may leave a file without its heading and a frame. Returns the frame's offset."""
        self.form = frames.decode_frame(message).form
        heading = encode_heading(self.heading, exposures=self.form.has_exposures)
        draft = self.path.with_name(_DRAFT)
        try:
            draft.write_bytes(heading + message)
            draft.replace(self.path)
        finally:
            draft.unlink(missing_ok=True)
        self._exists = True
        return len(heading)


def _write_all(descriptor: int, data: bytes) -> None:
    written = os.write(descriptor, data)
    while written < len(data):
        written += os.write(descriptor, memoryview(data)[written:])
