"""Cameras, scanned lasers and projectors: optodes where rays meet the body, in every view."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from math import factorial

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from reconstruction.core.arrays import Bools, Floats
from reconstruction.core.binning import Binning
from reconstruction.core.errors import FluostreamError, point_text
from reconstruction.core.threads import in_parallel
from reconstruction.forward.optics import Medium
from reconstruction.forward.optodes import Optodes, joined, spots
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.motion import Motion
from reconstruction.geometry.sampling import point_sampler
from reconstruction.geometry.surface import Surface
from reconstruction.setup.config import Config, OptodeConfig
from reconstruction.setup.patterns import pattern_beams
from reconstruction.setup.projection import Projection, projection_of

_SAMPLES = 4  # lines of sight along each side of a bin, at most
_MOST_BINS = 4096
_MOST_THINNING = 4
# Under a camera in reflection every pair has its own weight, and the build grows with the pairs.
_MOST_PAIRS_IN_REFLECTION = 20_000


def line_optodes(
    name: str,
    section: OptodeConfig,
    surface: Surface,
    medium: Medium,
    views: Sequence[Projection],
    *,
    expect_misses: bool,
) -> Optodes:
    """One optode for each beam or pixel. `name` is "sources" or "detectors"."""
    origins = [view.points() for view in views]
    optodes = _along_rays(name, section, surface, medium, views, origins)
    if not (optodes.live.all() or expect_misses):
        missed = np.count_nonzero(~optodes.live)
        warnings.warn(
            f"{missed} of {len(optodes)} {name} look past the mesh and are left out.", stacklevel=2
        )
    return optodes


def pattern_optodes(
    section: OptodeConfig, surface: Surface, medium: Medium, motions: Sequence[Motion]
) -> Optodes:
    """One source for each picture of a projector. Light that passes the body is lost."""
    assert section.file
    projector = projection_of("sources", section, surface.mesh)
    points, powers = pattern_beams(section.file, projector.raster)
    views = []
    for to_anatomy in (motion.inverse() for motion in motions):
        rays, origins = projector.moved(to_anatomy), to_anatomy(points)
        beams = _along_rays("sources", section, surface, medium, [rays], [origins])
        landed = csr_array(powers * beams.live[:, None])
        totals = landed.sum(axis=0)
        live = totals > 0
        centres = landed.T @ beams.positions / np.where(live, totals, 1)[:, None]
        positions = np.where(live[:, None], centres, powers.T @ origins)
        views.append(Optodes(positions, csr_array(beams.loads @ landed), None, live))
    return joined(views)


def binned_optodes(
    section: OptodeConfig,
    surface: Surface,
    medium: Medium,
    views: Sequence[Projection],
    binning: Binning,
) -> Optodes:
    """The mean of each bin's pixels. A bin that is not wholly on the body is left out."""
    rows, columns = (_samples(*sizes) for sizes in zip(binning.frame, binning.size, strict=True))
    row, column = np.broadcast_arrays(rows[:, None, :, None], columns[None, :, None, :])
    origins = [view.raster.at(row.ravel(), column.ravel()) for view in views]
    samples = _along_rays("detectors", section, surface, medium, views, origins)
    per_bin = rows.shape[1] * columns.shape[1]
    live = np.asarray(samples.live.reshape(-1, per_bin).all(axis=1))
    if not live.any():
        raise FluostreamError("No whole bin of [detectors] lies on the body. Lower detectors.bin.")
    numbers = np.arange(len(samples))
    averaging = csr_array((np.full(len(samples), 1 / per_bin), (numbers, numbers // per_bin)))
    loads = csr_array(samples.loads @ averaging @ diags_array(1.0 * live))
    places = np.where(np.repeat(live, per_bin)[:, None], samples.positions, np.vstack(origins))
    return Optodes(averaging.T @ places, loads, None, live)


def choose_binning(
    config: Config, surface: Surface, medium: Medium, sources: Optodes, motions: Sequence[Motion]
) -> Binning | None:
    """The frame and the bins of the detectors, if they are a camera with flat frames."""
    section = config.detectors
    if section.kind not in ("camera", "laser") or not section.start:
        return None
    camera = projection_of("detectors", section, surface.mesh).moved(motions[0].inverse())
    raster = camera.raster
    if raster.frame is None:
        if section.bin not in (None, 1):
            raise FluostreamError("detectors.bin needs a count that is 1 along one of the axes.")
        return None
    if section.bin is not None:
        sizes = [section.bin] * 2
    elif config.version == 1:
        sizes = [1, 1]
    else:
        width = _bin_width(camera, surface, medium, sources, len(motions))
        sizes = [max(int(width / pitch + 0.3), 1) if pitch else 1 for pitch in raster.pitches]
    return Binning(raster.frame, (min(sizes[0], raster.frame[0]), min(sizes[1], raster.frame[1])))


def sees_the_sources(sources: Optodes, detectors: Floats, mesh: Mesh) -> bool:
    """Whether most sources have a detector close by, as in reflection."""
    if not (sources.live.any() and len(detectors)):
        return False
    offsets = sources.positions[sources.live, None] - detectors
    nearest = np.linalg.norm(offsets, axis=2).min(axis=1)
    thickness = np.ptp(mesh.bounds, axis=0).min()
    return bool(np.median(nearest) < 0.3 * thickness)


def _bin_width(
    camera: Projection, surface: Surface, medium: Medium, sources: Optodes, views: int
) -> float:
    """As wide as the mesh's cells; but diffuse light has no detail far below 1/μs′."""
    mesh, raster = surface.mesh, camera.raster
    assert raster.frame is not None
    cell = (factorial(mesh.dimension) * float(np.median(mesh.volumes))) ** (1 / mesh.dimension)
    width = max(cell, 0.6 * float(np.median(medium.depth)))

    rows, columns = np.meshgrid(*(np.linspace(0, n - 1, min(n, 32)) for n in raster.frame))
    hits = camera.hits(surface, raster.at(rows.ravel(), columns.ravel()))
    # The views see much of the same skin, so each of many needs fewer bins.
    most = _MOST_BINS / min(views, _MOST_THINNING)
    if sees_the_sources(sources[: len(sources) // views], hits.places[hits.found], mesh):
        most = min(most, max(_MOST_PAIRS_IN_REFLECTION // len(sources), 64))
    sides = [n * pitch for n, pitch in zip(raster.frame, raster.pitches, strict=True) if pitch]
    covered = np.prod(sides) * hits.found.mean()
    return max(width, float(covered / most) ** (1 / max(len(sides), 1)))


def _samples(pixels: int, size: int) -> Floats:
    """For each bin along one axis, the pixel coordinates that stand for it, (bins, samples)."""
    first = np.arange(0, pixels, size)
    widths = np.minimum(size, pixels - first)
    count = min(size, _SAMPLES)
    shares = (np.arange(count) + 0.5) / count
    return np.asarray(first[:, None] - 0.5 + widths[:, None] * shares)


def _along_rays(
    name: str,
    section: OptodeConfig,
    surface: Surface,
    medium: Medium,
    views: Sequence[Projection],
    points: Sequence[Floats],
) -> Optodes:
    """An optode for the ray through each of each view's `points`."""
    mesh, origins = surface.mesh, np.vstack(points)
    rays = list(zip(views, points, strict=True))
    hits = list(in_parallel(lambda view: view[0].hits(surface, view[1]), rays))
    live = np.concatenate([part.found for part in hits])
    if not live.any():
        low, high = mesh.bounds
        raise FluostreamError(
            f"No pixel of [{name}] sees the mesh. The mesh spans {point_text(low)} to "
            f"{point_text(high)}, and the grid {point_text(origins.min(axis=0))} to "
            f"{point_text(origins.max(axis=0))}: are they in the same unit (mm, cm, m), and is "
            "the direction right? If the scanner has coordinates of its own, give a [pose]."
        )
    # A line that misses stands in as a copy of the first that does not.
    standing = np.where(live, np.arange(len(live)), live.argmax())
    places = np.vstack([part.places for part in hits])[standing]
    on_the_surface = section.depth == 0 or (section.depth is None and name == "detectors")
    if on_the_surface and not section.fwhm:
        sampler = csr_array(vstack([part.sampler for part in hits]))
        optodes = Optodes(places, csr_array(sampler[standing].T), None, live)
    else:
        directions = np.vstack([view.directions(through) for view, through in rays])[standing]
        optodes = _inside(name, section, surface, medium, places, directions, live)
    return replace(optodes, positions=np.where(live[:, None], optodes.positions, origins))


def _inside(
    name: str,
    section: OptodeConfig,
    surface: Surface,
    medium: Medium,
    places: Floats,
    directions: Floats,
    live: Bools,
) -> Optodes:
    """Spots under the `places`: along the beam for a laser, else along the surface's normal."""
    feet, normals, facets = surface.project(places)
    depth = np.full(len(places), section.depth or 0.0)
    if section.depth is None and name == "sources":
        depth = surface.at_facets(medium.depth, facets)
    along_normal = feet + depth[:, None] * normals
    along_beam = feet + depth[:, None] * directions
    inside = point_sampler(surface.mesh, np.vstack([along_normal, along_beam]))[1]
    normal_stays, beam_stays = inside.reshape(2, -1)
    centres = along_normal
    # The steps of a voxel surface have normals that mean nothing, and show it by leading out.
    if section.kind != "camera" or not normal_stays.all():
        centres = np.where(beam_stays[:, None], along_beam, along_normal)
    # A few rays may meet a part thinner than the depth, such as an ear. If most do, a unit is off.
    through = ~(normal_stays | beam_stays)
    if through[live].mean() < 0.5:
        centres = np.where(through[:, None], feet, centres)
    fwhm = np.full(len(places), section.fwhm or 0.0)
    return Optodes(centres, spots(name, surface, centres, normals, fwhm), None, live)
