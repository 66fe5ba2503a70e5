"""The compressor's side of the protocol, without sockets: count every frame exactly once."""

import math
import time
from collections import Counter
from dataclasses import replace

from acquisition.compressor.checkpoint import Checkpoint
from acquisition.compressor.open_scan import OpenScan
from acquisition.compressor.outbox import Send
from acquisition.compressor.scans import Scans
from acquisition.protocol import defaults, wire
from acquisition.protocol.compressed_scans import scan_of, signature_of
from acquisition.protocol.wire import Control, Frame, Kind, Malformed
from reconstruction.core.signature import Signature
from reconstruction.model.compression import Compression
from reconstruction.model.result import ScanInfo
from reconstruction.store.frames import Bytes

_CHECKPOINT_SECONDS = 0.25
_PREVIEW_SECONDS = 0.25
_LAST_PREVIEW_SECONDS = 0.04
_REJECTED_ALARM_SECONDS = 60.0
_REMEMBERED_REFUSALS = 100


class _OtherModel(Malformed):
    """A START of a scan that belongs to another model."""


class Compressor:
    """The daemon's state machine, which takes scanners' messages and the passing of time.

    `to_scanner` and `to_reconstructor` send the answers. `now` is any steady clock.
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
        self.scans = Scans(compression, checkpoint, to_reconstructor, now, batch)
        self.events = self.scans.events
        self.alarms = self.scans.alarms
        self.outbox = self.scans.outbox
        self.counts = Counter[str]()
        self.scanner_heard = -math.inf
        self.views = compression.space.view_count
        self._signature = compression.signature
        self._about_model: dict[str, object] = {
            "model": compression.signature.model,
            "exposures": True,
        }
        if compression.frame_shape:
            self._about_model["frame_shape"] = compression.frame_shape
        beams = compression.preprocessing.beams
        self._beams = [] if beams is None else beams.tolist()
        self._send, self._stall_seconds = to_scanner, stall_seconds
        self._refused: dict[bytes, str] = {}
        self._previewed = self._started = now

    def receive(self, peer: bytes | None, data: Bytes, now: float) -> None:
        """A scanner's message. `peer` is None on the ports that give no answers."""
        for part in wire.split(data):
            try:
                message = wire.decode(part)
                self.scanner_heard = now
                if isinstance(message, Frame):
                    self._frame(peer, message, now)
                else:
                    self._control(peer, message, len(part), now)
            except Malformed as error:
                self._reject(f"Rejected a message: {error}.", now)
                if peer and isinstance(error, wire.NewerVersion | wire.Unreadable):
                    self._send(peer, wire.refusal(str(error), retry=False))

    def tick(self, now: float) -> None:
        """Whatever time alone makes due."""
        scans = self.scans
        for scan in list(scans.open.values()):
            # A scanner may go on polling although its instrument hangs.
            silence = now - (scan.last_frame if scan.frames else scan.heard)
            if scan.running and silence > self._stall_seconds:
                scans.report(scan, "stalled", now)
        if scans.latest and scans.latest.running and self.outbox.wants_previews(now):
            self._preview(scans.latest, now)
        if now - scans.saved > _CHECKPOINT_SECONDS:
            scans.save(now)
        self.outbox.offer(now)

    def _preview(self, scan: OpenScan, now: float) -> None:
        left = scan.seconds_left(now)
        pause = _PREVIEW_SECONDS
        gaps = scan.compressed.missing is not None
        if gaps and left is not None and scan.last_frame > self._previewed:
            # The fewer gaps the last frames add to those it knows, the sooner the image is there.
            pause = min(max(left, _LAST_PREVIEW_SECONDS), pause)
        # After a burst the scan seems about to end, so a pause is offered once more.
        fresh = scan.last_frame > self._previewed - _PREVIEW_SECONDS
        if fresh and now - self._previewed > pause:
            self._previewed = now
            self.outbox.preview(self.scans.encode(Kind.PREVIEW, scan, seconds_left=left))

    def _frame(self, peer: bytes | None, frame: Frame, now: float) -> None:
        scan = self.scans.open.get(frame.scan)
        if misfit := self._misfit(frame, scan):
            if peer:
                self._send(peer, wire.refusal(misfit, retry=False, scan=frame.scan))
            raise Malformed(misfit)
        scan = scan or self._scan_of_stray(peer, frame, now)
        if scan is None or scan.taken[frame.source]:
            self.counts["duplicates"] += 1
            return
        self.scans.add(scan, frame, now)
        self.counts["frames"] += 1
        self.counts["bytes"] += frame.values.nbytes
        if scan.frames == frame.sources:
            self.scans.close(scan, "complete", now)
            self._acknowledge(scan.peer, scan.key, now)

    def _misfit(self, frame: Frame, scan: OpenScan | None) -> str:
        """What is wrong with a frame that could never be taken."""
        signature = self._signature
        if frame.detectors != signature.detectors or frame.sources != signature.sources:
            differences = Signature(frame.sources, frame.detectors).differences(signature)
            return f"a frame has {' and '.join(differences)}"
        if frame.source >= signature.sources:
            return f"source {frame.source} is not in 0 to {signature.sources - 1}"
        if scan and scan.frames and scan.form != frame.form:
            return f"only some frames of a scan carry {frame.form.difference(scan.form)}"
        return ""

    def _scan_of_stray(self, peer: bytes | None, frame: Frame, now: float) -> OpenScan | None:
        """The scan for a frame that has no open one, or None if the frame is a duplicate."""
        if last := self.scans.last_ack(frame.scan):
            if wire.unpack_sources(last.get("durable", str), frame.sources)[frame.source]:
                return None
            raise Malformed(f"a frame belongs to scan {frame.scan.hex()[:8]}, which has ended")
        # A scanner that listens sends START again; one that does not has no second chance.
        unannounced = "its START has not arrived" if peer else ""
        if obstacle := self._refused.get(frame.scan) or unannounced or self.scans.obstacle():
            raise Malformed(f"a frame belongs to scan {frame.scan.hex()[:8]}: {obstacle}")
        return self.scans.begin(ScanInfo(frame.scan.hex(), status="running"), now)

    def _control(self, peer: bytes | None, message: Control, size: int, now: float) -> None:
        if message.kind not in (Kind.START, Kind.END):
            raise wire.Unreadable(f"{message.kind.name} is no scanner's message")
        try:
            key = message.scan
        except Malformed as error:
            raise wire.Unreadable(str(error)) from None
        try:
            if size > wire.MAX_CONTROL_BYTES:
                raise Malformed(
                    f"{message.kind.name} has {size} bytes, and may have {wire.MAX_CONTROL_BYTES}. "
                    "Send less metadata"
                )
            if message.kind == Kind.START:
                self._start(peer, message, now)
            else:
                self._end(peer, message, now)
        except Malformed as error:
            # Frames that cannot be sent again are worth more than the START that was too long.
            if size <= wire.MAX_CONTROL_BYTES:
                self._remember_refusal(key, str(error))
            self._reject(f"Refused a scanner: {error}.", now, "refused")
            about = {"other_model": True} if isinstance(error, _OtherModel) else {}
            if peer:
                self._send(peer, wire.refusal(str(error), retry=False, scan=key, **about))

    def _start(self, peer: bytes | None, message: Control, now: float) -> None:
        if differences := signature_of(message).differences(self._signature):
            raise _OtherModel(f"{'; '.join(differences)}. Use the model built for this scanner")
        same_model = message.get("last_model", str, "") in ("", self._signature.model)
        if not same_model and message.get("age", float) > now - self._started:
            raise _OtherModel(
                "it was taken while the compressor was away, which has come back with another "
                "model. Replay it with its own animal's model"
            )
        info, key = scan_of(message, time.time()), message.scan
        poll = message.get("poll", int, 0)
        self.counts["resent"] = message.get("resent", int, 0)
        scan = self.scans.open.get(key)
        if scan is None and not self.scans.last_ack(key):
            # With the disk in trouble, a scanner that cannot be put off is served from memory.
            if obstacle := self.scans.obstacle() or (self.scans.trouble if peer else ""):
                self.events.warning(f"Put off a scan: {obstacle}.", "full")
                if peer:
                    self._send(peer, wire.refusal(obstacle, retry=True, scan=key))
                return
            scan = self.scans.begin(info, now)
        if scan:
            scan.peer, scan.heard = peer, now
            if not (scan.info.label or scan.info.metadata):
                scan.info = replace(scan.info, label=info.label, metadata=info.metadata)
            if ending := message.get("ending", str, ""):
                sent = wire.unpack_sources(message.get("sent", str), self._signature.sources)
                if scan.has(sent):
                    self.scans.close(scan, _status(ending), now)
        asked = {"beams": self._beams} if message.get("beams", bool, False) else {}
        self._acknowledge(peer, key, now, poll=poll, **asked)

    def _end(self, peer: bytes | None, message: Control, now: float) -> None:
        key, status = message.scan, _status(message.get("status", str, ""))
        resumable = message.get("resumable", bool, False)
        scan = self.scans.open.get(key)
        if scan is None and not self.scans.last_ack(key):
            scan = self.scans.begin(ScanInfo(key.hex()), now)
        if scan and resumable:
            if scan.info.status != status:
                self.scans.report(scan, status, now)
            if self._saved(peer, key, now) and peer:
                fields = scan.ack(closed=False) | {"resumable": True}
                self._send(peer, wire.encode(Kind.ACK, fields))
            return
        if scan:
            self.scans.close(scan, status, now)
        self._acknowledge(peer, key, now)

    def _acknowledge(self, peer: bytes | None, key: bytes, now: float, **answers: object) -> None:
        if not (self._saved(peer, key, now) and peer):
            return
        if key in self.scans.open:
            fields = self.scans.open[key].ack(closed=False)
        elif last := self.scans.last_ack(key):
            fields = last.fields
        else:
            return
        self._send(peer, wire.encode(Kind.ACK, fields | self._about_model | answers))

    def _saved(self, peer: bytes | None, key: bytes, now: float) -> bool:
        """Save, or else tell the scanner why it gets no ACK."""
        saved = self.scans.save(now)
        if peer and not saved:
            self._send(peer, wire.refusal(self.scans.trouble, retry=True, scan=key))
        return saved

    def _reject(self, text: str, now: float, topic: str = "rejected") -> None:
        self.counts["rejected"] += 1
        self.events.warning(text, topic)
        self.alarms.show("rejected", text, now + _REJECTED_ALARM_SECONDS)

    def _remember_refusal(self, key: bytes, reason: str) -> None:
        self._refused[key] = reason
        if len(self._refused) > _REMEMBERED_REFUSALS:
            del self._refused[next(iter(self._refused))]


def _status(ending: str) -> str:
    return "aborted" if ending == "aborted" else "incomplete"
