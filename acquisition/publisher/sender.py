"""Carry a window's messages over the link, and wait for their answers."""

import logging
import threading
import time
from collections.abc import Callable

import zmq

from acquisition.protocol import wire
from acquisition.protocol.link import Link
from acquisition.protocol.network import Network, Port, Remote, keep_freed_memory
from acquisition.publisher.window import Window
from reconstruction.core.errors import FluostreamError

_QUEUE_BYTES = 8 << 20
# Frames that follow each other faster than this wait for company, since messages are dear.
_BURST_SECONDS = 0.001
_log = logging.getLogger("fluostream.sender")


class SenderThread:
    """The thread that sends a window's messages and takes the answers.

    Hold `lock` to use the window or any method but `close`. It guards the socket too.
    """

    def __init__(self, window: Window, remote: Remote, frame_bytes: int) -> None:
        keep_freed_memory()
        self._window = window
        self._network = Network(remote)
        queue = max(_QUEUE_BYTES // max(frame_bytes, wire.MAX_BUNDLE_BYTES), 4)
        try:
            self._link = Link(self._network, remote, Port.FRAMES, sndhwm=queue, maxmsgsize=1 << 22)
        except FluostreamError:
            self._network.close()
            raise
        self.lock = threading.Lock()
        self.closed = False
        self._changed = threading.Condition(self.lock)
        self._exchanged = 0.0
        self._gathered = 0
        descriptor = self._link.socket.FD
        self._thread = threading.Thread(target=self._serve, args=(descriptor,), daemon=True)
        self._thread.start()

    def check(self) -> None:
        if self._window.failure or self.closed:
            raise FluostreamError(self._window.failure or "This publisher is closed.")

    def exchange(self) -> None:
        """Take the answers, and send what is due."""
        for message in self._link.receive():
            self._window.receive(message)
            self._changed.notify_all()
        self._window.transmit(time.monotonic(), self._link.send)
        self._exchanged, self._gathered = time.monotonic(), 0

    def carry(self, size: int) -> None:
        """A frame of that size was added. In a burst, the thread sends what this leaves."""
        self._gathered += size
        full = self._gathered + size > wire.MAX_BUNDLE_BYTES
        if full or time.monotonic() - self._exchanged > _BURST_SECONDS:
            self.exchange()

    def wait(self, done: Callable[[], bool], situation: str, timeout: float) -> None:
        """Raises after `timeout` seconds without progress."""
        window = self._window
        progress, since = window.progress, time.monotonic()
        told = False
        self.check()
        self.exchange()
        while True:
            self.check()
            if done():
                return
            self._changed.wait(0.1)
            now = time.monotonic()
            if window.progress != progress:
                progress, since = window.progress, now
            cause = window.obstacle or self._link.diagnosis
            if now - since > timeout and not done():
                raise FluostreamError(f"{situation} after {timeout:g} s: {cause}.")
            if now - since > 2 and not told:
                told = True
                _log.warning("Waiting for the compressor: %s.", cause)

    def close(self) -> None:
        with self.lock:
            self.closed = True
        self._thread.join()
        self._network.close()

    def _serve(self, descriptor: int) -> None:
        poller = zmq.Poller()
        poller.register(descriptor, zmq.POLLIN)
        while True:
            poller.poll(10)
            with self.lock:
                if self.closed:
                    return
                self.exchange()
