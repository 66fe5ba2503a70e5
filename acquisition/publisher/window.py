"""The scanner's side of the protocol, without sockets: keep each frame until it is durable.

Messages on one connection arrive in order. So a frame that was sent before poll n, and is not in
the answer to poll n, is lost and goes again; no timer has to guess. Scans go out one at a time,
so that a later one never overtakes an earlier one's resent frames.
"""

import logging
import math
from collections import deque
from collections.abc import Callable

import numpy as np

from acquisition.protocol import wire
from acquisition.protocol.wire import Control, Kind, Malformed
from acquisition.publisher import leftovers
from acquisition.publisher.outgoing import ON_DISK, Ending, Outgoing
from acquisition.publisher.recorder import remember_model
from reconstruction.core.arrays import Bools, Floats
from reconstruction.core.errors import FluostreamError, printable
from reconstruction.core.shapes import Shape, check_frame

POLL_SECONDS = 0.1
_log = logging.getLogger("fluostream")


class Window:
    """The scans that the compressor has yet to confirm, oldest first.

    `failure` is final, while `troubles` concern single scans. `obstacle` is why the compressor
    takes nothing for now, if it said. `held` counts the bytes in memory. `model` is the
    fingerprint of the last model that took a scan, `camera` its (rows, columns), and `beams`
    its sources' positions, once asked for.
    """

    def __init__(self, capacity: int, model: str = "") -> None:
        self.capacity = capacity
        self.held = self.resent = 0
        self.scans: deque[Outgoing] = deque()
        self.failure = self.obstacle = ""
        self.troubles: deque[str] = deque(maxlen=5)
        self.model = model
        self.camera: Shape | None = None
        self.beams: Floats | None = None
        self.progress = 0  # counts the answers that confirmed something
        self._poll, self._poll_due = 0, -math.inf
        self._unpolled = 0
        self._declined: tuple[list[int], bytes] | None = None

    @property
    def settled(self) -> bool:
        """Whether the compressor has every frame, and the end of every ended scan."""
        return not any(scan.frames or scan.ending for scan in self.scans)

    def raise_troubles(self) -> None:
        """Each is raised once."""
        if troubles := [self.troubles.popleft() for _ in range(len(self.troubles))]:
            raise FluostreamError(" ".join(troubles))

    def begin(self, scan: Outgoing) -> None:
        if not scan.leftover:
            scan.expect(self.model)
        self.scans.append(scan)
        self._hurry(scan)

    def withdraw(self, scan: Outgoing) -> None:
        if scan is self.scans[0]:
            self._poll_due, self._declined = -math.inf, None
        self.scans.remove(scan)
        self.held -= sum(map(len, scan.frames.values()))
        scan.frames.clear()

    def add(self, scan: Outgoing, source: int, message: bytes) -> None:
        """Of a frame that is recorded, `message` may be ON_DISK."""
        arrived = scan.durable is not None and scan.durable[source]
        if scan.closed and not arrived:
            self.failure = f"Scan {scan.heading.scan} has ended and takes no more frames."
        elif not arrived and source not in scan.frames:
            scan.unsent.append(source)
            scan.frames[source] = message
            self.held += len(message)
        scan.issued[source] = 1
        scan.given += 1
        if scan.whole:
            scan.finish()

    def end(self, scan: Outgoing, ending: Ending) -> None:
        scan.ending = ending
        scan.finish()
        if not (scan.unsent or scan.whole):
            self._hurry(scan)

    def transmit(self, now: float, send: Callable[[bytes], bool]) -> None:
        """Offer `send` whatever is due, until it declines."""
        while self.scans and not self.failure:
            scan = self.scans[0]
            ready = bool(scan.unsent) and scan.durable is not None
            if ready and not scan.takes_exposures and scan.form and scan.form.has_exposures:
                self._give_up(scan, "The compressor is too old to take exposures. Upgrade it.")
            elif now >= self._poll_due and (self._unpolled or not ready):
                if not send(self._request(scan)):
                    return
                self._poll += 1
                self._poll_due, self._unpolled = now + POLL_SECONDS, 0
            elif not (ready and self._send_bundle(scan, send)):
                return

    def receive(self, data: bytes) -> None:
        try:
            message = wire.decode_control(data)
            if not self.scans:
                return
            scan = self.scans[0]
            if message.fields.get("scan") not in (None, scan.heading.scan):
                return
            if message.kind == Kind.ACK:
                self._acknowledged(scan, message)
            elif message.kind == Kind.REFUSE:
                reason = printable(message.get("reason", str))
                if message.get("retry", bool):
                    self.obstacle = reason
                elif message.get("other_model", bool, False) and scan.finished and scan.model:
                    self._withhold(scan, reason)
                else:
                    self._give_up(scan, f"The compressor refuses this scanner: {reason}.")
        except wire.NewerVersion as error:
            self.failure = f"The compressor's {error}."
        except Malformed:
            pass  # The next poll asks again.

    def _send_bundle(self, scan: Outgoing, send: Callable[[bytes], bool]) -> bool:
        sources, message = self._declined or _next_bundle(scan)
        if message and not send(message):
            self._declined = sources, message
            return False
        self._declined = None
        for source in sources:
            if source in scan.frames:
                scan.sent_after[source] = self._poll
            scan.unsent.popleft()
        self._unpolled += len(message)
        # A whole scan is acknowledged unasked. Any other waits for the next poll.
        finished = scan.ending and not scan.unsent and not scan.whole
        if finished or 4 * self._unpolled > self.capacity:
            self._poll_due = -math.inf
        return True

    def _request(self, scan: Outgoing) -> bytes:
        final = scan.ending in (Ending.INCOMPLETE, Ending.ABORTED)
        if not scan.frames and scan.durable is not None:
            end: dict[str, object] = {"scan": scan.heading.scan}
            if final:
                return wire.encode(Kind.END, end | {"status": scan.ending})
            if scan.ending == Ending.INTERRUPTED:
                return wire.encode(Kind.END, end | {"status": "aborted", "resumable": True})
        poll = scan.start | {"poll": self._poll + 1, "resent": self.resent}
        # A first compressor may start late. Only one that comes back can be the next animal's.
        if self.progress:
            poll |= scan.outage_fields()
        if final and scan.frames and not scan.unsent:
            # This saves the round trip of an END, and the flush of a disk.
            end = {"ending": scan.ending, "sent": wire.pack_sources(scan.measured())}
            message = wire.encode(Kind.START, poll | end)
            if len(message) <= wire.MAX_CONTROL_BYTES:
                return message
        return wire.encode(Kind.START, poll)

    def _acknowledged(self, scan: Outgoing, message: Control) -> None:
        durable = wire.unpack_sources(message.get("durable", str), len(scan.issued))
        poll, closed = message.get("poll", int, 0), message.get("closed", bool)
        self.obstacle = ""
        if scan.durable is None and not self._accept(scan, message):
            return
        if "beams" in message.fields or not scan.takes_exposures:
            beams = message.get("beams", list, [])
            self.beams = np.array(beams) if beams else None
            scan.start.pop("beams", None)
        confirmed = self._release(scan, durable)
        self._resend(scan, durable, poll)
        scan.durable = durable if scan.durable is None else scan.durable | durable
        reported = scan.ending == Ending.INTERRUPTED and message.get("resumable", bool, False)
        if closed:
            self._close(scan, durable)
        elif not scan.frames and (reported or scan.ending == Ending.PAUSED):
            self._set_aside(scan)
        elif confirmed:
            self.progress += 1
            if scan.ending and not scan.frames:
                self._poll_due = -math.inf

    def _accept(self, scan: Outgoing, message: Control) -> bool:
        """Take note of the first answer. No frame goes out before its shape is known to fit."""
        sides = message.get("frame_shape", list, [])
        self.camera = (sides[0], sides[1]) if len(sides) == 2 else None
        try:
            if scan.frame_shape:
                detectors = scan.heading.signature.detectors
                check_frame(scan.frame_shape, detectors, self.camera, f"Scan {scan.name}")
        except FluostreamError as error:
            self._give_up(scan, str(error))
            return False
        scan.takes_exposures = message.get("exposures", bool, False)
        if model := message.get("model", str, ""):
            scan.bind(model)
            if model != self.model:
                self._change_model(scan, model)
        self.progress += 1
        if scan.ending and not scan.frames:
            self._poll_due = -math.inf
        return True

    def _change_model(self, scan: Outgoing, model: str) -> None:
        self.model = model
        if scan.recording:
            remember_model(scan.recording.path.parent, model)
        for later in self.scans:
            later.expect(model)

    def _withhold(self, scan: Outgoing, reason: str) -> None:
        """Leave a finished scan on disk for its own model, and go on with the next."""
        leftovers.rescue([scan])
        if not all(map(scan.recorded, scan.frames)):
            self.failure = f"The compressor refuses scan {scan.name}: {reason}."
            return
        if scan.frames:
            kept = f" It is kept in {scan.recording.path}." if scan.recording else ""
            self.troubles.append(f"Scan {scan.name} is not delivered: {reason}.{kept}")
            _log.warning("%s", self.troubles[-1])
        self.progress += 1
        self.withdraw(scan)

    def _release(self, scan: Outgoing, durable: Bools) -> bool:
        flags = durable.tobytes()
        arrived = [source for source in scan.frames if flags[source]]
        for source in arrived:
            scan.sent_after.pop(source, None)
            self.held -= len(scan.frames.pop(source))
        return bool(arrived)

    def _resend(self, scan: Outgoing, durable: Bools, poll: int) -> None:
        lost = [source for source, last in scan.sent_after.items() if last < poll]
        if scan.durable is not None and scan.recording:
            # A compressor that lost its state has forgotten what it once acknowledged.
            for source in np.flatnonzero(scan.durable & ~durable).tolist():
                if scan.recorded(source) and source not in scan.frames:
                    scan.frames[source] = ON_DISK
                    lost.append(source)
        scan.unsent.extend(lost)
        for source in lost:
            scan.sent_after.pop(source, None)
        self.resent += len(lost)

    def _close(self, scan: Outgoing, durable: Bools) -> None:
        lost = np.count_nonzero(scan.measured() & ~durable)
        scan.closed = True
        self.progress += 1
        self.withdraw(scan)
        if scan.recording:
            scan.recording.settle()
        if lost:
            remedy = f" Replay {scan.recording.path}." if scan.recording else ""
            self._give_up(
                scan,
                f"Scan {scan.heading.scan} ended without {lost} of the frames that were sent. It "
                f"had been ended before, or the compressor lost its state folder.{remedy}",
            )

    def _set_aside(self, scan: Outgoing) -> None:
        self.progress += 1
        self.withdraw(scan)
        if scan.recording:
            scan.recording.remember(delivered=True)

    def _give_up(self, scan: Outgoing, reason: str) -> None:
        if not (scan.leftover and scan.recording):
            self.failure = reason
            return
        _log.warning("The recording %s is not delivered. %s", scan.recording.path, reason)
        if scan in self.scans:
            self.withdraw(scan)

    def _hurry(self, scan: Outgoing) -> None:
        if self.scans and scan is self.scans[0]:
            self._poll_due = -math.inf


def _next_bundle(scan: Outgoing) -> tuple[list[int], bytes]:
    """A backlog goes several frames to a message, since messages cost more than bytes do."""
    sources: list[int] = []
    parts: list[bytes] = []
    size = 0
    for source in scan.unsent:
        if source in scan.frames:
            message = scan.frames[source] or _read_back(scan, source)
            if parts and size + len(message) > wire.MAX_BUNDLE_BYTES:
                break
            parts.append(message)
            size += len(message)
        sources.append(source)
        if 2 * size > wire.MAX_BUNDLE_BYTES and len(parts) == 1:
            break
    return sources, b"".join(parts)


def _read_back(scan: Outgoing, source: int) -> bytes:
    """A frame that the recording has lost is given up, and reported when the scan closes."""
    message = scan.recording.read(source) if scan.recording else None
    if message is None:
        del scan.frames[source]
    return message or b""
