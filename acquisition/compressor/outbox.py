"""Hand finished scans to the one reconstruction daemon, until it says that they are on disk."""

import math
from collections.abc import Callable
from itertools import islice

from acquisition.compressor.checkpoint import Ledger
from acquisition.protocol import wire
from acquisition.protocol.events import Events
from acquisition.protocol.tallies import signature_of
from acquisition.protocol.wire import Kind, Malformed
from reconstruction.core.signature import Signature

IN_FLIGHT = 4
_RESEND_SECONDS = 3.0
_GONE_SECONDS = 1.5

# Sends a message to a peer of a ROUTER socket.
Send = Callable[[bytes, bytes], object]


class Outbox:
    def __init__(self, ledger: Ledger, signature: Signature, events: Events, send: Send) -> None:
        self._ledger, self._signature, self._events, self._send = ledger, signature, events, send
        # When each waiting scan was last offered, oldest scan first.
        self._offered = dict.fromkeys(ledger.checkpoint.scans("outbox"), -math.inf)
        self._peer, self._instance, self._heard = b"", "", -math.inf
        self._previews = False

    def __len__(self) -> int:
        return len(self._offered)

    def attached(self, now: float) -> bool:
        return now - self._heard < _GONE_SECONDS

    def wants_previews(self, now: float) -> bool:
        return self._previews and self.attached(now)

    def put(self, scan: bytes, tally: bytes, now: float) -> None:
        """A later tally of a scan replaces an earlier one."""
        self._ledger.write("outbox", scan, tally)
        self._offered[scan] = -math.inf
        self.offer(now)

    def preview(self, message: bytes) -> None:
        self._send(self._peer, message)

    def offer(self, now: float) -> None:
        if self.attached(now):
            for scan, last in list(islice(self._offered.items(), IN_FLIGHT)):
                if now - last > _RESEND_SECONDS:
                    self._offered[scan] = now
                    self._send(self._peer, self._ledger.read("outbox", scan) or b"")

    def receive(self, peer: bytes, data: bytes, now: float) -> None:
        try:
            message = wire.decode_control(data)
            if message.kind == Kind.HELLO:
                self._greet(peer, message, now)
            elif (
                message.kind == Kind.SAVED and peer == self._peer and message.scan in self._offered
            ):
                # The checksum tells this tally from an earlier one of the same scan.
                tally = self._ledger.read("outbox", message.scan) or b""
                if message.get("checksum", str) == wire.checksum(tally):
                    del self._offered[message.scan]
                    self._ledger.write("outbox", message.scan, None)
        except wire.NewerVersion as error:
            self._send(peer, wire.refusal(str(error), retry=False))
        except Malformed as error:
            self._events.warning(f"Ignored a message on the port for tallies: {error}.", "stray")
        self.offer(now)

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
                self._offered = dict.fromkeys(self._offered, -math.inf)
            self._peer, self._instance, self._heard = peer, instance, now
            self._previews = hello.get("previews", bool, False)
            self._send(peer, wire.encode(Kind.ACK, {}))
