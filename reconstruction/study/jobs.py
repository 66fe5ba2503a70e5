"""The steps of one scan, which `run` and `batch` share: solve, measure and report."""

import math
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path

from reconstruction.analysis.conditions import Conditions
from reconstruction.analysis.deviations import Deviations
from reconstruction.analysis.measurement import Measurement, measurement_of
from reconstruction.analysis.meter import Meter, check_shares
from reconstruction.analysis.regions import Ball
from reconstruction.analysis.standard import Standard
from reconstruction.core.errors import FluostreamError
from reconstruction.core.progress import Progress, silent
from reconstruction.core.threads import serial_blas
from reconstruction.export.report import write_report
from reconstruction.geometry.ct import GreyValues
from reconstruction.model.result import Fit, Result, ScanInfo
from reconstruction.online.method import Method
from reconstruction.online.solver import Solver
from reconstruction.readers.expected import FrameOptions
from reconstruction.readers.readings import Scan
from reconstruction.readers.stacks import holds_frames
from reconstruction.readers.text import read_text
from reconstruction.setup.body import grey_values
from reconstruction.setup.fingerprints import READERS, Fingerprints, fingerprint
from reconstruction.store.blank_file import read_blank
from reconstruction.store.hdf5 import kind_of
from reconstruction.store.result_file import load_result, save_result
from reconstruction.store.scan_file import read_scan_for, solve_scan
from reconstruction.store.series_file import read_images
from reconstruction.study.animal import Animal, Preparation
from reconstruction.study.steps import collected_warnings

# The key in a result's metadata for the fingerprint of all that it was made from.
INPUTS = "batch_inputs"


@dataclass(frozen=True)
class Choices:
    """The choices of solving and measuring a scan, with the files that go with its readings.

    `command` is the line that was typed, for the report.
    """

    method: Method
    balls: tuple[Ball, ...] = ()
    above: tuple[float, ...] = ()
    excitation: Path | None = None
    blank: Path | None = None
    blank_excitation: Path | None = None
    frames: FrameOptions = field(default_factory=FrameOptions)
    standard: Standard | None = None
    calibrate: bool = False
    command: str = ""

    def __post_init__(self) -> None:
        check_shares(self.above)


@dataclass(frozen=True)
class Job:
    """A scan to be solved. `inputs` is the fingerprint of all that its image depends on.

    `label` replaces the scan's own unless it is empty. `line` is that of a study's table.
    """

    label: str
    animal: Animal
    readings: Path
    choices: Choices
    inputs: str
    result: Path
    report: Path
    line: int = 0


@dataclass(frozen=True)
class Outcome:
    """What became of a job. `status` is "failed", or else the scan's.

    `messages` are the reason, or the warnings. `fresh` says that the image was made in this run,
    and `built` that its model was.
    """

    line: int
    status: str
    messages: tuple[str, ...]
    measurement: Measurement | None = None
    fit: Fit | None = None
    conditions: Conditions | None = None
    fresh: bool = False
    built: bool = False

    @classmethod
    def failure(cls, line: int, reason: object) -> "Outcome":
        return cls(line, "failed", (str(reason),))

    @property
    def failed(self) -> bool:
        return self.status == "failed"


def image_inputs(
    name: str, animal: Animal, readings: Path, choices: Choices, prints: Fingerprints
) -> str:
    """The fingerprint of all that an image depends on."""
    blank_excitation = choices.blank and (choices.blank_excitation or choices.excitation)
    files = readings, choices.excitation, choices.blank, blank_excitation
    contents = [path and prints.of_scan(path) for path in files]
    method = asdict(choices.method)
    # What is unused is left out, so that results of format 2 keep their fingerprints.
    more: list[object] = ["background"] if method.pop("background") else []
    if choices.frames != FrameOptions() or any(path and holds_frames(path) for path in files):
        more += [prints.of_options(choices.frames), READERS]
    return fingerprint(name, animal.identity, contents, method, *more)


class Runner:
    """The worker for the jobs of one animal. It keeps the model and the solver between them."""

    def __init__(self, animal: Animal, progress: Progress = silent, memory: float = math.inf):
        self.preparation = Preparation(animal, progress, memory)
        self._progress, self._ledger = progress, animal.ledger
        self._anatomy = animal.settings.mesh
        self._meter: Meter | None = None
        self._deviations: tuple[Meter, Deviations] | None = None
        self._solver: tuple[object, Solver, list[str]] | None = None

    def run(self, job: Job) -> Outcome:
        """Never raises: whatever goes wrong with one scan must not stop the others."""
        had_built = self.preparation.has_built
        with collected_warnings() as said:
            try:
                outcome = self._outcome(job)
            except Exception as error:
                outcome = Outcome.failure(job.line, _explained(error))
        messages = tuple(dict.fromkeys([*outcome.messages, *said]))
        return replace(outcome, messages=messages, built=self.preparation.has_built > had_built)

    def image(self, job: Job) -> tuple[Result, bool]:
        """The job's result, and whether it had to be solved for."""
        stored = _stored(job)
        if stored and self._may_keep(job, stored):
            return stored, False
        self._ledger.check({job.result: "result"})
        self._save(job, self._solve(job))
        # As it is stored, so that a rerun gives the very same numbers.
        return load_result(job.result), True

    def measure(self, job: Job, result: Result, meter: Meter) -> Measurement:
        """A linear image gets deviations, which are stored with it, since they need the model."""
        deviations = _stored_deviations(job)
        if _lacks_deviations(job, result, meter):
            if self._deviations is None or self._deviations[0] is not meter:
                self._deviations = meter, Deviations(self.preparation.model, meter.regions)
            with serial_blas():
                found = self._deviations[1](result)
            if found:
                deviations |= found
                self._save(job, result, deviations)
        standard = job.choices.standard
        return measurement_of(
            result, meter, file=job.result.name, deviations=deviations, standard=standard
        )

    def report(
        self, job: Job, result: Result, measurement: Measurement, fit: Path | None = None
    ) -> None:
        """`fit` is a picture of the measured frames beside the predicted ones."""
        animal, choices = job.animal, job.choices
        calibration = self.preparation.calibration.summary
        files = {"Calibration": animal.picture if calibration else None, "Fit": fit}
        pictures = {caption: path for caption, path in files.items() if path}

        def write() -> None:
            self._progress("Writing the report", None)
            recipe = {"Command": choices.command} if choices.command else {}
            for config in filter(None, (animal.config, animal.fitted if calibration else None)):
                recipe[f"Configuration {config}"] = read_text(config)
            # Every animal's scan may be named "emission", so its folder has to tell them apart.
            title = job.label or f"{job.report.resolve().parent.name}: {result.scan.label}"
            write_report(
                job.report,
                replace(result, scan=replace(result.scan, label=title)),
                measurement=measurement,
                standard=choices.standard,
                calibration=calibration,
                pictures={caption: path.read_bytes() for caption, path in pictures.items()},
                recipe=recipe,
                ct=self._ct,
            )

        inputs = fingerprint(repr(measurement), job.inputs, calibration, list(pictures))
        self._ledger.update({job.report: "report"}, inputs, write)

    def read(self, job: Job) -> Scan:
        compression = self.preparation.model.compression
        return read_scan_for(compression, job.readings, self._excitation(job), job.choices.frames)

    @cached_property
    def _ct(self) -> GreyValues | None:
        return grey_values(self._anatomy)

    def _outcome(self, job: Job) -> Outcome:
        result, fresh = self.image(job)
        measurement = self.measure(job, result, self._meter_for(job, result))
        self.report(job, result, measurement)
        # In a study each model stands for an animal of its own, also where they share a mesh.
        conditions = replace(Conditions.of(result), mesh=result.signature.model)
        about = measurement, result.fit, conditions
        return Outcome(job.line, result.scan.status, measurement.warnings, *about, fresh)

    def _meter_for(self, job: Job, result: Result) -> Meter:
        self._meter = self._meter or Meter(result.scene, job.choices.balls, job.choices.above)
        return self._meter

    def _may_keep(self, job: Job, stored: Result) -> bool:
        """Not if the model is new or needed, and is another build, as on another host it may be."""
        needs_model = job.choices.method.linear and _lacks_deviations(
            job, stored, self._meter_for(job, stored)
        )
        if not (needs_model or self.preparation.has_built):
            return True
        model = self.preparation.model
        differences = stored.signature.differences(model.compression.signature)
        return not differences and stored.certificate.same_reduction(model.certificate)

    def _solve(self, job: Job) -> Result:
        """The result holds every warning on the way to it, so that each travels with it."""
        solver, of_blank = self._solver_for(job)
        self._progress(f"Solving {job.label}".strip(), None)
        with collected_warnings() as said:
            if kind_of(job.readings) == "result":
                result = solver.redo(load_result(job.readings))
            else:
                scan = self.read(job)
                # The nearest thing to the time of the scan, and the same on every run.
                about = ScanInfo(label=scan.label, started=job.readings.stat().st_mtime)
                result = solve_scan(solver, scan, about)
        metadata = result.scan.metadata | {INPUTS: job.inputs}
        about = replace(result.scan, label=job.label or result.scan.label, metadata=metadata)
        result = result.with_warnings(*said, *of_blank, *self.preparation.warnings)
        return replace(result, scan=about)

    def _save(self, job: Job, result: Result, deviations: dict[str, float] | None = None) -> None:
        self._ledger.write(
            {job.result: "result"},
            job.inputs,
            lambda: save_result(result, job.result, deviations=deviations),
        )

    def _solver_for(self, job: Job) -> tuple[Solver, list[str]]:
        """With the warnings of its blank."""
        model, choices = self.preparation.model, job.choices
        excitation = choices.blank_excitation or self._excitation(job)
        files = choices.blank and (choices.blank, excitation, choices.frames)
        if self._solver is None or self._solver[0] != files:
            with collected_warnings() as said:
                blank = read_blank(model, *files) if files else None
                solver = Solver(model, choices.method, blank=blank)
            self._solver = files, solver, said
        return self._solver[1:]

    def _excitation(self, job: Job) -> Path | None:
        """A model without the normalised Born ratio may still have been calibrated with it."""
        only_calibrates = (
            self.preparation.calibration.summary and not job.animal.settings.readings.born
        )
        return None if only_calibrates else job.choices.excitation


def _stored(job: Job) -> Result | None:
    """A sound result of these very inputs, if it is there."""
    try:
        result = load_result(job.result)
    except FluostreamError:
        return None
    return result if result.scan.metadata.get(INPUTS) == job.inputs else None


def _stored_deviations(job: Job) -> dict[str, float]:
    ((stored, _),) = read_images(job.result)
    return dict(stored.deviations)


def _lacks_deviations(job: Job, result: Result, meter: Meter) -> bool:
    wanted = meter.regions if job.choices.method.linear and result.fit.pairs else []
    return not {region.key for region in wanted} <= _stored_deviations(job).keys()


def _explained(error: Exception) -> str:
    match error:
        case FluostreamError():
            return str(error)
        case MemoryError():
            return "Out of memory. Use a coarser mesh, a looser tolerance or a larger host."
        case OSError() if error.filename:
            return f"{error.filename}: {error.strerror}."
    return f"{type(error).__name__}: {error}"
