"""Where a configuration's optodes meet the body, even if it cannot be built as it stands."""

from dataclasses import dataclass

import numpy as np

from reconstruction.core.arrays import Bools, Floats, Ints
from reconstruction.core.errors import FluostreamError
from reconstruction.forward.optodes import Optodes
from reconstruction.forward.problem import Problem
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.surface import Surface
from reconstruction.readers.nirfast import NirfastSet
from reconstruction.setup.config import Config, OptodeConfig
from reconstruction.setup.layouts import lay_out, raster_of, vector
from reconstruction.setup.meshes import coarse_mesh
from reconstruction.setup.pose import pose_of
from reconstruction.setup.problem import make_problem, memory_of

# Along a side of a frame. A larger camera is sampled.
_MOST_PIXELS = 200


@dataclass(frozen=True)
class Group:
    """The sources or the detectors. `numbers` says which of all `count` the other arrays hold.

    A line that misses has its place where it passes the body's centre.
    """

    name: str
    count: int
    numbers: Ints
    places: Floats
    missing: Bools
    dead: Bools
    direction: Floats | None = None
    frame: tuple[int, int] | None = None


@dataclass(frozen=True)
class Survey:
    """`fault` says why the configuration cannot be built, if it cannot."""

    mesh: Mesh
    regions: Ints | None
    unit: str
    groups: list[Group]
    fault: str


def survey(config: Config) -> Survey:
    problem: Problem | None = None
    nirfast, fault = NirfastSet.at(config.mesh.file), ""
    try:
        problem = make_problem(config)
        surface, regions = problem.surface, problem.regions
    except FluostreamError as error:
        # The picture is most needed when the optodes are nowhere near the body.
        fault, source = str(error), coarse_mesh(config, nirfast, memory_of(config))
        surface, regions = Surface(source.mesh), source.cell_regions(config.mesh.regions)
    groups = []
    for name, ending in (("sources", ".source"), ("detectors", ".meas")):
        section: OptodeConfig = getattr(config, name)
        if section.direction:
            groups.append(_lines(name, section, surface))
        elif problem:
            placed: Optodes = getattr(problem, name)
            groups.append(_points(name, section, placed.positions))
        elif section.kind == "boundary":
            groups.append(_points(name, section, surface.mesh.points[surface.nodes]))
        else:
            file = nirfast.files.get(ending) if nirfast else None
            table = lay_out(name, section, surface, file, pose_of(config, surface.mesh))
            groups.append(_points(name, section, table.positions))
    tissue = config.optics is None or config.optics.excitation.in_tissue_terms
    return Survey(surface.mesh, regions, "mm" if tissue else "", groups, fault)


def _points(name: str, section: OptodeConfig, places: Floats) -> Group:
    numbers = np.arange(len(places))
    dead = np.isin(numbers, section.dead)
    return Group(name, len(places), numbers, places, np.zeros_like(dead), dead)


def _lines(name: str, section: OptodeConfig, surface: Surface) -> Group:
    mesh = surface.mesh
    raster = raster_of(name, section, mesh)
    if raster.frame:
        kept = [np.linspace(0, n - 1, min(n, _MOST_PIXELS)).round() for n in raster.frame]
        rows, columns = (index.ravel() for index in np.meshgrid(*kept, indexing="ij"))
        origins, numbers = raster.at(rows, columns), (rows * raster.frame[1] + columns).astype(int)
    else:
        origins = raster.points()
        numbers = np.arange(len(origins))
    direction = vector(f"{name}.direction", section.direction, mesh)
    direction = direction / np.linalg.norm(direction)
    hits = surface.first_hits(origins, direction)
    passing = origins + np.outer((mesh.bounds.mean(axis=0) - origins) @ direction, direction)
    return Group(
        name=name,
        count=int(np.prod(raster.counts)),
        numbers=numbers,
        places=np.where(hits.found[:, None], hits.places, passing),
        missing=~hits.found,
        dead=np.isin(numbers, section.dead),
        direction=direction,
        frame=raster.frame,
    )
