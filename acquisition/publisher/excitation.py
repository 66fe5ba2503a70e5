"""Excitation frames that were taken before their emission frames, and wait for them on disk."""

import logging
import shutil
import tempfile
from contextlib import closing, suppress
from pathlib import Path

from acquisition.publisher.frame_file import FrameFile
from acquisition.publisher.outgoing import Outgoing
from acquisition.publisher.recorder import Recorder
from reconstruction.core.errors import FluostreamError
from reconstruction.store.frames import Frame, decode_frame
from reconstruction.store.recording_file import Heading

_ENDING = ".excitation"
_log = logging.getLogger("fluostream")


class HeldExcitation:
    """A scan's file of one-channel frames, among the recordings or else the temporary files.

    It is named by the scan's id, so a program that resumes the scan finds it again. `sources`
    are those that have a frame.
    """

    def __init__(self, heading: Heading, recorder: Recorder | None) -> None:
        private = Path(tempfile.gettempdir(), f"fluostream-excitation-{heading.scan}")
        path = (recorder.folder if recorder else private) / f"{heading.scan}{_ENDING}"
        self.file = FrameFile.load(path) if path.exists() else FrameFile(path, heading)
        self.sources = set(self.file.places)
        self._earlier = set(self.sources)
        self._recorder = recorder
        self._in_memory: dict[int, bytes] = {}

    def put(self, source: int, message: bytes) -> None:
        if source in self._earlier:
            self._earlier.remove(source)  # The first measurement stands, as it does in `send`.
            return
        if source in self.sources:
            raise FluostreamError(f"Source {source} has an excitation frame already.")
        if self.file.form not in (None, decode_frame(message).form):
            raise FluostreamError("Give an exposure with every excitation frame or with none.")
        try:
            self.file.path.parent.mkdir(mode=0o700, exist_ok=True)
            self.file.append(source, message)
        except OSError as error:
            if not self._in_memory:
                _log.warning(
                    "Cannot write %s (%s), so frames wait in memory.", self.file.path, error
                )
            self._in_memory[source] = message
        self.sources.add(source)
        if self._recorder:
            self._recorder.flush_soon(self.file.path)

    def get(self, source: int) -> Frame:
        if source in self.sources:
            if message := self._in_memory.get(source) or self.file.read(source):
                return decode_frame(message)
            self.sources.remove(source)
        raise FluostreamError(
            f"Source {source} has no excitation frame in {self.file.path}, as other sources of "
            "this scan do. Give it with send_excitation first."
        )

    def end(self, scan: Outgoing, *, resumable: bool) -> None:
        """Keep the file while the scan may go on. Among recordings, keep all that they lack."""
        if not self.sources:
            return
        path, measured = self.file.path, scan.measured()
        paired = all(measured[source] for source in self.sources)
        with suppress(OSError), closing(self.file):
            if resumable and not paired:
                for source, message in self._in_memory.items():
                    self.file.append(source, message)
                return
            self.file.close()
            if self._recorder is None:
                shutil.rmtree(path.parent)
            elif paired:
                path.unlink()
            else:
                path.replace(path.with_suffix(".unpaired"))


def scans_with_held_excitation(folder: Path) -> list[str]:
    """Their ids, oldest first."""
    paths = sorted(folder.glob(f"*{_ENDING}"), key=lambda path: path.stat().st_mtime)
    return [path.stem for path in paths]
