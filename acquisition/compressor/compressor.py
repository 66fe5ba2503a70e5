"""The compressor's side of the protocol, without sockets: count every frame exactly once."""

import math
import time
from collections import Counter
from dataclasses import replace

from acquisition.compressor.checkpoint import Checkpoint, Ledger
from acquisition.compressor.open_scan import Batch, OpenScan
from acquisition.compressor.outbox import Outbox, Send
from acquisition.protocol import defaults, wire
from acquisition.protocol.events import Events, scan_name
from acquisition.protocol.tallies import decode_tally, encode_tally, scan_of, signature_of
from acquisition.protocol.wire import Control, Frame, Kind, Malformed
from reconstruction.core.errors import FluostreamError
from reconstruction.core.signature import Signature
from reconstruction.model.compression import Compression
from reconstruction.model.result import ScanInfo

MAX_OPEN_SCANS = 8
MAX_WAITING_SCANS = 1000
_CHECKPOINT_SECONDS = 0.25
_PREVIEW_SECONDS = 0.25


class Compressor:
    """`to_scanner` and `to_reconstructor` send the answers. `now` is any steady clock.

    A scan that stalls, or that another supersedes, is reported as it is but stays open: should
    its frames come after all, a fuller result replaces the first.
    """

    def __init__(
        self,
        compression: Compression,
        checkpoint: Checkpoint,
        to_scanner: Send,
        to_reconstructor: Send,
        now: float,
        *,
        batch: int = defaults.BATCH_FRAMES,
        stall_seconds: float = defaults.STALL_SECONDS,
    ) -> None:
        self.signature, self.events, self.counts = compression.signature, Events(), Counter[str]()
        self.scans: dict[bytes, OpenScan] = {}
        self.latest: OpenScan | None = None
        self.scanner_heard = -math.inf
        self._compression, self._ledger, self._send = compression, Ledger(checkpoint), to_scanner
        self.outbox = Outbox(self._ledger, self.signature, self.events, to_reconstructor)
        self._batch, self._stall_seconds = Batch(compression, batch), stall_seconds
        self._refused: dict[bytes, str] = {}
        self._saved = self._previewed = now
        self._trouble = ""
        self._restore(checkpoint, now)

    def receive(self, peer: bytes | None, data: bytes, now: float) -> None:
        """A scanner's message. `peer` is None on the ports that give no answers."""
        for part in wire.split(data):
            self._receive(peer, part, now)

    def _receive(self, peer: bytes | None, data: bytes, now: float) -> None:
        try:
            message = wire.decode(data)
            self.scanner_heard = now
            if isinstance(message, Frame):
                self._frame(peer, message, now)
            elif len(data) > wire.MAX_CONTROL_BYTES:
                raise Malformed(f"a control message may have {wire.MAX_CONTROL_BYTES} bytes")
            elif message.kind in (Kind.START, Kind.END):
                self._control(peer, message, now)
            else:
                raise Malformed(f"{message.kind.name} is no scanner's message")
        except Malformed as error:
            self.counts["rejected"] += 1
            self.events.warning(f"Rejected a message: {error}.", "rejected")
            if peer and isinstance(error, wire.NewerVersion):
                self._send(peer, wire.refusal(str(error), retry=False))

    def tick(self, now: float) -> None:
        """Whatever time alone makes due."""
        for scan in list(self.scans.values()):
            # A scanner may go on polling although its instrument hangs.
            silence = now - (scan.last_frame if scan.frames else scan.heard)
            if scan.info.status == "running" and silence > self._stall_seconds:
                self._report(scan, "stalled", now)
        if self.latest and now - self._previewed > _PREVIEW_SECONDS:
            self._preview(self.latest, now)
        if now - self._saved > _CHECKPOINT_SECONDS:
            self.save(now)
        self.outbox.offer(now)

    def save(self, now: float) -> bool:
        """Make all that was received durable. On failure it stays in memory for the next try."""
        self._saved = now
        for scan in self.scans.values():
            if scan.changed:
                self._ledger.write("open", scan.key, self._encode(Kind.TALLY, scan))
                scan.changed = False
        try:
            self._ledger.commit()
            self._trouble = ""
        except FluostreamError as error:
            self._trouble = str(error).rstrip(".")
            self.events.warning(f"{error} Nothing is acknowledged meanwhile.", "checkpoint")
        return not self._trouble

    def _preview(self, scan: OpenScan, now: float) -> None:
        # After a burst the scan seems about to end, so a pause is offered once more.
        fresh = scan.last_frame > self._previewed - _PREVIEW_SECONDS
        if fresh and scan.info.status == "running" and self.outbox.wants_previews(now):
            self._previewed, left = now, scan.seconds_left(now)
            self.outbox.preview(self._encode(Kind.PREVIEW, scan, seconds_left=left))

    def _frame(self, peer: bytes | None, frame: Frame, now: float) -> None:
        signature = self.signature
        if frame.detectors != signature.detectors or frame.sources != signature.sources:
            differences = Signature(frame.sources, frame.detectors).differences(signature)
            raise Malformed(f"a frame has {' and '.join(differences)}")
        if frame.source >= signature.sources:
            raise Malformed(f"source {frame.source} is not in 0 to {signature.sources - 1}")
        scan = self.scans.get(frame.scan) or self._scan_of_stray(peer, frame, now)
        if scan is None or scan.taken[frame.source]:
            self.counts["duplicates"] += 1
            return
        scan.take(frame, now)
        self._batch.add(scan, frame)
        self.counts["frames"] += 1
        self.counts["bytes"] += frame.values.nbytes
        if scan is not self.latest or scan.info.status != "running":
            self._bring_forward(scan, now)
        if scan.frames == signature.sources:
            self._close(scan, "complete", now)
            self._acknowledge(scan.peer, scan.key, 0, now)

    def _scan_of_stray(self, peer: bytes | None, frame: Frame, now: float) -> OpenScan | None:
        """The scan for a frame that has no open one, or None if the frame is a duplicate."""
        if last := self._ledger.read("closed", frame.scan):
            durable = wire.decode_control(last).get("durable", str)
            if wire.unpack_sources(durable, frame.sources)[frame.source]:
                return None
            raise Malformed(f"a frame belongs to scan {frame.scan.hex()[:8]}, which has ended")
        # A scanner that listens sends START again; one that does not has no second chance.
        if (
            obstacle := self._refused.get(frame.scan)
            or (peer and "its START has not arrived")
            or self._full()
        ):
            raise Malformed(f"a frame belongs to scan {frame.scan.hex()[:8]}: {obstacle}")
        return self._open(ScanInfo(frame.scan.hex(), status="running"), now)

    def _bring_forward(self, scan: OpenScan, now: float) -> None:
        self.latest, scan.info = scan, replace(scan.info, status="running")
        if scan.frames == 1:
            self.events.info(f"Scan {scan_name(scan.info.label, scan.info.id)} has begun.")
            for other in list(self.scans.values()):
                if other is not scan and other.frames and other.info.status == "running":
                    self._report(other, "superseded", now)

    def _control(self, peer: bytes | None, message: Control, now: float) -> None:
        key = message.scan
        try:
            if message.kind == Kind.START:
                obstacle, poll = self._start(peer, message, now), message.get("poll", int, 0)
            else:
                obstacle, poll = "", 0
                self._end(message, now)
        except Malformed as error:
            self._refused = dict([*list(self._refused.items())[-99:], (key, str(error))])
            self.events.warning(f"Refused a scanner: {error}.", "refused")
            if peer:
                self._send(peer, wire.refusal(str(error), retry=False, scan=key))
            return
        if not obstacle:
            self._acknowledge(peer, key, poll, now)
            return
        self.events.warning(f"Put off a scan: {obstacle}.", "full")
        if peer:
            self._send(peer, wire.refusal(obstacle, retry=True, scan=key))

    def _start(self, peer: bytes | None, message: Control, now: float) -> str:
        if differences := signature_of(message).differences(self.signature):
            raise Malformed(f"{'; '.join(differences)}. Use the model built for this scanner")
        info = scan_of(message, time.time())
        self.counts["resent"] = message.get("resent", int, 0)
        scan = self.scans.get(message.scan)
        if scan is None and not self._ledger.read("closed", message.scan):
            if obstacle := self._full():
                return obstacle
            scan = self._open(info, now)
        if scan:
            scan.peer, scan.heard = peer, now
            if not (scan.info.label or scan.info.metadata):
                scan.info = replace(scan.info, label=info.label, metadata=info.metadata)
        return ""

    def _end(self, message: Control, now: float) -> None:
        status = "aborted" if message.get("status", str, "") == "aborted" else "incomplete"
        if scan := self.scans.get(message.scan):
            self._close(scan, status, now)
        elif not self._ledger.read("closed", message.scan):
            info = ScanInfo(message.scan.hex())
            self._close(OpenScan(info, self._compression.empty_tally(), now), status, now)

    def _full(self) -> str:
        if len(self.outbox) >= MAX_WAITING_SCANS:
            return f"{len(self.outbox)} scans are waiting for a reconstruction daemon; start one"
        if sum(scan.info.status == "running" for scan in self.scans.values()) >= MAX_OPEN_SCANS:
            return f"{MAX_OPEN_SCANS} scans are open already"
        return self._trouble

    def _open(self, info: ScanInfo, now: float) -> OpenScan:
        scan = OpenScan(info, self._compression.empty_tally(), now)
        self.scans[scan.key] = scan
        return scan

    def _report(self, scan: OpenScan, status: str, now: float) -> None:
        """Send the tally on as it is."""
        finished = time.time()
        scan.info, scan.changed = replace(scan.info, status=status), True
        name, total = scan_name(scan.info.label, scan.info.id), self.signature.sources
        if not scan.frames:
            self.scans.pop(scan.key, None)
            self.events.warning(
                f"Scan {name} is {status} with no frames, so it has no result.", "empty"
            )
            return
        self._batch.fold()
        self.outbox.put(
            scan.key, self._encode(Kind.TALLY, scan, finished=finished, sent=time.time()), now
        )
        tell = self.events.info if status == "complete" else self.events.warning
        tell(f"Scan {name} is {status}, with {scan.frames} of {total} sources.")
        resting = [other for other in self.scans.values() if other.info.status != "running"]
        if len(resting) > MAX_OPEN_SCANS:
            self._retire(min(resting, key=lambda other: other.heard))

    def _close(self, scan: OpenScan, status: str, now: float) -> None:
        self.scans.pop(scan.key, None)
        self._report(scan, status, now)
        self._retire(scan)

    def _retire(self, scan: OpenScan) -> None:
        self.scans.pop(scan.key, None)
        self._ledger.write("open", scan.key, None)
        self._ledger.write("closed", scan.key, _ack(scan, 0, closed=True))

    def _acknowledge(self, peer: bytes | None, key: bytes, poll: int, now: float) -> None:
        saved = self.save(now)
        if peer and not saved:
            self._send(peer, wire.refusal(self._trouble, retry=True, scan=key))
        elif peer and key in self.scans:
            self._send(peer, _ack(self.scans[key], poll, closed=False))
        elif peer:
            last = wire.decode_control(self._ledger.read("closed", key) or b"")
            self._send(peer, wire.encode(Kind.ACK, last.fields | {"poll": poll}))

    def _encode(self, kind: Kind, scan: OpenScan, **extra: object) -> bytes:
        self._batch.fold()
        extra |= {"channels": scan.channels, "raw_bytes": scan.raw_bytes}
        return encode_tally(kind, scan.info, scan.tally, self.signature.model, **extra)

    def _restore(self, checkpoint: Checkpoint, now: float) -> None:
        for table in ("closed", "outbox", "open"):
            for key in checkpoint.scans(table):
                try:
                    message = wire.decode_control(checkpoint.read(table, key) or b"")
                    if message.scan != key:
                        raise Malformed("a scan is filed under a wrong id")
                except Malformed as error:
                    raise checkpoint.damaged(error) from None
                if table == "closed":
                    continue
                if message.fields.get("model") != self.signature.model:
                    # A scan that was reported, and whose result is on disk, can only rest.
                    if table == "open" and message.fields.get("status") != "running":
                        self._ledger.write(table, key, None)
                        continue
                    raise FluostreamError(
                        f"{checkpoint.place} holds unfinished scans of another model. Run both "
                        "daemons with that model to finish them, or give another --state."
                    )
                if table == "open":
                    extra = message.get("channels", int), message.get("raw_bytes", int)
                    self.scans[key] = OpenScan(
                        *decode_tally(message, self._compression), now, *extra
                    )
        running = [scan for scan in self.scans.values() if scan.info.status == "running"]
        if running or len(self.outbox):
            self.latest = running[-1] if running else None
            self.events.info(
                f"Resumed {len(running)} running and {len(self.outbox)} finished scans."
            )


def _ack(scan: OpenScan, poll: int, *, closed: bool) -> bytes:
    fields = {"scan": scan.info.id, "poll": poll, "closed": closed, "status": scan.info.status}
    return wire.encode(Kind.ACK, fields | {"durable": wire.pack_sources(scan.tally.seen)})
