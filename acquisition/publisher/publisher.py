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
from acquisition.publisher.excitation import HeldExcitation
from acquisition.publisher.outgoing import ON_DISK, Ending, Outgoing
from acquisition.publisher.recorder import Recorder, last_model
from acquisition.publisher.sender import SenderThread
from acquisition.publisher.window import Window
from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.core.signature import Signature
from reconstruction.store.frames import form_of
from reconstruction.store.recording_file import Heading

# How long a silent compressor is waited for, where there is a way to go on without it.
_BRIEF_SECONDS = 3.0
_log = logging.getLogger("fluostream")


class Publisher:
    """An instrument's link to a compressor, which may start late or restart at any time.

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
        self.sources, self.timeout = sources, timeout
        self._signature = replace(
            signature or Signature(sources, detectors), sources=sources, detectors=detectors
        )
        self._window = Window(window_bytes, "" if record is None else last_model(Path(record)))
        self._scan: Outgoing | None = None
        self._excitation: HeldExcitation | None = None
        self._recorder: Recorder | None = None
        remote = Remote(host, port, _path(server_key), _path(key))
        with ExitStack() as parts:
            if record is not None:
                self._recorder = parts.enter_context(closing(Recorder(Path(record))))
                for scan in leftovers.leftovers(self._recorder, self._signature):
                    self._window.begin(scan)
            self._sender = parts.enter_context(
                closing(SenderThread(self._window, remote, frame_bytes))
            )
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

    @property
    def scan_id(self) -> str | None:
        """That of the open scan."""
        return self._scan.heading.scan if self._scan else None

    def start_scan(
        self,
        label: str = "",
        *,
        metadata: dict[str, Any] | None = None,
        scan_id: str | None = None,
        started: float | None = None,
    ) -> str:
        """End any open scan and begin one. Returns its id; an earlier id resumes that scan.

        `started` is in seconds since 1970, for frames that were taken earlier.
        """
        heading = packing.new_heading(self._signature, label, metadata, scan_id, started)
        if self.scan_id == heading.scan:
            return heading.scan
        self.end_scan()
        with self._sender.lock:
            self._sender.check()
            self._excitation = HeldExcitation(heading, self._recorder)
            self._scan = self._outgoing(self._excitation.file.heading, resumed=bool(scan_id))
            self._window.begin(self._scan)
            self._sender.exchange()
        return heading.scan

    def send(
        self,
        source: int,
        readings: ArrayLike,
        excitation: ArrayLike | None = None,
        *,
        exposure_ms: float | None = None,
        excitation_exposure_ms: float | None = None,
    ) -> None:
        """Send one source's readings, counted from 0 and in any order. They are copied.

        A camera's frame may be 2D, rows × columns. float32 and uint16 travel as they are, all else
        as float64. NaN or a mask makes a reading missing.
        """
        (scan, held), window, sender = self._open_scan(), self._window, self._sender
        source = scan.require_new(source)
        if excitation is None and held.sources:
            earlier = held.get(source)
            excitation = earlier.values
            excitation_exposure_ms = earlier.exposures[0] or excitation_exposure_ms
        if excitation is None and excitation_exposure_ms is not None:
            raise FluostreamError("excitation_exposure_ms needs excitation readings.")
        channels, picture = packing.as_channels(readings, excitation, self._signature.detectors)
        exposures = packing.as_exposure(exposure_ms), packing.as_exposure(excitation_exposure_ms)
        form = form_of(len(channels), exposures[0] > 0, exposures[1] > 0)
        message = packing.frame_message(scan.key, source, self.sources, channels, exposures)
        size = len(message)
        with sender.lock:
            sender.check()
            if form != scan.form or picture != scan.frame_shape:
                scan.check_form(form)
                scan.take_shape(picture, window.camera)
                scan.form = form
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
                sender.exchange()
            else:
                sender.carry(size)

    def send_excitation(
        self, source: int, frame: ArrayLike, *, exposure_ms: float | None = None
    ) -> None:
        """Give a source's excitation readings ahead of `send`. Until then they wait on disk."""
        scan, held = self._open_scan()
        source = scan.require_new(source)
        channels, picture = packing.as_channels(frame, None, self._signature.detectors)
        exposures = packing.as_exposure(exposure_ms), 0.0
        with self._sender.lock:
            self._sender.check()
            if scan.form:
                scan.check_form(scan.form._replace(channels=2))
            scan.take_shape(picture, self._window.camera)
        held.file.heading = scan.heading
        held.put(source, packing.frame_message(scan.key, source, self.sources, channels, exposures))

    def end_scan(self, *, aborted: bool = False) -> None:
        """No more frames follow. Sources not sent are recorded as missing. Does not wait."""
        self._end(Ending.ABORTED if aborted else Ending.INCOMPLETE)

    def abort(self, reason: str) -> None:
        """From a thread that must not raise: abort the scan, and have `flush` raise the reason."""
        _log.error("%s", reason)
        self._window.troubles.append(reason)
        self.end_scan(aborted=True)

    def missing_sources(self) -> list[int]:
        """Ask the compressor which sources the open scan still needs, as after resuming it.

        If it does not answer, a recording does.
        """
        scan, _ = self._open_scan()
        timeout = min(self.timeout, _BRIEF_SECONDS) if scan.recording else self.timeout
        with self._sender.lock:
            try:
                self._sender.wait(
                    lambda: scan.durable is not None, "The scan is not accepted yet", timeout
                )
            except FluostreamError:
                self._sender.check()
                if not scan.recording:
                    raise
            present = scan.measured()
            if scan.durable is not None:
                present |= scan.durable
        return np.flatnonzero(~present).tolist()

    def missing_excitation(self) -> list[int]:
        """Those of the `missing_sources` for which `send_excitation` has no frame yet."""
        _, held = self._open_scan()
        return [source for source in self.missing_sources() if source not in held.sources]

    def unfinished_scans(self) -> list[str]:
        """The ids of the recorded scans that were interrupted and can be resumed, oldest first."""
        if self._recorder is None:
            return []
        with self._sender.lock:
            return [scan for scan in leftovers.unfinished(self._recorder) if scan != self.scan_id]

    def source_positions(self) -> Floats | None:
        """Ask the compressor where a view's sources lie. None if it is away or does not know."""
        (scan, _), window = self._open_scan(), self._window
        with self._sender.lock, suppress(FluostreamError):
            scan.start["beams"] = True
            timeout = min(self.timeout, 3 * _BRIEF_SECONDS)
            self._sender.wait(lambda: "beams" not in scan.start, "No answer has come", timeout)
        return window.beams

    def flush(self) -> None:
        """Wait until the compressor has every frame, and the end of every ended scan, on disk."""
        try:
            self._wait_until_settled(self.timeout)
        except FluostreamError as error:
            self._window.troubles.append(str(error))
        self._window.raise_troubles()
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

    def _open_scan(self) -> tuple[Outgoing, HeldExcitation]:
        if self._scan is None or self._excitation is None:
            raise FluostreamError("No scan is open. Call start_scan first.")
        return self._scan, self._excitation

    def _wait_for_room(self, size: int) -> None:
        window = self._window
        self._sender.wait(
            lambda: window.held + size <= window.capacity,
            f"The window of {window.capacity:,} bytes is full",
            self.timeout,
        )

    def _wait_until_settled(self, timeout: float) -> None:
        with self._sender.lock:
            self._sender.wait(lambda: self._window.settled, "The scan is not safe yet", timeout)

    def _end(self, ending: Ending) -> None:
        with self._sender.lock:
            scan, self._scan = self._scan, None
            if scan is None or self._sender.closed:
                return
            if self._excitation:
                self._excitation.end(scan, resumable=ending == Ending.INTERRUPTED)
            self._window.end(scan, ending)
            self._sender.exchange()
            if scan.recording:
                scan.recording.remember(ending=ending)
                scan.recording.close()

    def _at_exit(self) -> None:
        # A forked child has a copy of this object, but neither its thread nor its socket.
        if os.getpid() == self._process:
            self._leave()

    def _leave(self) -> None:
        """After an exception, or as Python exits. A further Ctrl-C only cuts the waiting short."""
        scan, held = self._scan, self._excitation
        begun = scan and held and (scan.given or held.sources)
        try:
            self._end(Ending.INTERRUPTED)
            with suppress(FluostreamError):
                self._wait_until_settled(min(self.timeout, _BRIEF_SECONDS))
        finally:
            if account := self._close(rescue=True):
                _log.warning("%s", account)
            if scan and begun and not (scan.closed or scan.whole):
                _log.warning(
                    "Scan %s was interrupted. To go on with it, call start_scan(scan_id=%r).",
                    scan.name,
                    scan.heading.scan,
                )

    def _close(self, *, rescue: bool) -> str:
        """Returns an account of what was not delivered."""
        atexit.unregister(self._at_exit)
        if self._sender.closed:
            return ""
        if self._scan and self._excitation:
            self._excitation.end(self._scan, resumable=True)
            if self._scan.recording:
                self._scan.recording.close()
        self._parts.close()
        if rescue or self._recorder:
            leftovers.rescue(self._window.scans)
        return leftovers.account(self._window.scans)


def _path(name: str | PathLike[str] | None) -> Path | None:
    return Path(name) if name else None
