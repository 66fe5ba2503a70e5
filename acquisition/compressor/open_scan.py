"""A scan that is being compressed: its projection so far, and the frames of the next batch."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.protocol.events import scan_name
from acquisition.protocol.wire import Frame, pack_sources
from reconstruction.core.arrays import Bools
from reconstruction.model.compressed_scan import CompressedScan
from reconstruction.model.compression import Compression
from reconstruction.model.result import ScanInfo
from reconstruction.store.frames import Exposures, Form

_BATCH_BYTES = 4 << 20
_NO_FRAMES = Form(0)


class Batch:
    """Frames of one scan and type, copied side by side so that one matrix product takes them all.

    A frame that would fill a batch goes from its message to its bins without a copy.
    """

    def __init__(self, compression: Compression, frames: int) -> None:
        self._compression = compression
        self._most = min(frames, _BATCH_BYTES // (8 * compression.signature.detectors))
        self._values: NDArray[Any] = np.empty((0, 0))
        self._sources: list[int] = []
        self._exposures: list[Exposures] = []
        self._scan: OpenScan | None = None

    def add(self, scan: "OpenScan", frame: Frame) -> None:
        values = frame.values
        if self._most <= 1:
            self._compress(scan, [frame.source], values, [frame.exposures])
            return
        if scan is not self._scan or values.dtype != self._values.dtype:
            self.fold()
            self._scan, self._values = scan, np.empty((self._most, values.size), values.dtype)
        self._values[len(self._sources)] = values
        self._sources.append(frame.source)
        self._exposures.append(frame.exposures)
        if len(self._sources) == self._most:
            self.fold()

    def fold(self) -> None:
        """Add the waiting frames to their compressed scan."""
        if self._scan and self._sources:
            values = self._values[: len(self._sources)]
            self._compress(self._scan, self._sources, values, self._exposures)
            self._sources, self._exposures = [], []

    def _compress(
        self, scan: "OpenScan", sources: list[int], values: NDArray[Any], exposures: list[Exposures]
    ) -> None:
        form = scan.form
        channels = values.reshape(len(sources), form.channels, -1)
        self._compression.add(
            scan.compressed,
            np.array(sources),
            channels[:, 0],
            channels[:, 1] if form.channels == 2 else None,
            [ms for ms, _ in exposures] if form.exposure else None,
            [ms for _, ms in exposures] if form.excitation_exposure else None,
        )


class OpenScan:
    """A scan that still takes frames.

    `info.status` is "running", or says why the scan was reported although it may yet go on.
    """

    def __init__(
        self,
        info: ScanInfo,
        compressed: CompressedScan,
        now: float,
        form: Form = _NO_FRAMES,
        raw_bytes: int = 0,
    ) -> None:
        self.info, self.compressed, self.form, self.raw_bytes = info, compressed, form, raw_bytes
        self.key = bytes.fromhex(info.id)
        self.taken = bytearray(compressed.seen.tobytes())  # unlike compressed.seen, with the batch
        self.frames = compressed.frames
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
            "durable": pack_sources(self.compressed.seen),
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
