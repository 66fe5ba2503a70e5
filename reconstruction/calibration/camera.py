"""The calibration of a camera's scanner: set up the joint fit, judge it, and name its failures."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import minimum_filter

from reconstruction.analysis.calibration import Calibration, Misplacement, Outline
from reconstruction.calibration import rays
from reconstruction.calibration.body import Body, lumped
from reconstruction.calibration.joint import fit_jointly
from reconstruction.calibration.linearised import GEOMETRY, OPTICS, Experiment, ViewMisfit
from reconstruction.calibration.measured import Measurement, noise_floor
from reconstruction.calibration.rays import Alignment, Bundle, beams_of
from reconstruction.calibration.undetermined import in_words
from reconstruction.core.arrays import Floats, Ints
from reconstruction.core.progress import Progress
from reconstruction.forward.optics import Medium
from reconstruction.geometry.mesh import Mesh
from reconstruction.online.frames import Comparison
from reconstruction.setup.config import Config, OptodeConfig
from reconstruction.setup.layouts import raster_of
from reconstruction.setup.mua_map import MuaMap, read_mua_map
from reconstruction.setup.problem import channel_mask, memory_of
from reconstruction.setup.projection import projection_of

_BIN_CUBES = 25_000  # a bin is as wide as one of so many cubes of the body: 1 mm for a mouse
_STRIDE = 2.0  # bins from one that is fitted to the next, with one view
_EDGE = 0.1  # a bin beside one that is this much darker is at the body's rim


def has_camera(config: Config, mesh: Mesh) -> bool:
    """Whether the frames are pictures of a 3D body, lit by rays."""
    section = config.detectors
    if not (mesh.dimension == 3 and section.direction and section.start and config.optics):
        return False
    frame = raster_of("detectors", section, mesh).frame
    return frame is not None and min(frame) > 3 and config.sources.direction is not None


def for_the_fit(config: Config, mesh: Mesh) -> Config:
    """The configuration with the fit's own bins, and without what the fit has no use for."""
    assert config.optics
    width = (mesh.volumes.sum() / _BIN_CUBES) ** (1 / 3)
    pitch = max(raster_of("detectors", config.detectors, mesh).pitches)
    medium = config.optics.excitation.model_copy(update={"mua_map": None})
    changes = {
        "detectors": config.detectors.model_copy(update={"bin": max(round(width / pitch), 1)}),
        "optics": config.optics.model_copy(update={"excitation": medium}),
        "support": type(config.support)(),
    }
    return config.model_copy(update=changes)


@dataclass(frozen=True)
class _Bench:
    """A scanner and its frames. `grid` (rows, columns) numbers the bins that are fitted."""

    config: Config
    measurement: Measurement
    centres: Floats
    grid: Ints

    def usable(self, light: Floats) -> Floats:
        """The light of all bins as (views, beams, fitted bins), with 0 where it cannot serve."""
        problem, links = self.measurement.problem, self.measurement.rules.links
        assert problem.binning
        frames = light.reshape(-1, *problem.binning.shape)
        inner = minimum_filter(frames, (1, 3, 3)).reshape(light.shape) > _EDGE * light
        usable = (
            inner
            & (light > noise_floor(light))
            & (True if links is None else links[np.arange(len(light))])
        )
        table = (light * usable)[:, self.grid.ravel()].reshape(
            problem.view_count, -1, self.grid.size
        )
        table[:, channel_mask("sources.dead", self.config.sources.dead, table.shape[1])] = 0
        return table


def calibrate_camera(
    config: Config, measurement: Measurement, parts: dict[str | None, Floats], progress: Progress
) -> Calibration:
    problem = measurement.problem
    assert problem.binning and config.optics
    mesh, binning = problem.mesh, problem.binning
    camera = projection_of("detectors", config.detectors, mesh)
    pixels = binning.means(np.indices(binning.frame).reshape(2, -1))
    width = max(np.multiply(camera.raster.pitches, binning.size))
    wanted = _STRIDE * (mesh.volumes.sum() / _BIN_CUBES) ** (1 / 3) * problem.view_count**0.25
    stride = max(round(wanted / width), 1)
    grid = np.arange(pixels.shape[1]).reshape(binning.shape)[
        stride // 2 :: stride, stride // 2 :: stride
    ]
    bench = _Bench(config, measurement, camera.raster.at(*pixels), grid)

    light = measurement.light()
    sight = config.detectors
    experiment = Experiment(
        body=Body(problem.surface, problem.excitation, list(parts.values()), memory_of(config)),
        alignment=Alignment.of(config, mesh, camera),
        beams=beams_of(config.sources, mesh, _depths(config.sources, mesh, problem.excitation)),
        sight=Bundle.of(sight, camera, bench.centres[grid.ravel()], _depths(sight, mesh)),
        picture=2 * (pixels.T[grid.ravel()] + 0.5) / binning.frame - 1,
        light=bench.usable(light),
    )
    start = np.zeros(OPTICS.start + experiment.body.unknowns)
    hats = experiment.body.hats
    if file := config.optics.excitation.mua_map:
        start[OPTICS][experiment.body.map] = np.log(read_mua_map(file, mesh).at(hats.knots))
    fit = fit_jointly(experiment, start, progress=progress)

    logs, error = fit.unknowns[OPTICS], fit.unknowns[GEOMETRY]
    factors = np.exp(logs[0] + logs[experiment.body.own]).tolist()
    before, after = (_compare(views, grid.shape) for views in (fit.before, fit.after))
    return Calibration(
        factor=float(np.exp(logs[0])),
        own={str(key): f for key, f, own in zip(parts, factors, fit.own, strict=True) if own},
        misfit_before=_misfit(fit.before),
        misfit_after=_misfit(fit.after),
        pairs=int(np.isfinite(after.measured).sum()),
        warnings=(),
        before=before,
        after=after,
        misplacement=Misplacement(
            shift=error[rays.SHIFT] + error[rays.STAGE],
            turn=error[rays.TURN],
            center=experiment.alignment.pivot,
            beam_offset=error[rays.BEAMS],
            axis_offset=error[rays.STAGE] if config.stage else None,
            undetermined=in_words(experiment, fit.slipping),
        ),
        mua_map=MuaMap.of(hats, np.exp(logs[experiment.body.map])),
        outlines=tuple(_outlines(bench, experiment, light, error)),
    )


def _outlines(
    bench: _Bench, experiment: Experiment, light: Floats, error: Floats
) -> Iterator[Outline]:
    """Of the first view, and of one that is a quarter of the way through the others."""
    problem, camera = bench.measurement.problem, experiment.sight.projection
    assert problem.binning
    shape = problem.binning.shape
    height, width = np.multiply(camera.raster.pitches, problem.binning.frame).tolist()
    shares = (
        (light > noise_floor(light)) * light / np.maximum(light.max(axis=1, keepdims=True), 1e-300)
    )
    for view in sorted({0, (problem.view_count + 2) // 4}):
        motions = (experiment.alignment.camera(each, view) for each in (0 * error, error))
        before, after = (
            camera.moved(motion).hits(problem.surface, motion(bench.centres)).found.reshape(shape)
            for motion in motions
        )
        brightest = shares.reshape(problem.view_count, -1, *shape)[view].max(axis=0)
        yield Outline(brightest, before, after, (width, height))


def _depths(section: OptodeConfig, mesh: Mesh, medium: Medium | None = None) -> Floats | None:
    """How deep under each node the optodes act: as given, or else 1/μs′ of a source's `medium`."""
    if section.depth is None and medium:
        return np.asarray(lumped(mesh, medium.depth) / np.maximum(mesh.lumped_mass, 1e-300))
    return np.full(len(mesh.points), section.depth) if section.depth else None


def _compare(views: list[ViewMisfit], frame: tuple[int, ...]) -> Comparison:
    measured = np.vstack([np.where(view.used, view.measured, np.nan) for view in views])
    rest = np.vstack([view.rest for view in views])
    return Comparison(measured, measured / np.exp(rest), (frame[0], frame[1]))


def _misfit(views: list[ViewMisfit]) -> float:
    rest = np.concatenate([view.rest[view.used] for view in views])
    return float(np.sqrt(np.mean(rest**2))) if len(rest) else np.inf
