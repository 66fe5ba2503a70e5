"""The three sockets on which scanners send, and what ZeroMQ would keep quiet about them."""

import math
import time

import zmq

from acquisition.compressor.compressor import Compressor
from acquisition.protocol import wire
from acquisition.protocol.network import (
    Listening,
    Network,
    Port,
    Socket,
    bind,
    keep_freed_memory,
    pending_views,
    socket_events,
)

# ZeroMQ drops a larger message without a word. So its limit lies far above the protocol's, and
# a message between the two gets an answer.
MAX_MESSAGE_BYTES = 16 << 20
_QUEUE_BYTES = 16 << 20
_TURN_SECONDS = 0.02
_QUIET_MILLISECONDS = 250
_LAST_FRAMES_SECONDS = 1.5
_MOST_DRAIN_SECONDS = 30.0
# Whichever end first sees that the keys differ hangs up, and the other learns no reason.
_FAILURES = (zmq.Event.HANDSHAKE_FAILED_PROTOCOL, zmq.Event.HANDSHAKE_FAILED_NO_DETAIL)
_EVENTS = (zmq.Event.HANDSHAKE_SUCCEEDED, zmq.Event.DISCONNECTED, *_FAILURES)


class ScannerSockets:
    """The `sockets` for frames. The first, `answered`, is that of scanners that listen."""

    def __init__(self, network: Network, where: Listening, detectors: int) -> None:
        keep_freed_memory()
        usual = max(wire.frame_size(detectors), wire.MAX_BUNDLE_BYTES)
        self._limit = max(usual, MAX_MESSAGE_BYTES)
        limits = {"maxmsgsize": self._limit, "rcvhwm": max(_QUEUE_BYTES // usual, 4)}
        self.answered = network.socket(zmq.ROUTER, where, **limits)
        ports = {
            self.answered: Port.FRAMES,
            network.socket(zmq.PULL, where, **limits): Port.PUSHED,
            network.socket(zmq.SUB, where, subscribe=b"", **limits): Port.PUBLISHED,
        }
        self.sockets = list(ports)
        self._watchers = {socket: network.watch(socket, *_EVENTS) for socket in ports}
        for socket, port in ports.items():
            bind(socket, where, port)
        self._heard = dict.fromkeys(self.sockets, -math.inf)
        self._joined = dict.fromkeys(self.sockets, -math.inf)

    def take(self, socket: Socket, compressor: Compressor) -> None:
        """Hand over waiting messages, but not for so long that previews and the status lag."""
        start = time.monotonic()
        for peer, message in pending_views(socket, 64):
            compressor.receive(peer, message, time.monotonic())
            self._heard[socket] = now = time.monotonic()
            if now - start > _TURN_SECONDS:
                break

    def log_connections(self, compressor: Compressor, now: float) -> None:
        """Call it at least once a second."""
        for socket, watcher in self._watchers.items():
            for event in socket_events(watcher):
                if event == zmq.Event.HANDSHAKE_SUCCEEDED:
                    self._joined[socket] = now
                elif event in _FAILURES:
                    compressor.events.warning(
                        "A client failed the handshake. Give keys to both ends or to neither, and "
                        "give the client this daemon's public key.",
                        "handshake",
                    )
                elif self._heard[socket] < self._joined[socket] - 1 and not socket.poll(0):
                    self._joined[socket] = -math.inf
                    compressor.events.warning(
                        "A scanner's connection ended before any message arrived. If it did send "
                        f"one, that had more than the {self._limit:,} bytes allowed.",
                        "dropped",
                    )

    def drain(self, compressor: Compressor) -> None:
        """Before stopping, take all that scanners have sent who will never send it again.

        ZeroMQ's queue holds only the first of it. The rest is in the buffers of two kernels and of
        the sender, and arrives as room is made.
        """
        poller = zmq.Poller()
        for socket in self.sockets[1:]:
            poller.register(socket, zmq.POLLIN)
        start = time.monotonic()
        while ready := poller.poll(_QUIET_MILLISECONDS):
            for socket, _ in ready:
                self.take(socket, compressor)
            waited = time.monotonic() - start
            caught_up = waited > _LAST_FRAMES_SECONDS and not poller.poll(10)
            if caught_up or waited > _MOST_DRAIN_SECONDS:
                break
        if ready and poller.poll(_QUIET_MILLISECONDS):
            compressor.events.warning(
                "A scanner that takes no answers is still sending. What it sends until the "
                "compressor is back may be lost."
            )
