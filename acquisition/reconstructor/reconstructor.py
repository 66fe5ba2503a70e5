"""From compressed scans to announced and stored images, without sockets.

Four worker threads keep slow work out of the way of a scan's linear image: that image, the
writing of files, previews, and non-negative or prior images.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from acquisition.protocol import wire
from acquisition.protocol.announcement import Announcer, rounded
from acquisition.protocol.compressed_scans import INPUT_WARNINGS, decode_compressed
from acquisition.protocol.events import Events
from acquisition.protocol.wire import Control, Kind
from acquisition.reconstructor.alarms import alarms_of
from acquisition.reconstructor.archive import Archive, provisional
from acquisition.reconstructor.curves import Curves
from acquisition.reconstructor.job import Job
from acquisition.reconstructor.previews import GapPreparation, Previews
from acquisition.reconstructor.refinements import Refinements
from acquisition.reconstructor.result_writer import MeasuredResult, ResultWriter
from acquisition.reconstructor.worker_thread import WorkerThread
from reconstruction.analysis.conditions import Conditions
from reconstruction.analysis.meter import Meter
from reconstruction.core.errors import FluostreamError
from reconstruction.model.compressed_scan import CompressedScan
from reconstruction.model.result import Result, ScanInfo
from reconstruction.online.solver import without_image

# A scan that finds a worker this full is dropped. The compressor keeps it, and sends it again.
_MOST_WAITING = 32
_BACKLOG_ALARM = 10
# Well above the scans that a compressor lets wait.
_MOST_REMEMBERED = 4096
_STEPS = ("compress", "transfer", "project", "solve")


class Reconstructor:
    """The reconstruction daemon without its sockets.

    `announce` takes IMAGE messages and `confirm` SAVED messages, from any thread.
    """

    def __init__(
        self, job: Job, announce: Callable[[bytes], object], confirm: Callable[[bytes], object]
    ) -> None:
        self._job, self._announce, self._confirm = job, announce, confirm
        self._solver, self._meter = job.solver(), Meter(job.model.scene, job.balls)
        self._announcer = Announcer(job.model.scene.mesh)
        self.events = Events()
        names = [region.name for region in self._meter.regions]
        self.curves = Curves(names, len(job.balls), job.standard.unit if job.standard else "")
        self.writer = ResultWriter(Archive(job.folder, job.recipe, series=job.series), self.events)
        self._images = WorkerThread()
        self._gaps = GapPreparation(self._solver, self._images)
        self._previews = Previews(job.solver(), self._announcer, announce)
        self._refinements = Refinements(
            self._solver, job.solver(), self.writer, self.events, self._show_refined
        )
        # Compressed scans by their checksums.
        self._in_hand: set[str] = set()
        self._shown: dict[str, None] = {}
        self._latest: MeasuredResult | None = None
        self._of_linear: dict[str, str] = {}
        self._of_refined: dict[str, str] = {}
        self._of_standard: dict[str, str] = {}
        self._warm_up()

    @property
    def busy(self) -> bool:
        return bool(self._in_hand or self._refinements.worker.waiting)

    @property
    def alarms(self) -> dict[str, str]:
        alarms = {"disk": self.writer.trouble} if self.writer.trouble else {}
        if (behind := self._refinements.behind) >= _BACKLOG_ALARM:
            alarms["backlog"] = f"{behind:,} scans still lack their {self._refinements.wanted}."
        return alarms | self._of_refined | self._of_linear | self._of_standard

    def receive(self, data: bytes, message: Control) -> None:
        """A TALLY or a PREVIEW, both as sent and decoded."""
        received, checksum = time.time(), wire.checksum(data)
        scan, compressed = decode_compressed(message, self._job.model.compression)
        if message.kind == Kind.PREVIEW:
            self._gaps.offer(compressed)
            left = message.fields.get("seconds_left")
            if self._job.previews and not self.busy and isinstance(left, float):
                self._previews.offer(scan, compressed, left)
        elif checksum not in self._in_hand and self._images.waiting < _MOST_WAITING:
            times = [message.get(name, float, received) for name in ("finished", "sent")]
            self._gaps.give_way()
            self._previews.give_way()
            self._in_hand.add(checksum)
            self._images.run(self._make_image, scan, compressed, checksum, [*times, received])

    def tick(self) -> None:
        """Take up work that had to wait, and raise what went wrong in a worker."""
        self._refinements.wake()
        for worker in (
            self._images,
            self.writer.worker,
            self._previews.worker,
            self._refinements.worker,
        ):
            if worker.crash:
                raise worker.crash

    def close(self, seconds: float = 0.7) -> None:
        """Store what can be in that time. The rest waits in the compressor, or is pending."""
        deadline = time.monotonic() + seconds
        self._refinements.stop()
        self._previews.worker.close(0)
        for worker in (self._images, self.writer.worker, self._refinements.worker):
            worker.close(deadline)

    def _warm_up(self) -> None:
        """Solve an empty whole scan, so that the first real one finds all prepared."""
        compression, pending = self._job.model.compression, self.writer.archive.pending
        compressed = compression.empty_scan()
        compressed.seen[:], compressed.energy[:], compressed.lit[:] = (
            True,
            1,
            compression.live_detectors,
        )
        compressed.normalised = bool(self._job.blank and self._job.blank.compressed.normalised)
        self._images.run(self._solver.draft, compressed, ScanInfo()).result()
        if len(pending):
            self.events.info(
                f"{len(pending):,} earlier scans get their {self._refinements.wanted}."
            )
        if pending.of_other_runs:
            self.events.warning(
                f"{pending.of_other_runs:,} results in {self._job.folder} still have the linear "
                "image, from a run with other options. Run the daemon with those to finish them."
            )

    def _make_image(
        self, scan: ScanInfo, compressed: CompressedScan, checksum: str, times: list[float]
    ) -> None:
        # While the disk is full the same compressed scans keep coming. They are news only once.
        new = self._is_new(checksum)
        times.append(time.time())
        try:
            draft = self._solver.draft(compressed, scan)
        except FluostreamError as error:
            empty = MeasuredResult(without_image(self._job.model, compressed, scan, str(error)), [])
            if new:
                self._latest, self._of_linear = empty, alarms_of(empty.result)
            self._store(empty, checksum)
            return
        draft = replace(draft, result=_with_input_warnings(draft.result))
        times.append(time.time())
        latency = dict(zip(_STEPS, np.maximum(np.diff(times), 0).tolist(), strict=True))
        linear = MeasuredResult(draft.result, self._meter(draft.result.concentration), latency)
        if new:
            self._latest, self._of_linear = linear, alarms_of(linear.result)
            self._show(linear, imaged=times[-1])
        if self._job.method.linear:
            self._add_to_curves(linear)
            self._store(linear, checksum)
            return
        stand_in = provisional(linear.result, self._refinements.wanted)
        self._store(MeasuredResult(stand_in, linear.regions, latency), checksum)
        if new:
            self._refinements.offer(draft)

    def _is_new(self, checksum: str) -> bool:
        if checksum in self._shown:
            return False
        self._shown[checksum] = None
        if len(self._shown) > _MOST_REMEMBERED:
            del self._shown[next(iter(self._shown))]
        return True

    def _show_refined(self, result: Result) -> MeasuredResult:
        result, latest = _with_input_warnings(result), self._latest
        current = latest is not None and latest.result.compressed is result.compressed
        latency = latest.latency if latest and current else {}
        refined = MeasuredResult(result, self._meter(result.concentration), latency)
        self._add_to_curves(refined)
        if current:
            self._of_linear, self._of_refined = {}, alarms_of(result)
            self._show(refined)
        return refined

    def _add_to_curves(self, scan: MeasuredResult) -> None:
        scale = 1.0
        if standard := self._job.standard:
            scale, objections = standard.scale, standard.objections(Conditions.of(scan.result))
            self._of_standard = {"standard": " ".join(objections)} if objections else {}
        # The amounts of a scan that broke off early would only be a spike.
        if scan.result.compressed.seen.mean() >= 0.5:
            self.curves.add(scan.result.scan, [scale * region.amount for region in scan.regions])

    def _show(self, scan: MeasuredResult, **extra: Any) -> None:
        regions = [
            {"region": region.region}
            | {
                name: rounded(getattr(region, name))
                for name in ("volume", "amount", "mean", "peak")
            }
            for region in scan.regions
        ]
        fields = {"latency": scan.latency, "regions": regions, **extra}
        self._announce(self._announcer.message(scan.result, **fields))

    def _store(self, scan: MeasuredResult, checksum: str) -> None:
        if self.writer.worker.waiting < _MOST_WAITING:
            self.writer.save(scan, partial(self._stored, scan.result.scan, checksum))
        else:
            self._in_hand.discard(checksum)

    def _stored(self, scan: ScanInfo, checksum: str, on_disk: bool) -> None:
        if on_disk:
            self._confirm(wire.encode(Kind.SAVED, {"scan": scan.id, "checksum": checksum}))
        self._in_hand.discard(checksum)


def _with_input_warnings(result: Result) -> Result:
    said = result.scan.metadata.get(INPUT_WARNINGS)
    return result.with_warnings(*map(str, said)) if isinstance(said, list) else result
