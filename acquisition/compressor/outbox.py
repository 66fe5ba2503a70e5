"""Hand finished scans to the one reconstruction daemon, until it says that they are on disk."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

from acquisition.compressor.alarms import Alarms
from acquisition.compressor.checkpoint import BufferedCheckpoint
from acquisition.protocol import wire
from acquisition.protocol.compressed_scans import signature_of
from acquisition.protocol.events import Events
from acquisition.protocol.wire import Kind, Malformed
from reconstruction.core.signature import Signature

IN_FLIGHT = 4
_RESEND_SECONDS = 3.0
_GONE_SECONDS = 1.5
_BACKLOG_SECONDS = 10.0

# Sends a message to a peer of a ROUTER socket.
Send = Callable[[bytes, bytes], object]


@dataclass
class _Waiting:
    """When a scan began to wait, and when it was last sent."""

    since: float
    offered: float = -math.inf


class Outbox:
    """The finished scans whose results are not yet on disk, and the link to their daemon."""

    def __init__(
        self,
        state: BufferedCheckpoint,
        signature: Signature,
        events: Events,
        alarms: Alarms,
        send: Send,
    ) -> None:
        self._state, self._signature, self._send = state, signature, send
        self._events, self._alarms = events, alarms
        self._waiting: dict[bytes, _Waiting] = {}  # oldest first
        self._peer, self._instance, self._heard = b"", "", -math.inf
        self._previews = False

    def __len__(self) -> int:
        return len(self._waiting)

    def resume(self, scans: list[bytes], now: float) -> None:
        """These wait in the checkpoint."""
        self._waiting = {scan: _Waiting(now) for scan in scans}

    def attached(self, now: float) -> bool:
        return now - self._heard < _GONE_SECONDS

    def wants_previews(self, now: float) -> bool:
        return self._previews and self.attached(now)

    def put(self, scan: bytes, compressed: bytes, now: float) -> None:
        """A scan's later message replaces its earlier one."""
        self._state.write("outbox", scan, compressed)
        waiting = self._waiting.setdefault(scan, _Waiting(now))
        waiting.offered = -math.inf
        # The newest image is shown at once, even while older ones wait for room on a disk.
        if self.attached(now):
            waiting.offered = now
            self._send(self._peer, compressed)

    def preview(self, message: bytes) -> None:
        self._send(self._peer, message)

    def offer(self, now: float) -> None:
        """Send the oldest scans again that are due."""
        if self.attached(now):
            for scan, waiting in list(islice(self._waiting.items(), IN_FLIGHT)):
                if now - waiting.offered > _RESEND_SECONDS:
                    waiting.offered = now
                    if compressed := self._stored(scan):
                        self._send(self._peer, compressed)
        self._watch_backlog(now)

    def _stored(self, scan: bytes) -> bytes | None:
        compressed = self._state.read("outbox", scan)
        # A checkpoint that is about to be renewed may yet give it back.
        if compressed is None and not self._state.checkpoint.disturbed:
            del self._waiting[scan]
            self._state.set_aside("outbox", scan)
            self._alarms.scan_lost(scan)
        return compressed

    def _watch_backlog(self, now: float) -> None:
        oldest = next(iter(self._waiting.values()), None)
        if oldest is None or now - oldest.since < _BACKLOG_SECONDS:
            self._alarms.clear("backlog")
            return
        count = "1 scan waits" if len(self) == 1 else f"{len(self)} scans wait"
        if self.attached(now):
            self._alarms.show("backlog", f"{count} for the reconstruction daemon to save.")
        else:
            self._alarms.warn("backlog", f"{count} for a reconstruction daemon. Start one.")

    def receive(self, peer: bytes, data: bytes, now: float) -> None:
        try:
            message = wire.decode_control(data)
            if message.kind == Kind.HELLO:
                self._greet(peer, message, now)
            elif message.kind == Kind.SAVED and peer == self._peer:
                self._release(message.scan, message.get("checksum", str))
        except wire.NewerVersion as error:
            self._send(peer, wire.refusal(str(error), retry=False))
        except Malformed as error:
            self._events.warning(
                f"Ignored a message on the port for compressed scans: {error}.", "stray"
            )
        self.offer(now)

    def _release(self, scan: bytes, checksum: str) -> None:
        compressed = self._state.read("outbox", scan) if scan in self._waiting else None
        # The checksum tells this message from an earlier one of the same scan.
        if compressed and checksum == wire.checksum(compressed):
            del self._waiting[scan]
            self._state.write("outbox", scan, None)

    def _greet(self, peer: bytes, hello: wire.Control, now: float) -> None:
        instance = hello.get("instance", str)
        if differences := signature_of(hello).differences(self._signature):
            reason = f"{'; '.join(differences)}. Give both daemons the same model file"
            self._events.warning(f"Refused a reconstruction daemon: {reason}.", "daemon")
            self._send(peer, wire.refusal(reason, retry=False))
        elif instance != self._instance and self.attached(now):
            self._send(peer, wire.refusal("another reconstruction daemon is attached", retry=True))
        else:
            if peer != self._peer:
                self._events.info("A reconstruction daemon is attached.")
                for waiting in self._waiting.values():
                    waiting.offered = -math.inf
            self._peer, self._instance, self._heard = peer, instance, now
            self._previews = hello.get("previews", bool, False)
            self._send(peer, wire.encode(Kind.ACK, {}))
