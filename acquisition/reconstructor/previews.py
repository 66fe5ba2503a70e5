"""Use what has been compressed of a running scan: to prepare its final image, and to show it."""

import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from acquisition.protocol.announcement import Announcer
from acquisition.reconstructor.worker_thread import WorkerThread
from reconstruction.core.errors import FluostreamError
from reconstruction.core.threads import go_to_background
from reconstruction.model.compressed_scan import CompressedScan
from reconstruction.model.result import ScanInfo
from reconstruction.online.solver import Solver


class GapPreparation:
    """The work on a running scan's missing pairs that its final image's solver can do ahead."""

    def __init__(self, solver: Solver, worker: WorkerThread) -> None:
        self._solver, self._worker = solver, worker
        self._latest: list[CompressedScan] = []
        self._lit = solver.model.compression.live_detectors

    def offer(self, compressed: CompressedScan) -> None:
        # Only detectors that stay dark from one preview to the next are likely dead for the scan.
        settled, self._lit = np.array_equal(compressed.lit, self._lit), compressed.lit
        if not settled:
            return
        self._latest[:] = [compressed]
        if self._worker.waiting < 2:
            self._worker.run(self._prepare)

    def give_way(self) -> None:
        """A final image is due, so nothing more is begun."""
        self._latest.clear()

    def _prepare(self) -> None:
        try:
            compressed = self._latest.pop()
        except IndexError:
            return
        with suppress(FluostreamError):
            self._solver.anticipate(compressed)


class Previews:
    """Images of a running scan, at the lowest priority and with a solver of their own."""

    def __init__(
        self, solver: Solver, announcer: Announcer, announce: Callable[[bytes], object]
    ) -> None:
        self.worker, self._solver = WorkerThread(go_to_background), solver
        self._announcer, self._announce = announcer, announce
        self._seconds, self._finals = 0.0, 0

    def offer(self, scan: ScanInfo, compressed: CompressedScan, seconds_left: float) -> None:
        # One that would still be running when the scan ends could only delay the image.
        if not self.worker.waiting and seconds_left > 1.5 * self._seconds + 0.02:
            self.worker.run(self._make, scan, compressed, self._finals)

    def give_way(self) -> None:
        """A final image is due, which no preview in the making may cover."""
        self._finals += 1
        self._seconds *= 0.8  # or one slow preview would end them for good

    def _make(self, scan: ScanInfo, compressed: CompressedScan, finals: int) -> None:
        start = time.monotonic()
        try:
            result = self._solver.draft(compressed, scan).result
        except FluostreamError:
            return
        self._seconds = time.monotonic() - start
        message = self._announcer.message(result, seconds=self._seconds)
        if finals == self._finals:
            self._announce(message)
