"""Turn what a camera's program saves in a folder into results, animal by animal."""

import logging
import math
import shutil
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from acquisition.dashboard.board import Alarm
from fluostream.live.daemons import Daemons
from fluostream.live.file_stream import FileStream, Receipt, digest
from fluostream.live.folder import Animal, animals_in, first_written, stamp
from reconstruction.core.atomic import when_closed
from reconstruction.core.errors import FluostreamError, printable
from reconstruction.model.compression import Compression
from reconstruction.readers.expected import FrameOptions
from reconstruction.readers.readings import Scan
from reconstruction.store.model_file import load_compression
from reconstruction.store.scan_file import (
    frames_so_far,
    read_broken_off,
    read_excitation_scan,
    read_scan_for,
)
from reconstruction.study.animal import prepare_animal
from reconstruction.study.steps import collected_warnings

_POLL_SECONDS = 0.2
# Files must rest this long to count as whole, and the longer time to count as abandoned.
_SETTLE_SECONDS, _PATIENCE_SECONDS = 1.0, 10.0
_RETRY_SECONDS = 30.0
# After this long a scan that lacks frames gets an image, which is replaced if the rest come.
_BROKEN_OFF_SECONDS = 120.0
# The compressor must make no result from frames that the finished files have not borne out.
_NEVER_STALL = 1e9
_log = logging.getLogger("fluostream")


@dataclass(eq=False)
class _Task:
    """An animal to prepare, or a `scan` of it to image, for as long as its files keep `stamp`."""

    animal: Animal
    scan: Path | None
    stamp: str
    since: float = field(default_factory=time.monotonic)
    done: bool = False
    previewed: bool = False
    warnings: list[str] = field(default_factory=list)
    fault: str = ""
    retry_at: float = -math.inf

    @property
    def name(self) -> str:
        return f"{self.animal.name}/{self.scan.name}" if self.scan else self.animal.name

    @property
    def rest(self) -> float:
        return time.monotonic() - self.since

    @property
    def due(self) -> bool:
        return not self.done and self.rest >= _SETTLE_SECONDS and time.monotonic() >= self.retry_at


class Watcher:
    """The scanner that a watched folder stands for. Other threads may read `activity` and `alarms`.

    The files are the durable record, so the compressor's state is not: a scan that is
    interrupted is streamed again from its first frame.
    """

    def __init__(
        self, config: Path, watched: Path, out: Path, frames: FrameOptions, daemons: Daemons
    ) -> None:
        self._config, self._watched, self._out = config, watched, out
        self._frames, self._daemons = frames, daemons
        self._tasks: dict[str, _Task] = {}
        self._serving: tuple[_Task, Compression] | None = None
        self._open: tuple[str, FileStream] | None = None
        self._unreachable = ""
        self.activity = ""
        self.daemon_failure: FluostreamError | None = None

    @property
    def alarms(self) -> list[Alarm]:
        """Files that are still being written fail too, so a fault counts only once they rest."""
        alarms = [
            Alarm(
                process=printable(task.name),
                kind="bad scan" if task.scan else "bad animal",
                text=printable(f"{task.name}: {task.fault}"),
            )
            for task in sorted(self._tasks.values(), key=lambda task: -task.since)
            if task.fault and task.rest >= _PATIENCE_SECONDS
        ]
        if self._unreachable:
            alarms.insert(0, Alarm(process="live", kind="folder", text=self._unreachable))
        return alarms

    def run(self) -> None:
        _log.info("Watching %s.", self._watched)
        while True:
            self.activity, start = f"Watching {self._watched}", time.monotonic()
            self._survey()
            # A large folder on a slow share is asked less often.
            pause = max(_POLL_SECONDS, 4 * (time.monotonic() - start))
            scans = [task for task in self._tasks.values() if task.scan and not task.done]
            ready = [task for task in scans if self._tasks[task.animal.name].done]
            if task := next((task for task in ready if task.due), None):
                self._attempt(task, self._image)
            elif task := self._next_animal(scans):
                self._attempt(task, self._prepare)
            else:
                self._preview(ready)
                time.sleep(pause)

    def _survey(self) -> None:
        try:
            animals, self._unreachable = animals_in(self._watched), ""
        except OSError as error:
            self._unreachable = printable(f"Cannot read {self._watched}: {error.strerror}.")
            return
        tasks = {}
        for animal in animals:
            inputs = stamp(*animal.excitations, *animal.anatomies)
            for scan in (None, *animal.scans):
                task = _Task(animal, scan, inputs + stamp(scan) if scan else inputs)
                if (known := self._tasks.get(task.name)) and known.stamp == task.stamp:
                    task, known.animal = known, animal
                elif scan:
                    results = self._out / animal.name
                    receipt = Receipt.read(results, scan.name)
                    task.done = receipt.stamp == task.stamp and receipt.has_final_result(results)
                tasks[task.name] = task
        self._tasks = tasks

    def _next_animal(self, scans: list[_Task]) -> _Task | None:
        """One whose scans wait, or are yet to come. Those of earlier runs are left alone."""
        waited_for = {task.animal.name for task in scans}
        for task in self._tasks.values():
            new = task.animal.excitations and not task.animal.scans
            if not task.scan and task.due and (new or task.name in waited_for):
                return task
        return None

    def _attempt(self, task: _Task, work: Callable[[_Task], None]) -> None:
        start = time.monotonic()
        try:
            # Those of a failed attempt would be printed across the dashboard.
            with warnings.catch_warnings(action="ignore"):
                work(task)
        except Exception as error:  # whatever one animal's files cause, the next must get its turn
            known = isinstance(error, FluostreamError | OSError)
            task.fault = str(error) if known else repr(error)
            # The cause may pass, as a full disk or a locked file does.
            now = time.monotonic()
            task.retry_at = now + max(_RETRY_SECONDS, 100 * (now - start))
        else:
            task.done, task.fault = True, ""

    def _prepare(self, task: _Task) -> None:
        def progress(step: str, _: float | None) -> None:
            self.activity = f"{task.name}: {step}"

        animal = task.animal
        with collected_warnings() as task.warnings:
            prepare_animal(
                self._config,
                animal.excitation,
                self._out / animal.name,
                anatomy=animal.anatomy,
                frames=self._frames,
                progress=progress,
            )
        for warning in task.warnings:
            _log.warning("%s: %s", animal.name, warning)
        _log.info("The model of %s is ready.", animal.name)
        if not self._open:
            self._serve(animal)

    def _preview(self, unfinished: list[_Task]) -> None:
        """Send the new frames of the scan that is growing."""
        current = [task for task in unfinished if self._open and task.name == self._open[0]]
        growing = [task for task in current if task.rest < _PATIENCE_SECONDS] or unfinished
        task = max(growing, key=lambda task: task.since, default=None)
        if not (task and task.scan) or task.previewed:
            return
        task.previewed = True
        # What is wrong with these files is reported when they rest.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            model, stream = self._stream(task, task.scan)
            rules, light = model.preprocessing, None
            if rules.born:
                light = read_excitation_scan(rules, task.animal.excitation, self._frames)
            for frame in frames_so_far(model, task.scan, self._frames, skip=stream.sent):
                stream.send_early(*frame, light)

    def _image(self, task: _Task) -> None:
        assert task.scan
        with collected_warnings() as task.warnings:
            results, scan = self._out / task.animal.name, self._read(task, task.scan)
        self.activity = f"{task.name}: imaging"
        try:
            _, stream = self._stream(task, task.scan, scan.started)
            if not stream.agrees_with(scan, self._warnings_of(task)):
                self._stop_daemons()
                _, stream = self._stream(task, task.scan, scan.started)
            receipt = Receipt(task.stamp, digest(scan.readings[:, 0]), stream.scan_id)
            earlier = Receipt.read(results, task.scan.name)
            # With the same first frame it is the same scan, whose files have changed since.
            if earlier.first_frame == receipt.first_frame and earlier.scan_id != receipt.scan_id:
                for path in earlier.files_in(results):
                    when_closed(path, path.unlink)
            receipt.write(results, task.scan.name)
            stream.finish(scan)
            self._open = None
            while not receipt.has_final_result(results):
                if self.daemon_failure:
                    raise self.daemon_failure
                time.sleep(_POLL_SECONDS)
        except Exception:
            self._stop_daemons()
            raise

    def _read(self, task: _Task, path: Path) -> Scan:
        """The whole scan, as `solve` reads it, or what there is of one that was broken off."""
        model = self._model_of(task.animal)
        excitation = task.animal.excitation if model.preprocessing.born else None
        try:
            scan = read_scan_for(model, path, excitation, self._frames)
        except FluostreamError:
            given_up = task.rest >= _BROKEN_OFF_SECONDS
            if given_up and (short := read_broken_off(model, path, excitation, self._frames)):
                return short
            raise
        if task.rest < _RETRY_SECONDS and not scan.readings[:, scan.readings.shape[1] - 1].any():
            raise FluostreamError("Its last frame is all zeros, as if it were yet to be written.")
        return scan

    def _stream(
        self, task: _Task, path: Path, started: float | None = None
    ) -> tuple[Compression, FileStream]:
        """The scan's open stream, in place of any other."""
        if self._open and self._open[0] != task.name:
            self._stop_daemons()
        model = self._serve(task.animal)
        if not self._open:
            receipt = Receipt.read(self._out / task.animal.name, path.name)
            scan_id = receipt.scan_id if receipt.stamp == task.stamp else None
            label = path.name if path.is_dir() else path.stem.removesuffix(".ome")
            started = started or first_written(path)
            said = self._warnings_of(task)
            stream = FileStream(self._daemons.remote, model, label, scan_id, started, said)
            self._open = task.name, stream
        return model, self._open[1]

    def _warnings_of(self, task: _Task) -> list[str]:
        """Those about a scan's files and its animal's model, which `run` puts in a result too."""
        return task.warnings + self._tasks[task.animal.name].warnings

    def _model_of(self, animal: Animal) -> Compression:
        if self._serving and self._serving[0] is self._tasks[animal.name]:
            return self._serving[1]
        return load_compression(self._out / animal.name / "model.hdf5")

    def _serve(self, animal: Animal) -> Compression:
        """Have the daemons run with this animal's model."""
        model = self._model_of(animal)
        if self.daemon_failure or not (self._serving and self._serving[1] is model):
            self._stop_daemons()
            results, state = self._out / animal.name, self._out / ".watching"
            shutil.rmtree(state, ignore_errors=True)
            self._daemons.start(results / "model.hdf5", results, state=state, stall=_NEVER_STALL)
            self._serving = self._tasks[animal.name], model
        return model

    def _stop_daemons(self) -> None:
        """An open scan is given up, and leaves no result."""
        if self._open:
            self._open[1].close()
        self._daemons.stop()
        self._open = self._serving = self.daemon_failure = None
