"""The rays of a camera, a scanned laser or a projector: parallel, or through a pinhole lens."""

from dataclasses import dataclass, replace

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.motion import Motion
from reconstruction.geometry.surface import Hits, Surface
from reconstruction.setup.config import OptodeConfig
from reconstruction.setup.layouts import Raster, listed_points, raster_of, vector


@dataclass(frozen=True)
class Projection:
    """A bundle of rays: one through each point of a `layout`, which is a raster or a list.

    They run along the unit vector `direction`, or else from the pinhole `lens`, whose axis that is.
    """

    layout: Raster | Floats
    direction: Floats
    lens: Floats | None = None

    @property
    def raster(self) -> Raster:
        assert isinstance(self.layout, Raster)
        return self.layout

    def points(self) -> Floats:
        """One point of each ray."""
        return self.layout.points() if isinstance(self.layout, Raster) else self.layout

    def directions(self, points: Floats) -> Floats:
        """The unit vector of the ray through each of these points."""
        if self.lens is None:
            return np.broadcast_to(self.direction, points.shape)
        rays = points - self.lens
        return np.asarray(rays / np.linalg.norm(rays, axis=1, keepdims=True))

    def hits(self, surface: Surface, points: Floats) -> Hits:
        """Where the ray through each of these points enters the body."""
        if self.lens is not None:
            depths = (surface.mesh.points[surface.nodes] - self.lens) @ self.direction
            if depths.min() <= 0:
                raise FluostreamError(
                    "The body reaches behind a lens. distance is the length from the lens to the "
                    "plane of start and stop, in the unit of the mesh: check it, and direction."
                )
        return surface.first_hits(points, self.direction, self.lens)

    def pixels(self, points: Floats) -> tuple[Floats, Floats]:
        """The row and the column at which each of these points is seen."""
        raster, rays = self.raster, self.directions(points)
        steps = np.broadcast_to(raster.steps, (len(points), *raster.steps.shape))
        # start + Σ index · step + length · ray is the point.
        axes = np.concatenate([steps, rays[:, None]], axis=1)
        unknowns = np.einsum("nd,ndk->nk", points - raster.start, np.linalg.pinv(axes))
        indices = np.zeros((len(points), 2))
        indices[:, : len(raster.steps)] = unknowns[:, :-1]
        return indices[:, 1], indices[:, 0]

    def moved(self, motion: Motion) -> "Projection":
        """The same rays after a motion. The inverse of a pose takes them to the anatomy."""
        layout = self.layout
        if isinstance(layout, Raster):
            layout = replace(layout, start=motion(layout.start), steps=motion.rotate(layout.steps))
        else:
            layout = motion(layout)
        lens = None if self.lens is None else motion(self.lens)
        return Projection(layout, motion.rotate(self.direction), lens)


def projection_of(name: str, section: OptodeConfig, mesh: Mesh) -> Projection:
    """The rays of the section `name`, in the scanner's coordinates."""
    direction = vector(f"{name}.direction", section.direction, mesh)
    direction = direction / np.linalg.norm(direction)
    layout: Raster | Floats
    if section.start:
        layout = raster_of(name, section, mesh)
        middle = layout.start + (np.array(layout.counts) - 1) / 2 @ layout.steps
    else:
        layout = listed_points(name, section, mesh, None).positions
        middle = (layout.min(axis=0) + layout.max(axis=0)) / 2
    lens = middle - section.distance * direction if section.distance else None
    projection = Projection(layout, direction, lens)
    if not section.offset:
        return projection
    offset = vector(f"{name}.offset", section.offset, mesh)
    return projection.moved(Motion(np.eye(mesh.dimension), offset))
