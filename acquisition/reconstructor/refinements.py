"""Non-negative and prior images: the newest scan's first, and then those that were skipped."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from acquisition.protocol.events import Events
from acquisition.reconstructor.archive import is_provisional
from acquisition.reconstructor.result_writer import MeasuredResult, ResultWriter
from acquisition.reconstructor.worker_thread import WorkerThread
from reconstruction.core.errors import FluostreamError
from reconstruction.model.result import Result
from reconstruction.online.solver import Draft, Solver
from reconstruction.store.result_file import load_result

# Older drafts leave memory. Their scans are solved again from their files.
_MOST_DRAFTS = 8
_RETRY_SECONDS = 3.0


class Refinements:
    """The thread that turns linear images into the non-negative or prior ones asked for.

    `live` made the drafts, and `spare` is for the files. `made` gets each image at once.
    """

    def __init__(
        self,
        live: Solver,
        spare: Solver,
        writer: ResultWriter,
        events: Events,
        made: Callable[[Result], MeasuredResult],
    ) -> None:
        self.worker, prior = WorkerThread(), live.method.prior
        self.wanted = f"image with the prior {prior}" if prior else "non-negative image"
        if live.method.background:
            self.wanted = "background-corrected image"
        self._live, self._spare, self._writer = live, spare, writer
        self._events, self._made, self._pending = events, made, writer.archive.pending
        self._drafts: deque[Draft] = deque(maxlen=_MOST_DRAFTS)
        self._resume_at, self._stopped = 0.0, False

    @property
    def behind(self) -> int:
        """How many scans lack their image."""
        return max(len(self._pending), len(self._drafts))

    def offer(self, draft: Draft) -> None:
        self._drafts.append(draft)
        self.wake()

    def wake(self) -> None:
        if self._has_work() and self.worker.waiting < 2:
            self.worker.run(self._work)

    def stop(self) -> None:
        self._stopped = True
        self._live.stop()
        self._spare.stop()

    def _has_work(self) -> bool:
        stored = len(self._pending) > 0 and time.monotonic() >= self._resume_at
        return not self._stopped and (stored or bool(self._drafts))

    def _work(self) -> None:
        with suppress(CancelledError):
            while self._has_work():
                if self._drafts:
                    self._refine(self._live, self._drafts.pop())
                elif newest := self._pending.newest():
                    self._catch_up(*newest)

    def _catch_up(self, name: str, serial: int) -> None:
        draft = self._draft_from(self._writer.archive.folder / name)
        if draft is None or self._refine(self._spare, draft):
            self._writer.worker.run(self._pending.remove, name, serial).result()

    def _draft_from(self, path: Path) -> Draft | None:
        """None if the file is gone, damaged, or no longer the one that was left there."""
        signature = self._spare.model.compression.signature
        try:
            stored = load_result(path)
            if is_provisional(stored) and not stored.signature.differences(signature):
                return self._spare.draft(stored.compressed, stored.scan)
        except (FluostreamError, OSError) as error:
            self._events.warning(f"A scan gets no {self.wanted}: {error}", "catching up")
        return None

    def _refine(self, solver: Solver, draft: Draft) -> bool:
        """Returns whether the outcome is on disk."""
        try:
            scan = self._made(solver.finish(draft))
        except (FluostreamError, np.linalg.LinAlgError) as error:
            if self._stopped:
                return False
            why = f"This is the linear image, because the {self.wanted} failed. {error}"
            scan = MeasuredResult(replace(draft.result, warnings=(*draft.result.warnings, why)), [])
            self._events.warning(f"Scan {scan.name}: {why}")
        if self._writer.replace(scan, self.wanted).result():
            return True
        self._resume_at = time.monotonic() + _RETRY_SECONDS
        return False
