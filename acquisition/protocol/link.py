"""A connection to the compressor that mends itself, and knows why it is down."""

import time
from collections.abc import Iterator

import zmq

from acquisition.protocol.network import Network, Port, Remote, dial, offer, pending, socket_events

PATIENCE_SECONDS = 4.0
_MOST_PATIENCE_SECONDS = 120.0

_CAUSES = {
    zmq.Event.HANDSHAKE_SUCCEEDED: "",
    zmq.Event.HANDSHAKE_FAILED_AUTH: (
        "the compressor at {} does not list this key. Copy the .key file into its --allow folder "
        "and restart it, or check the address and keys"
    ),
    zmq.Event.HANDSHAKE_FAILED_PROTOCOL: (
        "the handshake with {} fails. Give keys to both ends or to neither, and check the address "
        "and keys"
    ),
}
_SILENT = "no compressor answers at {}. Start it, or check the address and keys"


class Link:
    """A DEALER whose messages are answered. One that goes unanswered too long connects anew.

    TCP alone cannot tell: a tunnel, a proxy or a firewall may hold a dead connection open. And
    ZeroMQ never tries again once its key has been turned down.
    """

    def __init__(self, network: Network, remote: Remote, port: Port, **options: int) -> None:
        self.place = f"{remote.host}:{remote.port}"
        self.socket = network.socket(zmq.DEALER, remote, immediate=1, linger=0, **options)
        self._watcher = network.watch(self.socket, *_CAUSES)
        self._endpoint = dial(self.socket, remote, port)
        self._patience = PATIENCE_SECONDS
        self._waiting_since: float | None = None
        self._connected = False
        self._cause = ""

    @property
    def diagnosis(self) -> str:
        """The likely reason that nothing is answered, with its remedy."""
        return (self._cause or _SILENT).format(self.place)

    def send(self, message: bytes) -> bool:
        """Send unless that would wait."""
        if self._waiting_since is None:
            self._waiting_since = time.monotonic()
        taken = offer(self.socket, message)
        self._connected |= taken
        return taken

    def receive(self) -> Iterator[bytes]:
        """The waiting messages. Call it regularly, since it also notices silence."""
        for _, message in pending(self.socket):
            self._waiting_since = None
            self._patience = max(0.99 * self._patience, PATIENCE_SECONDS)
            yield message
        since = self._waiting_since
        if since is not None:
            silence = time.monotonic() - since
            if silence > 0.2:
                self._diagnose()
            if silence > self._patience:
                self._connect_anew()

    def _diagnose(self) -> None:
        for event in socket_events(self._watcher):
            self._cause = _CAUSES.get(event, "")

    def _connect_anew(self) -> None:
        if self._connected:
            # The link may only be slow, and a large frame must get through in the end.
            self._patience = min(2 * self._patience, _MOST_PATIENCE_SECONDS)
        self._waiting_since, self._connected = None, False
        self.socket.disconnect(self._endpoint)
        self.socket.connect(self._endpoint)
