"""The calibration, from a configuration and its excitation readings to a fitted configuration."""

import warnings
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from reconstruction.building.reading_rules import reading_rules
from reconstruction.calibration import mistakes
from reconstruction.calibration.absorption import Lighting, fit_absorption
from reconstruction.calibration.fitted_file import write_fitted
from reconstruction.calibration.gains import GainRemover, likeness, logarithm
from reconstruction.calibration.measured import Measurement
from reconstruction.core.arrays import Bools, Floats
from reconstruction.core.atomic import check_writable
from reconstruction.core.errors import FluostreamError, percent
from reconstruction.core.memory import Memory
from reconstruction.core.progress import Progress, silent
from reconstruction.core.threads import serial_blas
from reconstruction.forward.problem import Problem
from reconstruction.geometry.mesh import refine_corner_values
from reconstruction.online.frames import Comparison
from reconstruction.readers.mesh_file import MeshFile
from reconstruction.setup.config import Config
from reconstruction.setup.config_file import load_config
from reconstruction.setup.media import read_media
from reconstruction.setup.problem import make_problem, memory_of, mesh_source
from reconstruction.store.scan_file import read_excitation_for

_PLAUSIBLE = 8.0  # a factor on μa beyond which something else is wrong
_POOR_MISFIT = 0.25


@dataclass(frozen=True)
class Calibration:
    """`factor` is that on μa wherever a key of the table `mua` has none of its `own`.

    A misfit is the root mean square of log(measured / modelled) that no gains explain.
    `before` and `after` hold the readings beside the light of the two optics, times those gains.
    """

    factor: float
    own: dict[str, float]
    misfit_before: float
    misfit_after: float
    pairs: int
    warnings: tuple[str, ...]
    before: Comparison
    after: Comparison


@serial_blas()
def calibrate(
    config: str | PathLike[str],
    excitation: str | PathLike[str],
    path: str | PathLike[str] | None = None,
    *,
    progress: Progress = silent,
) -> Calibration:
    """Fit μa to a file of excitation readings, and save the configuration at `path` if given."""
    settings = load_config(config)
    if path is not None:
        check_writable(Path(path))
    progress("Meshing", None)
    source, memory = mesh_source(settings), memory_of(settings)
    problem = make_problem(settings, source)
    if not (problem.unit and problem.has_point_optodes):
        raise FluostreamError("A calibration needs point optodes, and optics with mua and musp.")
    rules = reading_rules(settings, problem)
    readings = read_excitation_for(rules, Path(excitation))
    measurement = Measurement(readings, rules, problem)
    light = measurement.light()
    used = measurement.trusted(light)
    if GainRemover(used).freedom < 5:
        raise FluostreamError(
            f"{excitation} has {np.count_nonzero(used)} usable readings, too few to tell the "
            "absorption from the gains of the sources and the detectors."
        )

    progress("Modelling the excitation light", None)
    start = Lighting(problem, problem.excitation, memory)
    _refuse_mistakes(settings, measurement, start.light, excitation, memory, progress)
    parts = _parts(settings, source, problem)
    found = fit_absorption(problem, list(parts.values()), start, light, used, memory, progress)
    before, after = (_compare(problem, light, x, used) for x in (start.light, found.light))
    if not 1 / _PLAUSIBLE < found.common < _PLAUSIBLE:
        raise FluostreamError(
            f"{excitation} fits no plausible absorption: mua would be {found.common:.2g} times "
            "that given. Check musp, the units, and that these are the excitation readings."
        )
    factors = dict(zip(parts, found.values.tolist(), strict=True))
    if path is not None:
        write_fitted(Path(config), Path(path), factors)
    return Calibration(
        factor=found.common,
        own={str(key): factors[key] for key, own in zip(parts, found.own, strict=True) if own},
        misfit_before=_misfit(before),
        misfit_after=_misfit(after),
        pairs=int(np.isfinite(after.measured).sum()),
        warnings=_warnings(settings, _misfit(after)),
        before=before,
        after=after,
    )


def _refuse_mistakes(
    config: Config,
    measurement: Measurement,
    modelled: Floats,
    name: str | PathLike[str],
    memory: Memory,
    progress: Progress,
) -> None:
    light = measurement.light()
    found = likeness(light, modelled, measurement.trusted(light))
    cause = ""
    if found.unexplained > mistakes.SUSPECT:
        progress("Looking for the usual mistakes", None)
        cause = mistakes.misplaced(config, measurement, modelled, found)
    if not cause and not 0.5 < found.slope < 2:
        progress("Trying other units", None)
        cause = mistakes.wrong_unit(measurement, light, found, memory)
    if not cause and found.unexplained > 0.75:
        cause = (
            "No flip, order or unit explains that. Check where the optodes lie "
            "(`fluostream setup` draws them), and that these are this body's readings."
        )
    if cause:
        raise FluostreamError(f"{name} fits no optics as it stands. {cause}")


def _parts(config: Config, source: MeshFile, problem: Problem) -> dict[str | None, Floats]:
    """μa as a sum, with a term for each key of its table."""
    if config.optics is None or not isinstance(table := config.optics.excitation.mua, dict):
        return {None: problem.excitation.mu}
    parts: dict[str | None, Floats] = {}
    for key, value in table.items():
        alone = dict.fromkeys(table, 0.0) | {key: value * config.mua_factor}
        medium = config.optics.excitation.model_copy(update={"mua": alone})
        optics = config.optics.model_copy(update={"excitation": medium, "emission": None})
        with warnings.catch_warnings(action="ignore"):
            part = read_media(config.model_copy(update={"optics": optics}), source, None)[0].mu
        for _ in range(config.mesh.refinement if part.size > 1 else 0):
            part = refine_corner_values(part)
        parts[key] = part
    return parts


def _compare(problem: Problem, measured: Floats, modelled: Floats, used: Bools) -> Comparison:
    used = used & (modelled > 0)
    rest = GainRemover(used)(logarithm(measured) - logarithm(modelled))
    measured = np.where(used, measured, np.nan)
    frame = problem.binning.shape if problem.binning else None
    return Comparison(measured, measured / np.exp(rest), frame)


def _misfit(comparison: Comparison) -> float:
    return float(np.sqrt(np.nanmean(np.log(comparison.measured / comparison.predicted) ** 2)))


def _warnings(config: Config, misfit: float) -> tuple[str, ...]:
    found = []
    if misfit > _POOR_MISFIT:
        found.append(
            f"The readings still differ from the model by {percent(misfit)}, so the fitted "
            "absorption is rough. Check musp, the body's surface and where the optodes lie."
        )
    if config.optics and config.optics.emission:
        found.append(
            "[optics.emission] is left as it was, since the excitation does not measure it."
        )
    return tuple(found)
