"""Attach an instrument: send frames, and know when the compressor has them on disk."""

import logging
import operator
import threading
import time
import uuid
from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import zmq
from numpy.typing import ArrayLike

from acquisition.protocol import defaults, wire
from acquisition.protocol.network import Network, Port, Remote, offer, pending
from acquisition.protocol.tallies import scan_of, signature_fields
from acquisition.publisher.window import Outgoing, Window
from reconstruction.core.errors import FluostreamError
from reconstruction.core.signature import Signature

_ENCODING_OF = {dtype: code for code, dtype in wire.ENCODINGS.items()}
_log = logging.getLogger("fluostream")


class Publisher:
    """Streams scans to a compressor, which may start late or restart at any time.

    Frames stay in a window of `window_bytes` until they are durable there, and a thread of this
    object resends what is lost. A call that must wait raises `FluostreamError` after `timeout`
    seconds without progress; the window is kept, so the call can be repeated. With a model's
    `signature`, a compressor with another model refuses this scanner.
    """

    def __init__(
        self,
        sources: int,
        detectors: int,
        *,
        host: str = defaults.LOOPBACK,
        port: int = defaults.PORT,
        window_bytes: int = defaults.WINDOW_BYTES,
        timeout: float = defaults.TIMEOUT_SECONDS,
        signature: Signature | None = None,
        key: str | PathLike[str] | None = None,
        server_key: str | PathLike[str] | None = None,
    ) -> None:
        self._sources, self._detectors = operator.index(sources), operator.index(detectors)
        if min(sources, detectors) < 1:
            raise FluostreamError("A scanner needs at least one source and one detector.")
        if window_bytes < wire.frame_size(detectors):
            raise FluostreamError(f"The window needs {wire.frame_size(detectors)} bytes or more.")
        if key and not server_key:
            raise FluostreamError("A key alone encrypts nothing. Give the server's key too.")
        self._identity = signature_fields(signature) if signature else {}
        self._identity |= {"sources": self._sources, "detectors": self._detectors}
        self._window, self.timeout, self._place = Window(window_bytes), timeout, f"{host}:{port}"
        self._scan: Outgoing | None = None
        self._id, self._channels, self._count = b"", 0, 0
        self._network = Network()
        remote = Remote(host, port, *(Path(path) if path else None for path in (server_key, key)))
        try:
            self._socket = self._network.connect(
                zmq.DEALER,
                remote,
                Port.FRAMES,
                immediate=1,
                linger=0,
                sndhwm=32,
                maxmsgsize=1 << 22,
            )
        except FluostreamError:
            self._network.close()
            raise
        self._send = partial(offer, self._socket)
        # The lock also guards the socket, which both threads use.
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)
        self._closed = False
        self._thread = threading.Thread(target=self._serve, args=(self._socket.FD,), daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        """Wait until all is durable. After an exception, abort the scan and wait only briefly."""
        try:
            self.end_scan(aborted=failure is not None)
            self.timeout = self.timeout if failure is None else min(self.timeout, 1.0)
            self.flush()
        except FluostreamError:
            if failure is None:
                raise
        finally:
            self.close()

    def start_scan(
        self, label: str = "", *, metadata: dict[str, Any] | None = None, scan_id: str | None = None
    ) -> str:
        """End any open scan and begin one. Returns its id; an earlier id resumes that scan."""
        start = {"scan": scan_id or uuid.uuid4().hex, "label": label, "started": time.time()}
        start |= {"metadata": metadata or {}, **self._identity}
        try:
            message = wire.encode(wire.Kind.START, start)
            start["scan"] = scan_of(wire.decode_control(message), 0.0).id
        except (wire.Malformed, TypeError, ValueError) as error:
            raise FluostreamError(f"Cannot start this scan: {error}.") from None
        if len(message) > wire.MAX_CONTROL_BYTES - 100:
            raise FluostreamError(f"The metadata must fit in {wire.MAX_CONTROL_BYTES} bytes.")
        self.end_scan()
        with self._lock:
            self._check()
            self._scan, self._channels = self._window.begin(start), 0
            self._id = bytes.fromhex(str(start["scan"]))
            self._exchange()
        return self._id.hex()

    def send(self, source: int, readings: ArrayLike, excitation: ArrayLike | None = None) -> None:
        """Send one source's readings, counted from 0 and in any order. They are copied.

        float32 and uint16 travel as they are, all else as float64. NaN is a missing reading.
        """
        scan, window = self._open_scan(), self._window
        if not 0 <= source < self._sources or scan.issued[source]:
            raise FluostreamError(
                f"Source {source} was sent already, or is not in 0 to {self._sources - 1}."
            )
        message = self._encode(source, readings, excitation)
        with self._lock:
            self._check()
            if window.held + len(message) > window.capacity:
                self._wait(
                    lambda: window.held + len(message) <= window.capacity,
                    f"The window of {window.capacity:,} bytes is full",
                )
            window.add(scan, source, message)
            self._count += 1
            if not self._count % 32:
                self._exchange()
            elif len(scan.unsent) == 1 and not scan.closed and scan is window.scans[0]:
                window.transmit(time.monotonic(), self._send)

    def end_scan(self, *, aborted: bool = False) -> None:
        """No more frames follow. Sources not sent are recorded as missing. Does not wait."""
        with self._lock:
            if self._scan is not None and not self._closed:
                self._window.end(self._scan, "aborted" if aborted else "incomplete")
                self._exchange()
            self._scan = None

    def missing_sources(self) -> list[int]:
        """Ask the compressor which sources the open scan still needs, as after resuming it."""
        scan = self._open_scan()
        with self._lock:
            self._wait(lambda: scan.durable is not None, "The scan is not accepted yet")
            assert scan.durable is not None
            return np.flatnonzero(~scan.durable & ~np.frombuffer(scan.issued, bool)).tolist()

    def flush(self) -> None:
        """Wait until the compressor has every frame, and the end of every ended scan, on disk."""
        window = self._window
        with self._lock:
            self._wait(
                lambda: not window.held and not any(scan.ending for scan in window.scans),
                "The scan is not safe yet",
            )

    def close(self) -> None:
        """Disconnect. Whatever `flush` has not waited for is dropped."""
        with self._lock:
            self._closed = True
        self._thread.join()
        self._network.close()

    def _open_scan(self) -> Outgoing:
        if self._scan is None:
            raise FluostreamError("No scan is open. Call start_scan first.")
        return self._scan

    def _encode(self, source: int, readings: ArrayLike, excitation: ArrayLike | None) -> bytes:
        channels = [np.asarray(readings)]
        if excitation is not None:
            channels.append(np.asarray(excitation))
        for values in channels:
            if values.shape != (self._detectors,) or values.dtype.kind not in "fiu":
                raise FluostreamError(
                    f"A frame is {self._detectors} real numbers, not {values.dtype} of shape "
                    f"{values.shape}."
                )
        if self._channels not in (0, len(channels)):
            raise FluostreamError(
                "Give excitation readings with every frame of a scan or with none."
            )
        self._channels = len(channels)
        same = channels[0].dtype == channels[-1].dtype
        code = _ENCODING_OF.get(channels[0].dtype, 1) if same else 1
        packed = [np.ascontiguousarray(values, wire.ENCODINGS[code]) for values in channels]
        return wire.encode_frame(self._id, source, self._sources, code, *packed)

    def _check(self) -> None:
        if self._window.failure or self._closed:
            raise FluostreamError(self._window.failure or "This publisher is closed.")

    def _wait(self, done: Callable[[], bool], situation: str) -> None:
        window, since, told = self._window, time.monotonic(), False
        progress = window.progress
        while True:
            self._check()
            if done():
                return
            self._changed.wait(0.1)
            now = time.monotonic()
            if window.progress != progress:
                progress, since = window.progress, now
            if now - since > self.timeout and not done():
                silent = (
                    f"no compressor answers at {self._place}. "
                    "Start it, or check the address and keys"
                )
                raise FluostreamError(
                    f"{situation} after {self.timeout:g} s: {window.obstacle or silent}."
                )
            if now - since > 2 and not told:
                told = True
                _log.warning("Waiting for the compressor at %s. %s", self._place, window.obstacle)

    def _exchange(self) -> None:
        for _, message in pending(self._socket):
            self._window.receive(message)
            self._changed.notify_all()
        self._window.transmit(time.monotonic(), self._send)

    def _serve(self, descriptor: int) -> None:
        poller = zmq.Poller()
        poller.register(descriptor, zmq.POLLIN)
        while True:
            poller.poll(10)
            with self._lock:
                if self._closed:
                    return
                self._exchange()
