"""Known concentrations for the simulated scanner."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from reconstruction.core.arrays import Floats, Ints, blocks, squared_rows
from reconstruction.core.errors import FluostreamError
from reconstruction.forward.problem import Problem
from reconstruction.geometry.mesh import Mesh
from reconstruction.model.result import Result
from reconstruction.setup.layouts import vector
from reconstruction.setup.simulation_config import Inclusion

# Offsets from the centre in half-widths of the mesh, and relative strengths.
_DEFAULT = (((-0.45, 0.3, 0.2), 1.0), ((0.5, 0.2, 0.2), 0.8), ((0.0, -0.5, -0.2), 0.9))
# In radii: the distance beyond which each profile is nothing.
_EXTENTS = {"ball": 1.0, "bump": 1.0, "cube": 3**0.5, "gaussian": 5.0}
# A profile is integrated over pieces of cells, about this many to its radius.
_PIECES = {"ball": 6, "bump": 4, "cube": 6, "gaussian": 1.5}
_MOST_HALVINGS = 5


def default_phantom(problem: Problem) -> list[Inclusion]:
    """Three smooth bumps that lie within the support, whatever its shape."""
    points = problem.mesh.points[problem.support]
    low, high = points.min(axis=0), points.max(axis=0)
    outside = problem.mesh.points[problem.mesh.used & ~problem.support]
    # In tissue, a typical fluorescence yield in 1/mm.
    scale = 0.01 if problem.unit else 1.0
    inclusions = []
    for offset, value in _DEFAULT:
        aim = (low + high + np.array(offset[: len(low)]) * (high - low) * 1.1) / 2
        center = points[np.linalg.norm(points - aim, axis=1).argmin()]
        room = np.linalg.norm(outside - center, axis=1).min(initial=np.inf)
        radius = min(0.16 * np.ptp(problem.mesh.bounds, axis=0)[:2].min(), room)
        inclusions.append(
            Inclusion(
                shape="bump", center=center.tolist(), radius=float(radius), value=scale * value
            )
        )
    return inclusions


def at_scan(inclusions: Sequence[Inclusion], scan: int, mesh: Mesh) -> list[Inclusion]:
    """The inclusions as they are during that scan, standing still."""
    moved = []
    for number, inclusion in enumerate(inclusions):
        now: dict[str, Any] = {"velocity": None, "growth": 1.0, "course": None}
        now["value"] = inclusion.value * strength(inclusion, scan)
        if inclusion.center:
            center = vector(f"phantom[{number}].center", inclusion.center, mesh)
            if inclusion.velocity:
                center += scan * vector(f"phantom[{number}].velocity", inclusion.velocity, mesh)
            now["center"] = center.tolist()
        moved.append(inclusion.model_copy(update=now))
    return moved


def strength(inclusion: Inclusion, scan: int) -> float:
    """The factor on the inclusion's value during that scan."""
    try:
        factor = inclusion.growth**scan
    except OverflowError:
        raise FluostreamError(
            f"growth = {inclusion.growth:g} overflows by scan {scan}. Give a course instead."
        ) from None
    if inclusion.course:
        scans, factors = np.transpose(inclusion.course)
        factor *= np.interp(scan, scans, factors)
    return float(factor)


def described(inclusions: Sequence[Inclusion], amounts: Sequence[float]) -> dict[str, Any]:
    """Inclusions that stand still, and the ∫c of each, as a scan's metadata."""
    keys = {"shape", "center", "radius", "region", "value"}
    metadata: dict[str, Any] = {"phantom": [], "amounts": []}
    for inclusion, amount in zip(inclusions, amounts, strict=True):
        if inclusion.shape == "background":
            metadata["background"] = metadata.get("background", 0.0) + inclusion.value
        else:
            metadata["phantom"].append(inclusion.model_dump(include=keys, exclude_none=True))
            metadata["amounts"].append(amount)
    return metadata


def truth_of(result: Result) -> Floats | None:
    """The phantom of a simulated scan on the result's nodes, or None for any other scan."""
    scene, metadata = result.scene, result.scan.metadata
    try:
        inclusions = [Inclusion.model_validate(item) for item in metadata["phantom"]]
        inclusions.append(Inclusion(shape="background", value=metadata.get("background", 0.0)))
        body = Body(scene.mesh, scene.regions, averaged=bool(metadata.get("averaged")))
        return body.concentration(inclusions)
    except (FluostreamError, KeyError, TypeError, ValueError):
        return None


@dataclass(frozen=True)
class Body:
    """A mesh that inclusions are put on, with the region of each cell if it has any.

    With `averaged`, a node gets the mean around it and not the value at it. That keeps the
    amount and the centre of an inclusion that spans only a few cells.
    """

    mesh: Mesh
    regions: Ints | None
    averaged: bool

    def concentration(self, inclusions: Sequence[Inclusion]) -> Floats:
        """The sum of the inclusions, as nodal values."""
        total = np.zeros(len(self.mesh.points))
        for inclusion in inclusions:
            total += inclusion.value * self.form(inclusion)
        return total

    def form(self, inclusion: Inclusion) -> Floats:
        """The nodal values of the inclusion, were its value 1."""
        if inclusion.shape == "background":
            return 1.0 * self.mesh.used
        if inclusion.shape == "region":
            cells, corners = self._cells_of(inclusion.region), self.mesh.dimension + 1
            return self._nodal(cells, np.full((len(cells), corners), 1 / corners))
        if self.averaged:
            return self._nodal(*self._integrals(inclusion))
        return profile(inclusion, self.mesh.points)

    def _cells_of(self, region: int | None) -> Ints:
        if self.regions is None:
            raise FluostreamError(
                f"The phantom names region {region}, but the mesh has no region labels."
            )
        if region not in self.regions:
            raise FluostreamError(
                f"The phantom names region {region}, but the mesh has the regions "
                f"{', '.join(map(str, np.unique(self.regions)))}."
            )
        return np.flatnonzero(self.regions == region)

    @cached_property
    def _spheres(self) -> tuple[Floats, Floats]:
        """The centre and radius of a sphere around each cell."""
        corners = self.mesh.points[self.mesh.cells]
        centres = corners.mean(axis=1)
        return centres, np.sqrt(squared_rows(corners - centres[:, None]).max(axis=1))

    def _integrals(self, inclusion: Inclusion) -> tuple[Ints, Floats]:
        """The cells near the inclusion, and its mean in each against each corner's hat."""
        assert inclusion.center and inclusion.radius
        centres, radii = self._spheres
        reach = _EXTENTS[inclusion.shape] * inclusion.radius + radii
        cells = np.flatnonzero(squared_rows(centres - inclusion.center) <= reach**2)
        pieces = _PIECES[inclusion.shape] * radii[cells].max(initial=0) / inclusion.radius
        halvings = min(int(np.ceil(np.log2(max(pieces, 2)))), _MOST_HALVINGS)
        rule = _piece_centres(self.mesh.dimension, halvings)
        means = np.empty((len(cells), rule.shape[1]))
        for rows in blocks(len(cells), 2**18 // len(rule)):
            points = rule @ self.mesh.points[self.mesh.cells[cells[rows]]]
            means[rows] = profile(inclusion, points) @ rule / len(rule)
        return cells, means

    def _nodal(self, cells: Ints, means: Floats) -> Floats:
        mesh = self.mesh
        amounts = means * mesh.volumes[cells, None]
        sums = np.bincount(mesh.cells[cells].ravel(), amounts.ravel(), len(mesh.points))
        return np.asarray(sums / np.where(mesh.used, mesh.lumped_mass, 1))


def profile(inclusion: Inclusion, points: Floats) -> Floats:
    """A ball, cube, bump or Gaussian with a peak of 1, at points (..., dimension)."""
    offsets = (points - np.array(inclusion.center)) / np.array(inclusion.radius)
    squared = squared_rows(offsets)
    match inclusion.shape:
        case "ball":
            return 1.0 * (squared <= 1)
        case "cube":
            return np.asarray(1.0 * (np.abs(offsets).max(axis=-1) <= 1))
        case "bump":
            return np.maximum(1 - squared, 0)
        case _:
            return np.exp(-squared / 2)


@cache
def _piece_centres(dimension: int, halvings: int) -> Floats:
    """Barycentric coordinates of the centres of a cell's equal pieces, (pieces, corners)."""
    cell = Mesh(np.eye(dimension + 1, dimension), np.arange(dimension + 1)[None])
    for _ in range(halvings):
        cell, _ = cell.refined()
    centres = cell.points[cell.cells].mean(axis=1)
    return np.column_stack([centres, 1 - centres.sum(axis=1)])
