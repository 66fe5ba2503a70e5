"""The life of each scan in the compressor: opened, fed, saved, reported and closed."""

import time
from dataclasses import replace

import numpy as np

from acquisition.compressor.alarms import Alarms
from acquisition.compressor.checkpoint import BufferedCheckpoint, Checkpoint
from acquisition.compressor.open_scan import Batch, OpenScan
from acquisition.compressor.outbox import Outbox, Send
from acquisition.compressor.restore import restore
from acquisition.protocol import wire
from acquisition.protocol.compressed_scans import encode_compressed
from acquisition.protocol.events import Events
from acquisition.protocol.wire import Control, Frame, Kind
from reconstruction.core.errors import FluostreamError
from reconstruction.model.compression import Compression
from reconstruction.model.result import ScanInfo

MAX_OPEN_SCANS = 8
MAX_WAITING_SCANS = 1000


class Scans:
    """The compressor's scans, in memory and in its checkpoint.

    One that stalls, is superseded or is interrupted is reported as it is, but stays open. Should
    its frames come after all, a fuller result replaces the first. `trouble` says why the last
    save failed, if it did.
    """

    def __init__(
        self,
        compression: Compression,
        checkpoint: Checkpoint,
        to_reconstructor: Send,
        now: float,
        batch: int,
    ) -> None:
        self.events = Events()
        self.alarms = Alarms(self.events)
        self.trouble = ""
        self.saved = now
        self._compression, self._state = compression, BufferedCheckpoint(checkpoint)
        self._batch = Batch(compression, batch)
        self.outbox = Outbox(
            self._state, compression.signature, self.events, self.alarms, to_reconstructor
        )
        scans, waiting = restore(self._state, compression, self.alarms, now)
        self.outbox.resume(waiting, now)
        self.open = {scan.key: scan for scan in scans}
        running = [scan for scan in scans if scan.running]
        self.latest = running[-1] if running else None
        if running or waiting:
            self.events.info(f"Resumed {len(running)} running and {len(waiting)} finished scans.")

    def last_ack(self, key: bytes) -> Control | None:
        """That of a scan that is closed."""
        message = self._state.read("closed", key)
        return wire.decode_control(message) if message else None

    def obstacle(self) -> str:
        """Why no further scan can be opened now, if so."""
        if len(self.outbox) >= MAX_WAITING_SCANS:
            return f"{len(self.outbox)} scans are waiting for a reconstruction daemon; start one"
        if sum(scan.running for scan in self.open.values()) >= MAX_OPEN_SCANS:
            return f"{MAX_OPEN_SCANS} scans are open already"
        return ""

    def begin(self, info: ScanInfo, now: float) -> OpenScan:
        scan = OpenScan(info, self._compression.empty_scan(), now)
        self.open[scan.key] = scan
        return scan

    def add(self, scan: OpenScan, frame: Frame, now: float) -> None:
        """A frame of a source that the scan lacks."""
        scan.take(frame, now)
        self._batch.add(scan, frame)
        if scan is self.latest and scan.running:
            return
        self.latest, scan.info = scan, replace(scan.info, status="running")
        if scan.frames == 1:
            self.events.info(f"Scan {scan.name} has begun.")
            for other in list(self.open.values()):
                if other is not scan and other.frames and other.running:
                    self.report(other, "superseded", now)

    def report(self, scan: OpenScan, status: str, now: float) -> None:
        """Send the compressed scan on as it is."""
        finished = time.time()
        scan.info, scan.changed = replace(scan.info, status=status), True
        if not scan.frames:
            self.open.pop(scan.key, None)
            text = f"Scan {scan.name} is {status} with no frames, so it has no result."
            self.events.warning(text, "empty")
            return
        self._batch.fold()
        compressed = self.encode(Kind.TALLY, scan, finished=finished, sent=time.time())
        self.outbox.put(scan.key, compressed, now)
        text = f"Scan {scan.name} is {status}, with {scan.frames} of {len(scan.taken)} sources."
        if empty := int(np.sum(scan.compressed.statistics.get("empty", 0))):
            text += f" {empty} of their frames hold nothing but NaN."
        if status == "complete":
            self.events.info(text)
            self.alarms.clear("lost frames")
        else:
            self.events.warning(text)
            self.alarms.show("lost frames", text)
        resting = [other for other in self.open.values() if not other.running]
        if len(resting) > MAX_OPEN_SCANS:
            self._retire(min(resting, key=lambda other: other.heard))

    def close(self, scan: OpenScan, status: str, now: float) -> None:
        """Unless it is aborted, a scan is complete if each source that works gave readings."""
        if status != "aborted":
            self._batch.fold()
            status = "complete" if self._compression.is_whole(scan.compressed) else "incomplete"
        self.open.pop(scan.key, None)
        self.report(scan, status, now)
        self._retire(scan)

    def save(self, now: float) -> bool:
        """Make all that was received durable. On failure it stays in memory for the next try."""
        self.saved = now
        checkpoint = self._state.checkpoint
        disturbed = checkpoint.disturbed
        for scan in self.open.values():
            if scan.changed or (disturbed and scan.frames):
                self._state.write("open", scan.key, self.encode(Kind.TALLY, scan))
                scan.changed = False
        try:
            if disturbed:
                checkpoint.renew()
                self.events.warning(
                    f"{checkpoint.place} was removed, changed or damaged. It is written anew.",
                    "renewed",
                )
            self._state.commit()
        except FluostreamError as error:
            self.trouble = str(error).rstrip(".")
            self.alarms.warn("disk", f"{error} Nothing is acknowledged meanwhile.")
            return False
        self.trouble = ""
        if self.alarms.clear("disk"):
            self.events.info("The checkpoint can be written again.")
        return True

    def encode(self, kind: Kind, scan: OpenScan, **extra: object) -> bytes:
        self._batch.fold()
        extra |= {"channels": scan.form.channels, "raw_bytes": scan.raw_bytes}
        if scan.form.has_exposures:
            extra |= scan.form._asdict()
        return encode_compressed(
            kind, scan.info, scan.compressed, self._compression.signature.model, **extra
        )

    def _retire(self, scan: OpenScan) -> None:
        self.open.pop(scan.key, None)
        self._state.write("open", scan.key, None)
        self._state.write("closed", scan.key, wire.encode(Kind.ACK, scan.ack(closed=True)))
