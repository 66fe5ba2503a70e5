"""A scan that is being compressed: its tally, and the frames that wait for the next batch."""

from typing import Any

import numpy as np

from acquisition.protocol.events import scan_name
from acquisition.protocol.wire import Frame, pack_sources
from reconstruction.core.arrays import Bools
from reconstruction.model.compression import Compression
from reconstruction.model.result import ScanInfo
from reconstruction.model.tally import Tally
from reconstruction.store.frames import Form

_BATCH_BYTES = 4 << 20
_NO_FRAMES = Form(0)


class Batch:
    """Frames of one scan and type, which one matrix product takes together.

    They wait in the messages that brought them, so a frame that fills a batch is never copied.
    """

    def __init__(self, compression: Compression, frames: int) -> None:
        self._compression = compression
        self._most = min(frames, _BATCH_BYTES // (8 * compression.signature.detectors))
        self._frames: list[Frame] = []
        self._scan: OpenScan | None = None

    def add(self, scan: "OpenScan", frame: Frame) -> None:
        waiting = self._frames
        if scan is not self._scan or (waiting and frame.values.dtype != waiting[0].values.dtype):
            self.fold()
            self._scan = scan
        self._frames.append(frame)
        if len(self._frames) >= self._most:
            self.fold()

    def fold(self) -> None:
        """Add the waiting frames to their scan's tally."""
        frames, self._frames = self._frames, []
        if not (frames and self._scan):
            return
        form = frames[0].form
        rows = [frame.values for frame in frames]
        values = rows[0] if len(rows) == 1 else np.concatenate(rows)
        channels = values.reshape(len(frames), form.channels, -1)
        exposures = np.array([frame.exposures for frame in frames])
        self._compression.add(
            self._scan.tally,
            np.array([frame.source for frame in frames]),
            channels[:, 0],
            channels[:, 1] if form.channels == 2 else None,
            exposures[:, 0] if form.exposure else None,
            exposures[:, 1] if form.excitation_exposure else None,
        )


class OpenScan:
    """A scan that still takes frames.

    `info.status` is "running", or says why the scan was reported although it may yet go on.
    """

    def __init__(
        self, info: ScanInfo, tally: Tally, now: float, form: Form = _NO_FRAMES, raw_bytes: int = 0
    ) -> None:
        self.info, self.tally, self.form, self.raw_bytes = info, tally, form, raw_bytes
        self.key = bytes.fromhex(info.id)
        self.taken = bytearray(tally.seen.tobytes())  # unlike tally.seen, with the batch
        self.frames = tally.frames
        self.heard = self.last_frame = now
        self.peer: bytes | None = None
        self.changed = False
        self._first: tuple[float, int] | None = None

    @property
    def name(self) -> str:
        return scan_name(self.info.label, self.info.id)

    @property
    def running(self) -> bool:
        return self.info.status == "running"

    def has(self, sources: Bools) -> bool:
        return bool(np.frombuffer(self.taken, bool)[sources].all())

    def ack(self, *, closed: bool) -> dict[str, Any]:
        """The fields of an ACK, which are true once the scan is saved."""
        return {
            "scan": self.info.id,
            "poll": 0,
            "closed": closed,
            "status": self.info.status,
            "durable": pack_sources(self.tally.seen),
        }

    def take(self, frame: Frame, now: float) -> None:
        """Count a frame of a source not taken before."""
        self.taken[frame.source] = 1
        self.form, self.changed = frame.form, True
        self.frames += 1
        self.raw_bytes += frame.values.nbytes
        self.heard = self.last_frame = now
        self._first = self._first or (now, self.frames)

    def seconds_left(self, now: float) -> float | None:
        if self._first is None or self.frames == self._first[1]:
            return None
        pace = (now - self._first[0]) / (self.frames - self._first[1])
        return pace * (len(self.taken) - self.frames)
