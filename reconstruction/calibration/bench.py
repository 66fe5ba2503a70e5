"""A camera's scanner and its frames, set up for the joint fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import minimum_filter

from reconstruction.calibration.body import Body, cube_side, lumped
from reconstruction.calibration.linearised import Experiment
from reconstruction.calibration.measured import ExcitationScan, noise_floor
from reconstruction.calibration.rays import Alignment, Bundle, beams_of
from reconstruction.core.arrays import Floats, Ints
from reconstruction.core.binning import Binning
from reconstruction.forward.optics import Medium
from reconstruction.geometry.mesh import Mesh
from reconstruction.setup.config import Config, OptodeConfig, SupportConfig
from reconstruction.setup.layouts import raster_of
from reconstruction.setup.problem import channel_mask, memory_of
from reconstruction.setup.projection import Projection, projection_of

_BIN_CUBES = 25_000  # a bin is as wide as one of so many cubes of the body: 1 mm for a mouse
_STRIDE = 2.0  # such widths from one bin that is fitted to the next, with one view
_EDGE = 0.1  # a bin beside one that is this much darker is at the body's rim


def has_camera(config: Config, mesh: Mesh) -> bool:
    """Whether the frames are pictures of a 3D body, lit by rays."""
    section = config.detectors
    if not (mesh.dimension == 3 and section.direction and section.start and config.optics):
        return False
    frame = raster_of("detectors", section, mesh).frame
    return frame is not None and min(frame) > 3 and config.sources.direction is not None


def for_the_fit(config: Config, mesh: Mesh) -> Config:
    """The configuration with the fit's own bins, and without a map or a support."""
    assert config.optics
    pitch = max(raster_of("detectors", config.detectors, mesh).pitches)
    size = max(round(cube_side(mesh, _BIN_CUBES) / pitch), 1)
    medium = config.optics.excitation.model_copy(update={"mua_map": None})
    changes = {
        "detectors": config.detectors.model_copy(update={"bin": size}),
        "optics": config.optics.model_copy(update={"excitation": medium}),
        "support": SupportConfig(),
    }
    return config.model_copy(update=changes)


@dataclass(frozen=True)
class Bench:
    """A scanner with a camera, and its measurement, which has the bins of `for_the_fit`."""

    config: Config
    measurement: ExcitationScan

    @property
    def binning(self) -> Binning:
        assert self.measurement.problem.binning
        return self.measurement.problem.binning

    @cached_property
    def camera(self) -> Projection:
        return projection_of("detectors", self.config.detectors, self.measurement.problem.mesh)

    @cached_property
    def centres(self) -> Floats:
        """A point of each bin's line of sight."""
        rows, columns = (
            Binning((1, pixels), (1, size)).means(np.arange(pixels)[None])[0]
            for pixels, size in zip(self.binning.frame, self.binning.size, strict=True)
        )
        return self.camera.raster.at(np.repeat(rows, len(columns)), np.tile(columns, len(rows)))

    @cached_property
    def grid(self) -> Ints:
        """The bins that are fitted, (rows, columns). Each of many views needs fewer."""
        problem, shape = self.measurement.problem, self.binning.shape
        width = max(np.multiply(self.camera.raster.pitches, self.binning.size))
        spacing = _STRIDE * cube_side(problem.mesh, _BIN_CUBES) * problem.view_count**0.25
        stride = int(np.clip(round(spacing / width), 1, max(min(shape) // 6, 1)))
        every = slice(stride // 2, None, stride)
        return np.arange(shape[0] * shape[1]).reshape(shape)[every, every]

    def usable(self, light: Floats) -> Floats:
        """The light of all bins as (views, beams, fitted bins), with 0 where it cannot serve."""
        darkest = minimum_filter(light.reshape(-1, *self.binning.shape), (1, 3, 3))
        usable = (darkest.reshape(light.shape) > _EDGE * light) & (light > noise_floor(light))
        if (links := self.measurement.rules.links) is not None:
            usable &= links[np.arange(len(light))]
        if self.binning.trivial:
            # Wider bins were cleaned of their dead pixels.
            usable &= ~channel_mask("detectors.dead", self.config.detectors.dead, light.shape[1])
        table = (light * usable)[:, self.grid.ravel()]
        table = table.reshape(self.measurement.problem.view_count, -1, self.grid.size)
        table[:, channel_mask("sources.dead", self.config.sources.dead, table.shape[1])] = 0
        return np.asarray(table)

    def experiment(self, medium: Medium, parts: list[Floats], light: Floats) -> Experiment:
        """`parts` add up to the medium's μa, and `light` is `usable`."""
        config, surface = self.config, self.measurement.problem.surface
        mesh, raster = surface.mesh, self.camera.raster
        points = self.centres[self.grid.ravel()]
        corner = np.multiply(raster.pitches, self.binning.frame) / 2
        places = np.column_stack(self.camera.pixels(points)) * raster.pitches - corner
        return Experiment(
            body=Body(surface, medium, parts, memory_of(config)),
            alignment=Alignment.of(config, mesh, self.camera),
            beams=beams_of(config.sources, mesh, _depths(config.sources, mesh, medium)),
            sight=Bundle.of(config.detectors, self.camera, points, _depths(config.detectors, mesh)),
            picture=places / np.linalg.norm(corner),
            light=light,
        )


def _depths(section: OptodeConfig, mesh: Mesh, medium: Medium | None = None) -> Floats | None:
    """How deep under each node the optodes act: as given, or else 1/μs′ of a source's `medium`."""
    if section.depth is None and medium:
        return np.asarray(lumped(mesh, medium.depth) / np.maximum(mesh.lumped_mass, 1e-300))
    return np.full(len(mesh.points), section.depth) if section.depth else None
