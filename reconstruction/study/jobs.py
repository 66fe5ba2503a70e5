"""One scan of a batch: build or load its model, solve, save and measure."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from reconstruction.analysis.deviations import Deviations
from reconstruction.analysis.meter import Meter, Quantities
from reconstruction.analysis.regions import Ball
from reconstruction.build import build_model
from reconstruction.core.errors import FluostreamError
from reconstruction.core.memory import Memory
from reconstruction.core.progress import Progress, silent
from reconstruction.core.threads import serial_blas
from reconstruction.model.model import Model
from reconstruction.model.result import Fit, Result, ScanInfo
from reconstruction.online.method import Method
from reconstruction.online.solver import Solver
from reconstruction.setup.config import Config
from reconstruction.store.blank_file import read_blank
from reconstruction.store.hdf5 import kind_of
from reconstruction.store.model_file import load_model
from reconstruction.store.result_file import load_result, save_result
from reconstruction.store.scan_file import read_scan_for
from reconstruction.store.series_file import read_images

# The key in a result's metadata for the fingerprint of all that it was made from.
INPUTS = "batch_inputs"


@dataclass(frozen=True)
class Choices:
    """How every scan of a batch is solved and measured. The files serve rows that name none."""

    method: Method
    balls: tuple[Ball, ...] = ()
    above: tuple[float, ...] = ()
    excitation: Path | None = None
    blank: Path | None = None
    blank_excitation: Path | None = None


@dataclass(frozen=True)
class Job:
    """`inputs` is the fingerprint of all that the image depends on. `line` is the table's."""

    line: int
    name: str
    config: Config
    model: Path
    readings: Path
    excitation: Path | None
    blank: Path | None
    blank_excitation: Path | None
    result: Path
    inputs: str
    choices: Choices


@dataclass(frozen=True)
class Outcome:
    """`status` is "failed", or else the scan's. `messages` are the reason, or the warnings.

    `fresh` says that the image was made in this run, and `built` that its model was.
    """

    line: int
    status: str
    messages: tuple[str, ...]
    measures: tuple[Quantities, ...] = ()
    fit: Fit | None = None
    fresh: bool = False
    built: bool = False

    @classmethod
    def failure(cls, line: int, reason: object) -> "Outcome":
        return cls(line, "failed", (str(reason),))

    @property
    def failed(self) -> bool:
        return self.status == "failed"


class Runner:
    """Runs the jobs of one model, and keeps that model between them. `memory` is in bytes."""

    def __init__(self, memory: float = math.inf, progress: Progress = silent) -> None:
        self._memory, self._progress = memory, progress
        self._model: Model | None = None
        self._build_error: Exception | None = None
        self._built = False
        self._meter: Meter | None = None
        self._deviations: Deviations | None = None
        self._solver: tuple[object, Solver] | None = None

    def run(self, job: Job) -> Outcome:
        """Never raises: whatever goes wrong with one scan must not stop the others."""
        self._built = False
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                outcome = self.finished(job) or self._solve(job)
            except Exception as error:
                outcome = Outcome.failure(job.line, _explained(error))
        said = [str(note.message) for note in caught if issubclass(note.category, UserWarning)]
        messages = tuple(dict.fromkeys([*outcome.messages, *said]))
        return replace(outcome, messages=messages, built=self._built)

    def finished(self, job: Job) -> Outcome | None:
        """The outcome, if a sound result of these very inputs is there already."""
        try:
            result = load_result(job.result)
            ((stored, _),) = read_images(job.result)
        except FluostreamError:
            return None
        if result.scan.metadata.get(INPUTS) != job.inputs:
            return None
        try:
            return self._measured(job, result, stored.deviations)
        except FluostreamError as error:
            return Outcome.failure(job.line, error)

    def _solve(self, job: Job) -> Outcome:
        model = self._model_for(job)
        self._progress(f"Solving {job.name}", None)
        result = _image(self._solver_for(job, model), job)
        metadata = result.scan.metadata | {INPUTS: job.inputs}
        result = replace(result, scan=replace(result.scan, label=job.name, metadata=metadata))
        deviations: dict[str, float] = {}
        try:
            regions = self._meter_for(job, result).regions
            self._deviations = self._deviations or Deviations(model, regions)
            with serial_blas():
                deviations = self._deviations(result)
        finally:
            # A ball that misses this body is no reason to lose the image.
            save_result(result, job.result, deviations=deviations)
        return replace(self._measured(job, result, deviations), fresh=True)

    def _measured(self, job: Job, result: Result, deviations: dict[str, float]) -> Outcome:
        measures = tuple(self._meter_for(job, result)(result.concentration, deviations))
        return Outcome(job.line, result.scan.status, result.warnings, measures, result.fit)

    def _meter_for(self, job: Job, result: Result) -> Meter:
        self._meter = self._meter or Meter(result.scene, job.choices.balls, job.choices.above)
        return self._meter

    def _solver_for(self, job: Job, model: Model) -> Solver:
        blank_files = job.blank and (job.blank, job.blank_excitation)
        if self._solver is None or self._solver[0] != blank_files:
            blank = read_blank(model, job.blank, job.blank_excitation) if job.blank else None
            self._solver = blank_files, Solver(model, job.choices.method, blank=blank)
        return self._solver[1]

    def _model_for(self, job: Job) -> Model:
        # A build that failed would fail again for each of the model's scans, and as slowly.
        if self._build_error:
            raise self._build_error
        if self._model is None:
            try:
                self._model = self._load(job.model) or self._build(job)
            except Exception as error:
                self._build_error = error
                raise
        return self._model

    def _load(self, path: Path) -> Model | None:
        if not path.exists():
            return None
        remedy = "Give each worker more memory, or loosen the tolerance."
        Memory(self._memory).require(path.stat().st_size, "the model", remedy)
        with suppress(FluostreamError):
            return load_model(path)
        return None

    def _build(self, job: Job) -> Model:
        config = job.config
        if self._memory / 1e9 < (config.reduction.memory_gb or math.inf):
            reduction = config.reduction.model_copy(update={"memory_gb": self._memory / 1e9})
            config = config.model_copy(update={"reduction": reduction})

        def progress(step: str, fraction: float | None) -> None:
            self._progress(f"Model for {job.name}: {step}", fraction)

        try:
            model = build_model(config, job.model, progress=progress)
        except FluostreamError as error:
            if config is job.config or "memory_gb" not in str(error):
                raise
            raise FluostreamError(f"{error} Or raise the worker's limit, which sets it.") from None
        self._built = True
        return model


def _image(solver: Solver, job: Job) -> Result:
    if kind_of(job.readings) == "result":
        return solver.redo(load_result(job.readings))
    scan = read_scan_for(solver.model.compression, job.readings, job.excitation)
    # The nearest thing to the time of the scan, and the same on every run.
    about = ScanInfo(started=job.readings.stat().st_mtime, metadata=scan.metadata)
    return solver.solve(scan.readings, scan.excitation, scan=about)


def _explained(error: Exception) -> str:
    match error:
        case FluostreamError():
            return str(error)
        case MemoryError():
            return "Out of memory. Use a coarser mesh, a looser tolerance or a larger host."
        case OSError() if error.filename:
            return f"{error.filename}: {error.strerror}."
    return f"{type(error).__name__}: {error}"
