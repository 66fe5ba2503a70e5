"""Write results in a thread of their own, and keep the record that monitors see."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from acquisition.protocol.announcement import rounded, summary
from acquisition.protocol.events import Events, scan_name
from acquisition.reconstructor.archive import Archive, is_provisional
from acquisition.reconstructor.worker_thread import WorkerThread
from reconstruction.analysis.meter import Quantities
from reconstruction.core.errors import FluostreamError
from reconstruction.model.result import Result

_SLOW_SECONDS = 10.0


@dataclass(frozen=True)
class MeasuredResult:
    """A result, what is in its regions, and the seconds that each step to its image took."""

    result: Result
    regions: list[Quantities]
    latency: dict[str, float] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return scan_name(self.result.scan.label, self.result.scan.id)


class ResultWriter:
    """The thread that saves results.

    `recent` describes the latest scans as first saved, and `refined` their replacements.
    """

    def __init__(self, archive: Archive, events: Events) -> None:
        self.archive, self.worker, self.saved = archive, WorkerThread(), 0
        self.recent: deque[dict[str, Any]] = deque(maxlen=12)
        self.refined: deque[dict[str, Any]] = deque(maxlen=12)
        self._events, self._failure = events, ""

    @property
    def trouble(self) -> str:
        """Why results do not reach the disk, for as long as they do not."""
        if self.worker.stuck_seconds > _SLOW_SECONDS:
            return f"Results are not being saved: {self.archive.folder} does not answer."
        return self._failure

    def save(self, scan: MeasuredResult, then: Callable[[bool], object]) -> None:
        """Save a scan's first result, and `then` tell whether it is on disk."""
        self.worker.run(lambda: then(self._first(scan)))

    def replace(self, scan: MeasuredResult, what: str) -> Future[bool]:
        """Save the result that a provisional one stood in for."""
        return self.worker.run(self._replacement, scan, what)

    def _first(self, scan: MeasuredResult) -> bool:
        try:
            entry = self._keep(scan)
        except FluostreamError as error:
            self._events.warning(
                f"{error} The compressor keeps scan {scan.name} meanwhile.", "disk"
            )
            return False
        if entry:
            self.recent.append(entry)
            self.saved += 1
            milliseconds = 1e3 * sum(scan.latency.values())
            took = f"image after {milliseconds:.1f} ms" if scan.latency else "no image"
            self._events.info(f"Scan {scan.name}: {took}, saved as {entry['file']}.")
            for warning in entry["warnings"]:
                self._events.warning(f"Scan {scan.name}: {warning}")
        return True

    def _replacement(self, scan: MeasuredResult, what: str) -> bool:
        # The disk may have been full for the linear image, and have room for this one.
        first = not self.archive.has(scan.result.scan)
        try:
            entry = self._keep(scan)
        except FluostreamError as error:
            self._events.warning(f"{error} Scan {scan.name} gets its {what} later.", "disk")
            return False
        if entry and first:
            self.recent.append(entry)
            self.saved += 1
        if entry and scan.result.linear_concentration is not None:
            self.refined.append(entry)
            self._events.info(f"Scan {scan.name}: the {what} is saved too.")
            linear = [saved for saved in self.recent if saved["scan"] == entry["scan"]]
            said = linear[-1]["warnings"] if linear else ()
            for warning in entry["warnings"]:
                if warning not in said:
                    self._events.warning(f"Scan {scan.name}: {warning}")
        return True

    def _keep(self, scan: MeasuredResult) -> dict[str, Any] | None:
        """What monitors are told of the file, or None if as good a one was there."""
        result, start = scan.result, time.monotonic()
        try:
            path, new = self.archive.keep(result)
        except FluostreamError as error:
            # The cause follows a long file name, where a narrow terminal would cut it off.
            cause = str(error).rpartition(": ")[2].partition(". ")[0].rstrip(".")
            self._failure = (
                f"Results are not being saved: {cause}. Scans wait in the compressor until "
                f"{self.archive.folder} takes them."
            )
            raise
        self._failure = ""
        if not new:
            return None
        return summary(result) | {
            "warnings": result.warnings[:-1] if is_provisional(result) else result.warnings,
            "amounts": {region.region: rounded(region.amount) for region in scan.regions},
            "latency": scan.latency,
            "save_seconds": time.monotonic() - start,
            "file": path.name,
            "time": time.time(),
        }
