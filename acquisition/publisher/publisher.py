"""Attach an instrument: send frames, and know when the compressor has them on disk."""

import atexit
import logging
import operator
import os
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from acquisition.protocol import defaults, wire
from acquisition.protocol.network import Remote
from acquisition.publisher import leftovers, packing
from acquisition.publisher.courier import Courier
from acquisition.publisher.outgoing import ON_DISK, Ending, Outgoing
from acquisition.publisher.recorder import Recorder, pending
from acquisition.publisher.window import Window
from reconstruction.core.errors import FluostreamError
from reconstruction.core.shapes import Shape, check_frame, shape_text
from reconstruction.core.signature import Signature
from reconstruction.store.recording_file import Heading

# How long a silent compressor is waited for, where there is a way to go on without it.
_BRIEF_SECONDS = 3.0
_log = logging.getLogger("fluostream")


class Publisher:
    """Streams scans to a compressor, which may start late or restart at any time.

    Frames stay in a window of `window_bytes` until they are durable there, and a thread of this
    object resends what is lost. A call that must wait raises `FluostreamError` after `timeout`
    seconds without progress; the window is kept, so the call can be repeated. With a model's
    `signature`, a compressor with another model refuses this scanner.

    With `record`, every frame also goes to a file in that folder. Then `send` never waits, and
    what an earlier publisher left undelivered there is sent first.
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
        record: str | PathLike[str] | None = None,
    ) -> None:
        sources, detectors = operator.index(sources), operator.index(detectors)
        if min(sources, detectors) < 1:
            raise FluostreamError("A scanner needs at least one source and one detector.")
        frame_bytes = wire.frame_size(detectors)
        if window_bytes < frame_bytes:
            raise FluostreamError(f"The window needs {frame_bytes} bytes or more.")
        self.timeout = timeout
        self._signature = replace(
            signature or Signature(sources, detectors), sources=sources, detectors=detectors
        )
        self._window = Window(window_bytes)
        self._scan: Outgoing | None = None
        self._recorder: Recorder | None = None
        remote = Remote(host, port, _path(server_key), _path(key))
        with ExitStack() as parts:
            if record is not None:
                self._recorder = parts.enter_context(closing(Recorder(Path(record))))
                for scan in leftovers.leftovers(self._recorder, self._signature):
                    self._window.begin(scan)
            self._courier = parts.enter_context(closing(Courier(self._window, remote, frame_bytes)))
            self._parts = parts.pop_all()
        if self._window.scans:
            _log.info("Sending %d scans that were left in %s.", len(self._window.scans), record)
        self._process = os.getpid()
        atexit.register(self._at_exit)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        """Wait until all is durable. Whatever cannot be delivered is kept on disk, and named."""
        if failure is not None:
            self._leave()
            return
        try:
            self.end_scan()
            self.flush()
        except FluostreamError as error:
            raise FluostreamError(f"{error} {self._close(rescue=True)}".strip()) from None
        except BaseException:
            self._leave()
            raise
        self.close()

    def start_scan(
        self, label: str = "", *, metadata: dict[str, Any] | None = None, scan_id: str | None = None
    ) -> str:
        """End any open scan and begin one. Returns its id; an earlier id resumes that scan."""
        heading = packing.new_heading(self._signature, label, metadata, scan_id)
        if self._scan and self._scan.heading.scan == heading.scan:
            return heading.scan
        self.end_scan()
        with self._courier.lock:
            self._courier.check()
            self._scan = self._outgoing(heading, resumed=bool(scan_id))
            self._window.begin(self._scan)
            self._courier.exchange()
        return heading.scan

    def send(self, source: int, readings: ArrayLike, excitation: ArrayLike | None = None) -> None:
        """Send one source's readings, counted from 0 and in any order. They are copied.

        A camera's frame may be 2D, rows × columns. float32 and uint16 travel as they are, all else
        as float64. NaN or a mask makes a reading missing.
        """
        scan, window, courier = self._open_scan(), self._window, self._courier
        sources = self._signature.sources
        if not 0 <= source < sources or scan.issued[source]:
            raise FluostreamError(
                f"Source {source} was sent already, or is not in 0 to {sources - 1}."
            )
        source = operator.index(source)
        channels, picture = packing.as_channels(readings, excitation, self._signature.detectors)
        encoding, packed = packing.pack(channels)
        message = wire.encode_frame(scan.key, source, sources, encoding, *packed)
        size = len(message)
        with courier.lock:
            courier.check()
            if len(channels) != scan.channels or picture != scan.frame_shape:
                self._check_form(scan, len(channels), picture)
            if scan.recorded(source):
                message = ON_DISK  # The first measurement stands, as it does at the compressor.
            elif self._recorder and scan.recording and not scan.closed:
                self._recorder.record(scan.recording, source, message)
            if window.held + len(message) > window.capacity:
                if scan.recorded(source):
                    message = ON_DISK
                else:
                    self._wait_for_room(size)
            window.add(scan, source, message)
            if scan.whole:
                courier.exchange()
            else:
                courier.carry(size)

    def end_scan(self, *, aborted: bool = False) -> None:
        """No more frames follow. Sources not sent are recorded as missing. Does not wait."""
        self._end(Ending.ABORTED if aborted else Ending.INCOMPLETE)

    def missing_sources(self) -> list[int]:
        """Ask the compressor which sources the open scan still needs, as after resuming it.

        If it does not answer, a recording does.
        """
        scan = self._open_scan()
        timeout = min(self.timeout, _BRIEF_SECONDS) if scan.recording else self.timeout
        with self._courier.lock:
            try:
                self._courier.wait(
                    lambda: scan.durable is not None, "The scan is not accepted yet", timeout
                )
            except FluostreamError:
                self._courier.check()
                if not scan.recording:
                    raise
            present = scan.measured()
            if scan.durable is not None:
                present |= scan.durable
        return np.flatnonzero(~present).tolist()

    def unfinished_scans(self) -> list[str]:
        """The ids of the recorded scans that were interrupted and can be resumed, oldest first."""
        with self._courier.lock:
            notes = pending(self._recorder.folder) if self._recorder else []
        ended = (Ending.INCOMPLETE, Ending.ABORTED)
        ids = [path.stem.rpartition("_")[2] for path, note in notes if note.ending not in ended]
        return [scan for scan in ids if not (self._scan and self._scan.heading.scan == scan)]

    def flush(self) -> None:
        """Wait until the compressor has every frame, and the end of every ended scan, on disk."""
        self._wait_until_settled(self.timeout)
        if self._recorder:
            self._recorder.check()

    def close(self) -> None:
        """Disconnect. What `flush` has not waited for is logged, and dropped unless recorded."""
        if account := self._close(rescue=False):
            _log.warning("%s", account)

    def _outgoing(self, heading: Heading, *, resumed: bool) -> Outgoing:
        if self._recorder is None:
            return Outgoing(heading)
        recording = self._recorder.find(heading.scan) if resumed else None
        if recording is None:
            return Outgoing(heading, self._recorder.begin(heading))
        leftovers.require_same_scanner(recording, self._signature)
        for earlier in list(self._window.scans):
            if earlier.heading.scan == heading.scan:
                self._window.withdraw(earlier)
        recording.remember(ending="", delivered=False)
        return Outgoing(recording.heading, recording)

    def _open_scan(self) -> Outgoing:
        if self._scan is None:
            raise FluostreamError("No scan is open. Call start_scan first.")
        return self._scan

    def _check_form(self, scan: Outgoing, channels: int, picture: Shape | None) -> None:
        """All frames of a scan have the channels of its first, and lie the same way round."""
        if scan.channels not in (0, channels):
            raise FluostreamError(
                "Give excitation readings with every frame of a scan or with none."
            )
        if picture:
            check_frame(picture, self._signature.detectors, self._window.camera, "Publisher.send")
            if scan.frame_shape and picture != scan.frame_shape:
                raise FluostreamError(
                    f"This frame is {shape_text(picture)}, but the scan's earlier ones are "
                    f"{shape_text(scan.frame_shape)}. Give all the same way round."
                )
            scan.frame_shape = picture
            if scan.recording:
                scan.recording.heading = replace(scan.heading, frame_shape=picture)
        scan.channels = channels

    def _wait_for_room(self, size: int) -> None:
        window = self._window
        self._courier.wait(
            lambda: window.held + size <= window.capacity,
            f"The window of {window.capacity:,} bytes is full",
            self.timeout,
        )

    def _wait_until_settled(self, timeout: float) -> None:
        with self._courier.lock:
            self._courier.wait(lambda: self._window.settled, "The scan is not safe yet", timeout)

    def _end(self, ending: Ending) -> None:
        with self._courier.lock:
            scan, self._scan = self._scan, None
            if scan is None or self._courier.closed:
                return
            self._window.end(scan, ending)
            self._courier.exchange()
            if scan.recording:
                scan.recording.remember(ending=ending)
                scan.recording.close()

    def _at_exit(self) -> None:
        # A forked child has a copy of this object, but neither its thread nor its socket.
        if os.getpid() == self._process:
            self._leave()

    def _leave(self) -> None:
        """After an exception, or as Python exits. A further Ctrl-C only cuts the waiting short."""
        scan = self._scan
        try:
            self._end(Ending.INTERRUPTED)
            with suppress(FluostreamError):
                self._wait_until_settled(min(self.timeout, _BRIEF_SECONDS))
        finally:
            if account := self._close(rescue=True):
                _log.warning("%s", account)
            if scan and scan.given and not (scan.closed or scan.whole):
                _log.warning(
                    "Scan %s was interrupted. To go on with it, call start_scan(scan_id=%r).",
                    scan.name,
                    scan.heading.scan,
                )

    def _close(self, *, rescue: bool) -> str:
        """Returns an account of what was not delivered."""
        atexit.unregister(self._at_exit)
        if self._courier.closed:
            return ""
        if self._scan and self._scan.recording:
            self._scan.recording.close()
        self._parts.close()
        if rescue:
            leftovers.rescue(self._window.scans)
        return leftovers.account(self._window.scans)


def _path(name: str | PathLike[str] | None) -> Path | None:
    return Path(name) if name else None
