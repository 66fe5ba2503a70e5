"""The scanner's beams and lines of sight on the body, as functions of its misalignment."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.linalg import null_space
from scipy.sparse import csr_array, diags_array, eye_array, kron

from reconstruction.core.arrays import Bools, Floats, Ints, squared_rows
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.motion import Motion
from reconstruction.geometry.sampling import point_sampler
from reconstruction.geometry.surface import Surface
from reconstruction.setup.config import Config, OptodeConfig, StageConfig
from reconstruction.setup.patterns import pattern_beams
from reconstruction.setup.pose import pose_of, view_motions
from reconstruction.setup.projection import Projection, projection_of

# A misalignment is one vector: the animal's shift in mm and turn in degrees, and the offsets in mm
# of the beams and of the stage with the animal on it.
SHIFT, TURN, BEAMS, STAGE = slice(0, 3), slice(3, 6), slice(6, 9), slice(9, 12)
UNKNOWNS = 12
_STEP = 1e-4
_GRAZING = 0.2  # the cosine below which a ray's landing place moves too fast to follow
_MOST_BEAMS = 6000


@dataclass(frozen=True)
class Bundle:
    """Optodes as sums of the rays through `points`, with the `shares` (rays, optodes).

    A ray acts at the `depths` (by node) under the place where it lands, or else on the surface.
    """

    projection: Projection
    points: Floats
    shares: csr_array
    depths: Floats | None

    @classmethod
    def of(
        cls, section: OptodeConfig, projection: Projection, points: Floats, depths: Floats | None
    ) -> "Bundle":
        """An optode for each point."""
        bundle = cls(projection, points, eye_array(len(points), format="csr"), depths)
        return bundle.widened(section.fwhm / np.sqrt(8 * np.log(2))) if section.fwhm else bundle

    def widened(self, sigma: float) -> "Bundle":
        """Each ray as four, with the variance of a Gaussian spot. A pattern is wide enough."""
        if len(self.points) > 4 * self.shares.shape[1]:
            return self
        across = null_space(self.projection.direction[None]).T
        corners = sigma * np.array(list(product((-1, 1), repeat=2))) @ across
        points = (self.points[:, None] + corners).reshape(-1, 3)
        shares = csr_array(kron(self.shares, np.full((4, 1), 0.25)))
        return replace(self, points=points, shares=shares)


def beams_of(section: OptodeConfig, mesh: Mesh, depths: Floats | None) -> Bundle:
    """The light of a laser or a projector."""
    projection = projection_of("sources", section, mesh)
    if section.kind != "pattern":
        return Bundle.of(section, projection, projection.points(), depths)
    assert section.file
    points, powers = pattern_beams(section.file, projection.raster, _MOST_BEAMS)
    return Bundle(projection, points, csr_array(powers), depths)


@dataclass(frozen=True)
class Alignment:
    """The configured geometry, from which a misalignment departs.

    `pivot` and `radius` are the middle and the size of the part of the body that the camera sees.
    """

    stage: StageConfig | None
    pose: Motion
    pivot: Floats
    radius: float

    @classmethod
    def of(cls, config: Config, mesh: Mesh, camera: Projection) -> "Alignment":
        pose = pose_of(config, mesh)
        pixels = np.column_stack(camera.pixels(view_motions(config, mesh)[0](mesh.points)))
        seen = ((pixels >= 0) & (pixels <= np.array(camera.raster.frame))).all(axis=1)
        weights, points = mesh.lumped_mass * (seen + 1e-9), pose(mesh.points)
        pivot = np.average(points, axis=0, weights=weights)
        radius = np.sqrt(np.average(squared_rows(points - pivot), weights=weights))
        return cls(config.stage, pose, pivot, float(radius))

    def posed(self, error: Floats) -> Motion:
        """From the anatomy's coordinates to the scanner's, before a stage turns."""
        return Motion.of(error[TURN], self.pivot, error[SHIFT] + error[STAGE]).after(self.pose)

    def camera(self, error: Floats, view: int) -> Motion:
        """From the scanner's coordinates to the anatomy's."""
        motion = self.posed(error)
        if stage := self.stage:
            turn = stage.angles[view] * np.array(stage.axis) / np.linalg.norm(stage.axis)
            motion = Motion.of(turn, stage.center + error[STAGE]).after(motion)
        return motion.inverse()

    def beams(self, error: Floats, view: int) -> Motion:
        return self.camera(error, view).after(Motion(np.eye(3), error[BEAMS]))


def nudged(error: Floats) -> Floats:
    """The misalignment with a small step in each unknown in turn, as `Landing.slopes` needs."""
    return np.asarray(error + _STEP * np.eye(UNKNOWNS))


class Landing:
    """Where a bundle meets the body after a `motion`. Rays that miss are left out."""

    def __init__(self, bundle: Bundle, motion: Motion, surface: Surface) -> None:
        self._bundle, self._mesh = bundle, surface.mesh
        hits = bundle.projection.moved(motion).hits(surface, motion(bundle.points))
        self._rays = np.flatnonzero(hits.found)
        self.shares = csr_array(bundle.shares[self._rays])
        self.places = hits.places[self._rays]
        on_facets = csr_array(hits.sampler[self._rays])
        facets = self._mesh.points[on_facets.indices.reshape(-1, 3)]
        normals = np.cross(facets[:, 1] - facets[:, 0], facets[:, 2] - facets[:, 0])
        self._normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        directions = self._in_anatomy(motion)[1]
        self.cosines = np.abs(np.vecdot(self._normals, directions))
        self._depths = np.zeros(len(self._rays))
        self._samplers = [on_facets]
        if bundle.depths is not None and len(self._rays):
            depths = on_facets @ bundle.depths
            in_cells, inside = point_sampler(self._mesh, self.places + depths[:, None] * directions)
            self._depths = depths * inside
            # Where the body is thinner than the depth, the ray acts on the surface.
            self._samplers = [in_cells, csr_array(on_facets * ~inside[:, None])]
            self._samplers[1].eliminate_zeros()
        self.inner = self.places + self._depths[:, None] * directions

    @cached_property
    def loads(self) -> csr_array:
        """(nodes, optodes)."""
        return csr_array(sum(sampler.T @ self.shares for sampler in self._samplers))

    @property
    def whole(self) -> Bools:
        """The optodes all of whose rays land."""
        return np.asarray(self.shares.sum(axis=0) > 0.999)

    def slopes(self, motions: list[Motion]) -> list[csr_array]:
        """The derivatives of `loads` towards the motions of the `nudged` misalignments."""
        gradients = _gradients(self._mesh, self._samplers[0])
        followed = csr_array(diags_array(1.0 * (self.cosines > _GRAZING)) @ self.shares)
        rows = np.repeat(np.arange(len(self._rays)), np.diff(self._samplers[0].indptr))
        slopes = []
        for motion in motions:
            # Each ray stays on its facet's plane, and in its cell.
            origins, directions = self._in_anatomy(motion)
            lengths = np.vecdot(self.places - origins, self._normals)
            lengths = lengths / np.vecdot(directions, self._normals) + self._depths
            velocities = (origins + lengths[:, None] * directions - self.inner) / _STEP
            change = self._samplers[0].copy()
            change.data = np.vecdot(gradients, velocities[rows])
            slopes.append(csr_array(change.T @ followed))
        return slopes

    def _in_anatomy(self, motion: Motion) -> tuple[Floats, Floats]:
        points = self._bundle.points[self._rays]
        return motion(points), motion.rotate(self._bundle.projection.directions(points))


def _gradients(mesh: Mesh, sampler: csr_array) -> Floats:
    """For each entry of a sampler, the gradient of its hat function in the cell or the facet."""
    if not sampler.nnz:
        return np.empty((0, 3))
    nodes: Ints = sampler.indices.reshape(-1, np.diff(sampler.indptr).max())
    edges = mesh.points[nodes[:, 1:]] - mesh.points[nodes[:, :1]]
    others = np.linalg.solve(edges @ edges.mT, edges)
    return np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1).reshape(-1, 3)
