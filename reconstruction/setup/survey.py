"""Where a configuration's optodes meet the body, even if it cannot be built as it stands."""

from dataclasses import dataclass

import numpy as np

from reconstruction.core.arrays import Bools, Floats, Ints
from reconstruction.core.errors import FluostreamError
from reconstruction.forward.optodes import Optodes
from reconstruction.forward.problem import Problem
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.motion import Motion
from reconstruction.geometry.surface import Surface
from reconstruction.readers.nirfast import NirfastSet
from reconstruction.setup.config import Config, OptodeConfig
from reconstruction.setup.layouts import lay_out
from reconstruction.setup.patterns import pattern_beams
from reconstruction.setup.pose import Fiducials, fiducials_of, pose_of, view_motions
from reconstruction.setup.problem import make_problem, mesh_source
from reconstruction.setup.projection import Projection, projection_of

# Along a side of a frame. A larger camera is sampled.
_MOST_PIXELS = 200


@dataclass(frozen=True)
class Group:
    """The sources or the detectors, in the anatomy's coordinates.

    `numbers` says which of all `count` the other arrays hold: for a projector, the pattern that is
    brightest at each place. A ray that misses has its place where it passes the body's centre.
    `rays` has the projection of each view, if the optodes are rays.
    """

    name: str
    count: int
    numbers: Ints
    places: Floats
    missing: Bools
    dead: Bools
    rays: tuple[Projection, ...] = ()
    frame: tuple[int, int] | None = None


@dataclass(frozen=True)
class Survey:
    """A body with its optodes. `fault` says why the configuration cannot be built, if it cannot.

    `pose` takes the anatomy to the scanner, and `angles` are those of a stage.
    """

    mesh: Mesh
    regions: Ints | None
    unit: str
    groups: list[Group]
    fault: str
    pose: Motion
    fiducials: Fiducials | None
    angles: list[float]


def survey(config: Config) -> Survey:
    problem: Problem | None = None
    source, nirfast, fault = mesh_source(config), NirfastSet.at(config.mesh.file), ""
    try:
        problem = make_problem(config, source)
        surface, regions = problem.surface, problem.regions
    except FluostreamError as error:
        # The picture is most needed when the optodes are nowhere near the body.
        fault = str(error)
        surface, regions = Surface(source.mesh), source.cell_regions(config.mesh.regions)
    mesh, groups = surface.mesh, []
    motions = view_motions(config, mesh)
    for name, ending in (("sources", ".source"), ("detectors", ".meas")):
        section: OptodeConfig = getattr(config, name)
        if section.direction:
            groups.append(_rays(name, section, surface, motions))
        elif problem:
            placed: Optodes = getattr(problem, name)
            groups.append(_points(name, section, placed.positions))
        elif section.kind == "boundary":
            groups.append(_points(name, section, mesh.points[surface.nodes]))
        else:
            file = nirfast.files.get(ending) if nirfast else None
            table = lay_out(name, section, surface, file, motions[0])
            groups.append(_points(name, section, table.positions))
    tissue = config.optics is None or config.optics.excitation.in_tissue_terms
    return Survey(
        mesh=mesh,
        regions=regions,
        unit="mm" if tissue else "",
        groups=groups,
        fault=fault,
        pose=pose_of(config, mesh),
        fiducials=fiducials_of(config, mesh),
        angles=config.stage.angles if config.stage else [],
    )


def _points(name: str, section: OptodeConfig, places: Floats) -> Group:
    numbers = np.arange(len(places))
    dead = np.isin(numbers, section.dead)
    return Group(name, len(places), numbers, places, np.zeros_like(dead), dead)


def _rays(name: str, section: OptodeConfig, surface: Surface, motions: list[Motion]) -> Group:
    """The beams of all views, or a camera's or projector's pixels in the first."""
    projection = projection_of(name, section, surface.mesh)
    frame = projection.raster.frame if section.start else None
    points, numbers, count = _sampled(section, projection, frame)
    dead = np.isin(numbers, section.dead)
    rays = tuple(projection.moved(motion.inverse()) for motion in motions)
    shown = len(rays) if name == "sources" and section.kind != "pattern" else 1
    places, missing = [], []
    for view, motion in zip(rays[:shown], motions, strict=False):
        origins = motion.inverse()(points)
        hits = surface.first_hits(origins, view.direction, view.lens)
        directions = view.directions(origins)
        ahead = (surface.mesh.bounds.mean(axis=0) - origins) @ view.direction
        passing = origins + (ahead / (directions @ view.direction))[:, None] * directions
        places.append(np.where(hits.found[:, None], hits.places, passing))
        missing.append(~hits.found)
    return Group(
        name="patterns" if section.kind == "pattern" else name,
        count=count * shown,
        numbers=(count * np.arange(shown)[:, None] + numbers).ravel(),
        places=np.vstack(places),
        missing=np.concatenate(missing),
        dead=np.tile(dead, shown),
        rays=rays,
        frame=frame,
    )


def _sampled(
    section: OptodeConfig, projection: Projection, frame: tuple[int, int] | None
) -> tuple[Floats, Ints, int]:
    """A point of each ray that is drawn, its number, and how many numbers there are."""
    if section.kind == "pattern" and section.file:
        points, powers = pattern_beams(section.file, projection.raster)
        return points, powers.argmax(axis=1), powers.shape[1]
    if frame is None:
        points = projection.points()
        return points, np.arange(len(points)), len(points)
    kept = [np.linspace(0, side - 1, min(side, _MOST_PIXELS)).round() for side in frame]
    rows, columns = (index.ravel() for index in np.meshgrid(*kept, indexing="ij"))
    numbers = (rows * frame[1] + columns).astype(int)
    return projection.raster.at(rows, columns), numbers, frame[0] * frame[1]
