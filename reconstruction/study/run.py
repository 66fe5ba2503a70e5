"""From a configuration and a scan's files to its amounts and report."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path

from reconstruction.analysis.measurement import Measurement, table
from reconstruction.analysis.meter import Meter
from reconstruction.analysis.regions import Ball
from reconstruction.analysis.standard import Standard, load_standard
from reconstruction.analysis.targets import find_targets
from reconstruction.core.atomic import check_writable, write_atomically
from reconstruction.core.errors import FluostreamError
from reconstruction.core.progress import Progress, silent
from reconstruction.export.formats import export_result
from reconstruction.export.tables import write_table
from reconstruction.model.model import Model
from reconstruction.model.result import Result
from reconstruction.online.method import Method
from reconstruction.readers.expected import FrameOptions
from reconstruction.readers.readings import Scan
from reconstruction.setup.fingerprints import Fingerprints, fingerprint, named_files
from reconstruction.store.hdf5 import kind_of
from reconstruction.store.ownership import refuse_inputs, refuse_to_replace
from reconstruction.study.animal import Animal, prepare_animal
from reconstruction.study.jobs import Choices, Job, Runner, image_inputs
from reconstruction.study.steps import Outputs

__all__ = ["Run", "draw_fit", "prepare_animal", "run"]

_Place = str | PathLike[str]
_TABLE, _VOLUME = "amounts.csv", "image.nii.gz"


@dataclass(frozen=True)
class Run:
    """What `run` found. `measurement` has the warnings, and a region for each of the `targets`.

    `calibration` is that fit's summary, or empty. `redone` names the steps that were not up to
    date, of "calibrate", "build" and "solve".
    """

    result: Result
    measurement: Measurement
    targets: tuple[Ball, ...]
    calibration: str
    redone: tuple[str, ...]
    report: Path


def run(
    config: _Place,
    emission: _Place,
    *,
    out: _Place,
    excitation: _Place | None = None,
    method: Method | None = None,
    blank: _Place | None = None,
    blank_excitation: _Place | None = None,
    frames: FrameOptions | None = None,
    balls: Sequence[Ball] = (),
    above: Sequence[float] = (),
    standard: Standard | _Place | None = None,
    calibrate: bool = True,
    fit: _Place | None = None,
    command: str = "",
    progress: Progress = silent,
) -> Run:
    """Calibrate, build, solve and measure into the folder `out`, redoing only what has changed.

    The default `method` is non-negative. `fit` names a PNG of the measured frames beside the
    predicted ones, and `command` is quoted in the report.
    """
    choices = Choices(
        method or Method(nonnegative=True),
        tuple(balls),
        tuple(above),
        excitation=_path(excitation),
        blank=_path(blank),
        blank_excitation=_path(blank_excitation),
        frames=frames or FrameOptions(),
        standard=load_standard(standard) if isinstance(standard, str | PathLike) else standard,
        calibrate=calibrate,
        command=command,
    )
    job, picture = _plan(Path(config), Path(emission), Path(out), choices), _path(fit)
    _check(job, picture)
    runner, ledger = Runner(job.animal, progress), job.animal.ledger
    steps = {"calibrate": runner.preparation.calibration, "build": runner.preparation.build}
    result, solved = runner.image(job)

    progress("Measuring", None)
    targets = find_targets(result)
    meter = Meter(result.scene, [*choices.balls, *targets], choices.above)
    own, measurement = _name_targets(runner.measure(job, result, meter), len(balls), len(targets))
    amounts, volume = job.result.with_name(_TABLE), job.result.with_name(_VOLUME)
    tabulate = partial(write_table, amounts, *table([measurement]))
    ledger.update({amounts: "table"}, fingerprint(repr(measurement)), tabulate)
    if picture and result.fit.pairs:
        ledger.update(
            {picture: "picture"},
            job.inputs,
            lambda: draw_fit(picture, runner.preparation.model, result, runner.read(job)),
        )
    runner.report(job, result, own, picture if result.fit.pairs else None)
    if not result.fit.pairs:
        # An earlier scan's image must not pass for this one's.
        volume.unlink(missing_ok=True)
    ledger.update({volume: "volume"}, job.inputs, partial(export_result, result, volume))

    redone = [name for name, record in steps.items() if record.fresh] + ["solve"] * solved
    summary = steps["calibrate"].summary
    return Run(result, measurement, tuple(targets), summary, tuple(redone), job.report)


def _path(place: _Place | None) -> Path | None:
    return None if place is None else Path(place)


def _plan(config: Path, emission: Path, out: Path, choices: Choices) -> Job:
    prints = Fingerprints()
    light = (choices.excitation, emission, choices.frames) if choices.calibrate else ()
    animal = Animal.plan(config, out, prints, *light)
    inputs = image_inputs(emission.name, animal, emission, choices, prints)
    return Job("", animal, emission, choices, inputs, out / "result.h5", out / "report.html")


def _check(job: Job, fit: Path | None) -> None:
    """Refuse now what would otherwise fail after the long steps."""
    animal, choices = job.animal, job.choices
    if choices.blank_excitation and not choices.blank:
        raise FluostreamError("--blank-excitation needs --blank.")
    if fit and (fit.suffix.lower() != ".png" or kind_of(job.readings) == "result"):
        raise FluostreamError("--fit writes a .png, and needs the readings rather than a result.")
    inputs = [animal.config, *named_files(animal.settings).values(), job.readings]
    scans = choices.excitation, choices.blank, choices.blank_excitation
    steps: list[Outputs] = [animal.outputs, {animal.model: "model"}, {job.result: "result"}]
    steps += [{job.result.with_name(_TABLE): "table"}, {job.result.with_name(_VOLUME): "volume"}]
    for outputs in filter(None, [*steps, {job.report: "report"}]):
        refuse_inputs(outputs, *inputs, *scans)
        animal.ledger.check(outputs)
    if fit:
        refuse_to_replace(fit, "picture", *inputs, *scans)
    check_writable(job.result)


def _name_targets(found: Measurement, balls: int, targets: int) -> tuple[Measurement, Measurement]:
    """The targets were measured as further balls. Returns it without them, and with them named."""
    names = {f"ball {balls + n}": f"target {n}" for n in range(1, targets + 1)}
    own = {name: region for name, region in found.regions.items() if name not in names}
    named = {new: replace(found.regions[old], region=new) for old, new in names.items()}
    return replace(found, regions=own), replace(found, regions=own | named)


def draw_fit(path: Path, model: Model, result: Result, scan: Scan) -> None:
    """Write a PNG of the measured frames beside the predicted ones."""
    # Imported late, since Matplotlib is slow to load.
    from reconstruction.export.fit_picture import fit_png
    from reconstruction.online.frames import compare_frames

    frames = compare_frames(model, result, scan.readings, scan.excitation)
    write_atomically(path, fit_png(frames, heading=result.scan.label))
