"""From tallies to announced and stored images, without sockets.

Four lanes of one thread each keep slow work out of the way of the final image: that image, the
writing of files, previews, and non-negative images. The last two run at the lowest priority.
"""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from acquisition.protocol import wire
from acquisition.protocol.announcement import Announcer, summary
from acquisition.protocol.events import Events, scan_name
from acquisition.protocol.tallies import decode_tally
from acquisition.protocol.wire import Control, Kind
from acquisition.reconstructor.archive import Archive
from reconstruction.core.arrays import Bools
from reconstruction.core.errors import FluostreamError
from reconstruction.core.threads import go_to_background
from reconstruction.model.model import Model
from reconstruction.model.result import Result, ScanInfo
from reconstruction.model.tally import Tally
from reconstruction.online import solver
from reconstruction.online.method import Method
from reconstruction.online.solver import Draft, Solver

_CONSTRAINED_BACKLOG = 8


class Reconstructor:
    """`announce` takes IMAGE messages and `confirm` SAVED messages, from any thread."""

    def __init__(
        self,
        model: Model,
        method: Method,
        archive: Archive,
        announce: Callable[[bytes], object],
        confirm: Callable[[bytes], object],
    ) -> None:
        self.events, self.saved = Events(), 0
        self.recent: deque[dict[str, Any]] = deque(maxlen=12)
        self._model, self._method, self._archive = model, method, archive
        self._announce, self._confirm = announce, confirm
        self._announcer = Announcer(model.scene.mesh)
        self._solver, self._previewer = Solver(model, method), Solver(model, method)
        self._images, self._files = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        self._previews = ThreadPoolExecutor(1, initializer=go_to_background)
        self._constraints = ThreadPoolExecutor(1, initializer=go_to_background)
        self._in_hand: set[str] = set()
        self._constraining: list[Future[None]] = []
        self._preview: Future[None] | None = None
        self._preview_seconds, self._finals = 0.0, 0
        self.crash: BaseException | None = None
        self._lit = self._prepared = model.compression.live_detectors
        self._images.submit(self._prepare, self._prepared).result()

    @property
    def busy(self) -> bool:
        return bool(self._in_hand)

    def receive(self, data: bytes, message: Control) -> None:
        """A TALLY or a PREVIEW, both as sent and decoded."""
        received, checksum = time.time(), wire.checksum(data)
        scan, tally = decode_tally(message, self._model.compression)
        if message.kind == Kind.PREVIEW:
            self._anticipate(tally.lit)
            idle = not self.busy and (self._preview is None or self._preview.done())
            left = message.fields.get("seconds_left")
            # One that would still be running when the scan ends could only delay the image.
            if idle and isinstance(left, float) and left > 1.5 * self._preview_seconds + 0.02:
                self._preview = self._run(
                    self._previews, self._show_preview, scan, tally, self._finals
                )
        elif checksum not in self._in_hand:
            self._finals += 1
            self._preview_seconds *= 0.8  # or one slow preview would end them for good
            self._in_hand.add(checksum)
            times = [message.get(name, float, received) for name in ("finished", "sent")]
            self._run(self._images, self._show_image, scan, tally, checksum, [*times, received])

    def close(self) -> None:
        """Finish the scans in hand."""
        for lane in (self._previews, self._images, self._files, self._constraints):
            lane.shutdown()

    def _run(self, lane: ThreadPoolExecutor, work: Callable[..., None], *args: Any) -> Future[None]:
        def watch(done: Future[None]) -> None:
            self.crash = self.crash or done.exception()

        future = lane.submit(work, *args)
        future.add_done_callback(watch)
        return future

    def _anticipate(self, lit: Bools) -> None:
        """Detectors that stay dark from one preview to the next are likely dead for the scan."""
        if lit.any() and np.array_equal(lit, self._lit) and not np.array_equal(lit, self._prepared):
            self._prepared = lit
            self._run(self._images, self._prepare, lit)
        self._lit = lit

    def _prepare(self, lit: Bools) -> None:
        """Solve a blank whole scan of these detectors, so that a real one finds all prepared."""
        tally = self._model.compression.empty_tally()
        tally.seen[:], tally.energy[:], tally.lit[:] = True, 1, lit
        self._solver.draft(tally, ScanInfo())

    def _show_preview(self, scan: ScanInfo, tally: Tally, finals: int) -> None:
        start = time.monotonic()
        try:
            draft = self._previewer.draft(tally, scan)
        except FluostreamError:
            return
        message = self._announcer.message(draft.result)
        self._preview_seconds = time.monotonic() - start
        if finals == self._finals:
            self._announce(message)

    def _show_image(self, scan: ScanInfo, tally: Tally, checksum: str, times: list[float]) -> None:
        draft, latency = None, {}
        times.append(time.time())
        try:
            draft = self._solver.draft(tally, scan)
        except FluostreamError as error:
            result = solver.without_image(self._model, tally, scan, str(error))
        else:
            result = draft.result
            times.append(time.time())
            steps = np.maximum(np.diff(times), 0).tolist()
            latency = dict(zip(("compress", "transfer", "project", "solve"), steps, strict=True))
            self._announce(self._announcer.message(result, latency=latency, imaged=times[-1]))
        self._run(self._files, self._store, result, draft, checksum, latency)

    def _store(
        self, result: Result, draft: Draft | None, checksum: str, latency: dict[str, float]
    ) -> None:
        name, start = scan_name(result.scan.label, result.scan.id), time.monotonic()
        try:
            path, new = self._archive.keep(result)
        except FluostreamError as error:
            self.events.warning(f"{error} The compressor keeps scan {name} meanwhile.", "disk")
            return
        finally:
            self._in_hand.discard(checksum)
        self._confirm(wire.encode(Kind.SAVED, {"scan": result.scan.id, "checksum": checksum}))
        if new:
            timing = {"latency": latency, "save_seconds": time.monotonic() - start}
            self.recent.append(summary(result) | timing | {"file": path.name, "time": time.time()})
            self.saved += 1
            took = f"image after {1e3 * sum(latency.values()):.1f} ms" if latency else "no image"
            self.events.info(f"Scan {name}: {took}, saved as {path.name}.")
            for warning in result.warnings:
                self.events.warning(f"Scan {name}: {warning}")
        if not self._method.linear and draft is not None:
            self._constraining = [future for future in self._constraining if not future.done()]
            if len(self._constraining) < _CONSTRAINED_BACKLOG:
                work = self._run(self._constraints, self._constrain, draft, latency)
                self._constraining.append(work)
            else:
                self.events.warning(f"No time for scan {name}'s non-negative image; use `solve`.")

    def _constrain(self, draft: Draft, latency: dict[str, float]) -> None:
        linear = draft.result
        name, finals = scan_name(linear.scan.label, linear.scan.id), self._finals
        try:
            result = self._solver.finish(draft)
            if finals == self._finals and len(self._constraining) < 2:
                self._announce(self._announcer.message(result, latency=latency))
            if self._archive.keep(result)[1]:
                self.events.info(f"Scan {name}: the non-negative image is saved too.")
        except FluostreamError as error:
            self.events.warning(f"Scan {name} keeps its linear image: {error}")
