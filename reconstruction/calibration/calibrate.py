"""The calibration, from a configuration and its excitation readings to a fitted configuration."""

import warnings
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np

from reconstruction.analysis.calibration import Calibration
from reconstruction.building.reading_rules import reading_rules
from reconstruction.calibration import mistakes
from reconstruction.calibration.absorption import Lighting, fit_absorption
from reconstruction.calibration.bench import for_the_fit, has_camera
from reconstruction.calibration.camera import calibrate_camera
from reconstruction.calibration.fitted_file import write_fitted
from reconstruction.calibration.gains import GainRemover, likeness, logarithm
from reconstruction.calibration.measured import ExcitationScan
from reconstruction.core.arrays import Bools, Floats
from reconstruction.core.atomic import check_writable
from reconstruction.core.errors import FluostreamError, percent
from reconstruction.core.memory import Memory
from reconstruction.core.progress import Progress, silent
from reconstruction.core.threads import serial_blas
from reconstruction.forward.problem import Problem
from reconstruction.geometry.mesh import refine_corner_values
from reconstruction.online.frames import Comparison
from reconstruction.readers.expected import FrameOptions
from reconstruction.readers.mesh_file import MeshFile
from reconstruction.setup.config import Config
from reconstruction.setup.config_file import load_config
from reconstruction.setup.media import by_region
from reconstruction.setup.problem import make_problem, memory_of, mesh_source
from reconstruction.store.scan_file import read_excitation_scan

_POOR_MISFIT = 0.25


@serial_blas()
def calibrate(
    config: str | PathLike[str],
    excitation: str | PathLike[str],
    path: str | PathLike[str] | None = None,
    *,
    only: Literal["absorption"] | None = None,
    frames: FrameOptions | None = None,
    source: MeshFile | None = None,
    progress: Progress = silent,
) -> Calibration:
    """Fit a configuration to a file of excitation readings, and save it at `path` if given.

    A camera's frames give the pose, the offsets and a map of μa, unless `only` says otherwise.
    `source` is the configuration's meshed body, if the caller has it.
    """
    if only not in (None, "absorption"):
        raise FluostreamError(f'only must be "absorption" or left out, not {only!r}.')
    settings = load_config(config)
    if path is not None:
        check_writable(Path(path))
    progress("Meshing", None)
    source = source or mesh_source(settings)
    jointly = only is None and has_camera(settings, source.mesh)
    modelled = for_the_fit(settings, source.mesh) if jointly else settings
    with warnings.catch_warnings():
        if jointly:
            # Which beams miss the body is not known until its pose is.
            warnings.filterwarnings("ignore", ".* look past the mesh")
        problem = make_problem(modelled, source)
    if not (problem.unit and problem.has_point_optodes):
        raise FluostreamError("A calibration needs point optodes, and optics with mua and musp.")
    rules = reading_rules(modelled, problem)
    scan = read_excitation_scan(rules, Path(excitation), frames)
    measurement = ExcitationScan(str(excitation), scan, rules, problem)

    fit = calibrate_camera if jointly else _calibrate_absorption
    found = fit(settings, measurement, _parts(settings, source, problem), progress)
    same_mesh = jointly or source.spacing == settings.mesh.spacing
    found = replace(
        found,
        source=source if same_mesh else None,
        warnings=found.warnings + _warnings(settings, found),
    )
    if path is not None:
        write_fitted(Path(config), Path(path), found)
    return found


def _calibrate_absorption(
    config: Config, measurement: ExcitationScan, parts: dict[str | None, Floats], progress: Progress
) -> Calibration:
    problem, memory = measurement.problem, memory_of(config)
    light = measurement.light()
    used = measurement.trusted(light)
    measurement.require_enough(int(np.count_nonzero(used)), GainRemover(used).freedom)
    progress("Modelling the excitation light", None)
    start = Lighting(problem, problem.excitation, memory)
    _refuse_mistakes(config, measurement, start.light, memory, progress)
    found = fit_absorption(problem, list(parts.values()), start, light, used, memory, progress)
    before, after = (_compare(problem, light, x, used) for x in (start.light, found.light))
    if cause := mistakes.implausible(found.common):
        raise FluostreamError(f"{measurement.name} {cause}")
    factors = dict(zip(parts, found.values.tolist(), strict=True))
    return Calibration(
        factor=found.common,
        own={str(key): factors[key] for key, own in zip(parts, found.own, strict=True) if own},
        misfit_before=_misfit(before),
        misfit_after=_misfit(after),
        pairs=int(np.isfinite(after.measured).sum()),
        warnings=(),
        before=before,
        after=after,
    )


def _refuse_mistakes(
    config: Config,
    measurement: ExcitationScan,
    modelled: Floats,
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
        raise FluostreamError(f"{measurement.name} fits no optics as it stands. {cause}")


def _parts(config: Config, source: MeshFile, problem: Problem) -> dict[str | None, Floats]:
    """μa as a sum, with a term for each key of its table."""
    if config.optics is None or not isinstance(table := config.optics.excitation.mua, dict):
        return {None: problem.excitation.mu}
    values = {}
    for key, value in table.items():
        alone = dict.fromkeys(table, 0.0) | {key: value}
        with warnings.catch_warnings(action="ignore"):
            values[key] = by_region(alone, "optics.excitation.mua", config.mesh.regions, source)
        for _ in range(config.mesh.refinement):
            values[key] = refine_corner_values(values[key])
    # The medium may also hold mua_factor and a map.
    factors = problem.excitation.mu / np.maximum(sum(values.values()), 1e-300)
    return {key: factors * part for key, part in values.items()}


def _compare(problem: Problem, measured: Floats, modelled: Floats, used: Bools) -> Comparison:
    used = used & (modelled > 0)
    rest = GainRemover(used)(logarithm(measured) - logarithm(modelled))
    measured = np.where(used, measured, np.nan)
    frame = problem.binning.shape if problem.binning else None
    return Comparison(measured, measured / np.exp(rest), frame)


def _misfit(comparison: Comparison) -> float:
    return float(np.sqrt(np.nanmean(np.log(comparison.measured / comparison.predicted) ** 2)))


def _warnings(config: Config, found: Calibration) -> tuple[str, ...]:
    texts = []
    if found.misfit_after > _POOR_MISFIT and not found.misplacement:
        texts.append(
            f"The readings still differ from the model by {percent(found.misfit_after)}, so the "
            "fitted absorption is rough. Check musp, the body's surface and where the optodes lie."
        )
    emission = config.optics and config.optics.emission
    in_numbers = emission and isinstance(emission.mua, float | dict)
    if emission and not (emission.by_ratios or (found.mua_map and in_numbers)):
        left = "takes the map but not the factor" if found.mua_map else "is left as it was"
        texts.append(
            f"[optics.emission] {left}, since the excitation does not measure it. With mua_ratio "
            "and musp_ratio in place of mua and musp, it follows the fit."
        )
    return tuple(texts)
