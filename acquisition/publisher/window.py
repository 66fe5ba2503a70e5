"""The scanner's side of the protocol, without sockets: keep each frame until it is durable.

Messages on one connection arrive in order. So a frame that was sent before poll n, and is not in
the answer to poll n, is lost and goes again; no timer has to guess. Scans go out one at a time,
so that a later one never overtakes an earlier one's resent frames.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from acquisition.protocol import wire
from acquisition.protocol.wire import Control, Kind, Malformed
from reconstruction.core.arrays import Bools
from reconstruction.core.errors import printable

POLL_SECONDS = 0.1


@dataclass
class Outgoing:
    """A scan with frames or an end still to be confirmed. `start` holds its START's fields."""

    start: dict[str, Any]
    issued: bytearray
    frames: dict[int, bytes] = field(default_factory=dict)
    unsent: deque[int] = field(default_factory=deque)
    sent_after: dict[int, int] = field(default_factory=dict)  # source: the last poll before it
    durable: Bools | None = None  # None until the compressor has accepted the scan
    ending: str = ""
    closed: bool = False


class Window:
    """`failure` is final. `obstacle` is why the compressor takes nothing for now, if it said."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self.held, self.resent = capacity, 0, 0
        self.scans: deque[Outgoing] = deque()
        self.failure = self.obstacle = ""
        self.progress = 0  # counts the answers that confirmed something
        self._poll, self._poll_due, self._unpolled = 0, -math.inf, 0

    def begin(self, start: dict[str, Any]) -> Outgoing:
        self.scans.append(Outgoing(start, bytearray(start["sources"])))
        self._hurry(self.scans[-1])
        return self.scans[-1]

    def add(self, scan: Outgoing, source: int, message: bytes) -> None:
        scan.issued[source] = 1
        if scan.durable is not None and scan.durable[source]:
            return
        if scan.closed:
            self.failure = f"Scan {scan.start['scan']} has ended and takes no more frames."
            return
        scan.frames[source] = message
        scan.unsent.append(source)
        self.held += len(message)

    def end(self, scan: Outgoing, status: str) -> None:
        scan.ending = status
        self._hurry(scan)

    def transmit(self, now: float, send: Callable[[bytes], bool]) -> None:
        """Offer `send` whatever is due, until it declines."""
        if not self.scans:
            return
        scan = self.scans[0]
        while scan.unsent and scan.durable is not None:
            if now >= self._poll_due and self._unpolled:
                break
            sources = _next_bundle(scan)
            message = b"".join(scan.frames.get(source, b"") for source in sources)
            if message and not send(message):
                return
            for source in sources:
                scan.unsent.popleft()
                if source in scan.frames:
                    scan.sent_after[source] = self._poll
            self._unpolled += len(message)
            if 4 * self._unpolled > self.capacity:
                self._poll_due = -math.inf
        if now >= self._poll_due and send(self._request(scan)):
            self._poll, self._poll_due, self._unpolled = self._poll + 1, now + POLL_SECONDS, 0
            self.transmit(now, send)

    def receive(self, data: bytes) -> None:
        try:
            message = wire.decode_control(data)
            if not self.scans or message.fields.get("scan") not in (
                None,
                self.scans[0].start["scan"],
            ):
                return
            if message.kind == Kind.ACK:
                self._acknowledged(self.scans[0], message)
            elif message.kind == Kind.REFUSE:
                reason = printable(message.get("reason", str))
                if message.get("retry", bool):
                    self.obstacle = reason
                else:
                    self.failure = f"The compressor refuses this scanner: {reason}."
        except wire.NewerVersion as error:
            self.failure = f"The compressor's {error}."
        except Malformed:
            pass  # The next poll asks again.

    def _request(self, scan: Outgoing) -> bytes:
        if scan.ending and not scan.frames and scan.durable is not None:
            return wire.encode(Kind.END, {"scan": scan.start["scan"], "status": scan.ending})
        return wire.encode(Kind.START, scan.start | {"poll": self._poll + 1, "resent": self.resent})

    def _acknowledged(self, scan: Outgoing, message: Control) -> None:
        durable = wire.unpack_sources(message.get("durable", str), len(scan.issued))
        poll, closed = message.get("poll", int, 0), message.get("closed", bool)
        self.obstacle, held, accepted = "", self.held, scan.durable is not None
        scan.durable = durable if scan.durable is None else scan.durable | durable
        flags = durable.tobytes()
        for source in [source for source in scan.sent_after if flags[source]]:
            del scan.sent_after[source]
        for source in [source for source in scan.frames if flags[source]]:
            self.held -= len(scan.frames.pop(source))
        for source in [source for source, last in scan.sent_after.items() if last < poll]:
            del scan.sent_after[source]
            scan.unsent.append(source)
            self.resent += 1
        self.progress += closed or self.held < held or not accepted
        if closed:
            scan.closed = True
            self.scans.popleft()
            self.held -= sum(map(len, scan.frames.values()))
            if lost := np.count_nonzero(np.frombuffer(scan.issued, bool) & ~durable):
                self.failure = (
                    f"Scan {scan.start['scan']} ended without {lost} of the frames that were sent. "
                    "It had been ended before, or the compressor lost its state folder."
                )
        if closed or (scan.ending and not scan.frames and self.held < held):
            self._poll_due = -math.inf

    def _hurry(self, scan: Outgoing) -> None:
        if self.scans and scan is self.scans[0]:
            self._poll_due = -math.inf


def _next_bundle(scan: Outgoing) -> list[int]:
    """A backlog goes several frames to a message, since messages cost more than bytes do."""
    sources, size = list[int](), 0
    for source in scan.unsent:
        size += len(scan.frames.get(source, b""))
        if sources and size > wire.MAX_BUNDLE_BYTES:
            break
        sources.append(source)
    return sources
