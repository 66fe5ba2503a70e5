"""The calibration of a scanner with a camera: pose, offsets and a map of absorption."""

from collections.abc import Iterator

import numpy as np

from reconstruction.analysis.calibration import Calibration, Misplacement, Outline
from reconstruction.calibration import rays, verdict
from reconstruction.calibration.bench import Bench
from reconstruction.calibration.gains import GainRemover
from reconstruction.calibration.joint import fit_roughly, polish, rms
from reconstruction.calibration.linearised import GEOMETRY, OPTICS, ViewMisfit
from reconstruction.calibration.measured import ExcitationScan, noise_floor
from reconstruction.calibration.rays import Alignment
from reconstruction.core.arrays import Floats
from reconstruction.core.progress import Progress
from reconstruction.model.statistics import excitation_statistics, light_misfit
from reconstruction.online.frames import Comparison
from reconstruction.setup.config import Config
from reconstruction.setup.mua_map import MuaMap, read_mua_map


def calibrate_camera(
    config: Config, measurement: ExcitationScan, parts: dict[str | None, Floats], progress: Progress
) -> Calibration:
    """`parts` add up to the μa of the measurement's problem, which has no map."""
    bench, problem = Bench(config, measurement), measurement.problem
    light = measurement.light()
    table = bench.usable(light)
    usable = table.reshape(len(light), -1) > 0
    measurement.require_enough(int(np.count_nonzero(usable)), GainRemover(usable).freedom)
    experiment = bench.experiment(problem.excitation, list(parts.values()), table)
    body = experiment.body

    start = np.zeros(OPTICS.start + body.unknowns)
    if config.optics and (file := config.optics.excitation.mua_map):
        start[OPTICS][body.map] = np.log(read_mua_map(file, problem.mesh).at(body.hats.knots))
    fit = fit_roughly(experiment, start, progress)
    verdict.check(bench, experiment, fit, progress)
    fit = polish(experiment, fit, progress)

    logs, error = fit.unknowns[OPTICS], fit.unknowns[GEOMETRY]
    factors = zip(parts, (fit.factor * np.exp(logs[body.own])).tolist(), fit.own, strict=True)
    return Calibration(
        factor=fit.factor,
        own={str(key): factor for key, factor, own in factors if own},
        misfit_before=rms(fit.before),
        misfit_after=rms(fit.after),
        pairs=sum(int(np.count_nonzero(view.used)) for view in fit.after),
        warnings=verdict.doubts(fit),
        before=_compare(fit.before, len(bench.grid)),
        after=_compare(fit.after, len(bench.grid)),
        misplacement=Misplacement(
            shift=error[rays.SHIFT] + error[rays.STAGE],
            turn=error[rays.TURN],
            center=experiment.alignment.pivot,
            beam_offset=error[rays.BEAMS],
            axis_offset=error[rays.STAGE] if config.stage else None,
            undetermined=fit.left_alone,
        ),
        light_misfit=_light_misfit(fit.after, len(bench.grid)),
        mua_map=MuaMap.of(body.hats, np.exp(logs[body.map])),
        outlines=tuple(_outlines(bench, light, experiment.alignment, error)),
    )


def _light_misfit(views: list[ViewMisfit], rows: int) -> float:
    """As a scan is judged later: with the body's rim, and without the fitted shading."""
    measured = np.vstack([view.measured for view in views])
    modelled = np.vstack([view.modelled for view in views])
    shape = rows, measured.shape[1] // rows
    return light_misfit(excitation_statistics(measured, modelled, measured * modelled > 0, shape))


def _compare(views: list[ViewMisfit], rows: int) -> Comparison:
    measured = np.vstack([np.where(view.used, view.measured, np.nan) for view in views])
    rest = np.vstack([view.rest for view in views])
    return Comparison(measured, measured / np.exp(rest), (rows, rest.shape[1] // rows))


def _outlines(
    bench: Bench, light: Floats, alignment: Alignment, error: Floats
) -> Iterator[Outline]:
    """Of the first view, and of the one that is a quarter of the way through the others."""
    problem, camera, shape = bench.measurement.problem, bench.camera, bench.binning.shape
    height, width = np.multiply(camera.raster.pitches, bench.binning.frame).tolist()
    peaks = np.maximum(light.max(axis=1, keepdims=True), 1e-300)
    shares = np.where(light > noise_floor(light), light / peaks, 0)
    for view in sorted({0, (problem.view_count + 2) // 4}):
        motions = (alignment.camera(each, view) for each in (0 * error, error))
        before, after = (
            camera.moved(motion).hits(problem.surface, motion(bench.centres)).found.reshape(shape)
            for motion in motions
        )
        brightest = shares.reshape(problem.view_count, -1, *shape)[view].max(axis=0)
        yield Outline(brightest, before, after, (width, height))
