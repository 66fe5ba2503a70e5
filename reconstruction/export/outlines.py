"""Slices and projections of a body, with the outlines of its skin and its regions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from reconstruction.core.arrays import Floats, Ints
from reconstruction.export.views import View, normal_of
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.sampling import Grid, GridSampler

_FLAT_PIXELS, _SLICE_PIXELS, _VOXELS = 130_000, 30_000, 130_000
# Seen through the whole body, more outlines would hide the image.
_MOST_REGIONS, _MOST_PROJECTED = 24, 10
# Empty pixels around a layer, so that every outline closes.
_BORDER = 4


@dataclass(frozen=True)
class Layer:
    """Pixels (across, up) of several fields, NaN outside the body, and their centres.

    `regions` has the share of each outlined region in each pixel.
    """

    fields: list[Floats]
    regions: list[Floats]
    body: Floats
    across: Floats
    up: Floats

    def paint(self, axes: Any, field: int, colours: str, scale: Any) -> Any:
        """Draw a field up to the skin. Returns what a colour bar needs."""
        pixels = self.fields[field]
        # Outside pixels take the nearest value, so that the skin can cut the image smoothly.
        distance, nearest = ndimage.distance_transform_edt(np.isnan(pixels), return_indices=True)
        pixels = np.where(distance < _BORDER - 1, pixels[tuple(nearest)], np.nan)
        half = (self.across[1] - self.across[0]) / 2
        extent = np.concatenate([self.across[[0, -1]], self.up[[0, -1]]]) + [-half, half] * 2
        style = {"origin": "lower", "aspect": "auto", "interpolation": "bilinear"}
        shown = axes.imshow(pixels.T, colours, scale, extent=extent, **style)
        axes.contourf(self.across, self.up, self.body.T, [-1, 0.5], colors="white")
        return shown

    def fill(self, axes: Any, colour: str) -> None:
        axes.contourf(self.across, self.up, self.body.T, [0.5, 2], colors=colour)

    def outline(self, axes: Any, colour: str) -> None:
        for shares in self.regions:
            self.contour(axes, shares, 0.5, colors=colour, linewidths=0.6, alpha=0.45)
        self.contour(axes, self.body, 0.5, colors="0.35", linewidths=0.9)

    def contour(self, axes: Any, pixels: Floats, level: float, **style: Any) -> None:
        pixels = np.nan_to_num(pixels)
        if pixels.min() < level < pixels.max():
            axes.contour(self.across, self.up, pixels.T, [level], **style)


class Body:
    """A mesh with its regions, if any, and the nodal `fields` that are to be shown on it."""

    def __init__(self, mesh: Mesh, regions: Ints | None, fields: list[Floats]) -> None:
        self._mesh, self._fields = mesh, fields
        self._shares = [] if regions is None else _region_shares(mesh, regions)

    @cached_property
    def grid(self) -> Grid:
        """The voxels of `volumes`."""
        sizes = np.ptp(self._mesh.bounds, axis=0)
        spacing = (sizes.prod() / _VOXELS) ** (1 / len(sizes))
        return Grid.around(self._mesh, min(spacing, sizes.min() / 4))

    @cached_property
    def volumes(self) -> list[Floats]:
        """The fields on `grid`, and after them the regions' shares and the body."""
        return self._sampled(self._mesh, self.grid)

    def whole(self, view: View) -> Layer:
        """A flat body as it is. Of a solid one, the largest value along each line of sight."""
        if self._mesh.dimension == 2:
            grid = self._pixels(_FLAT_PIXELS)
            return self._layer(self._sampled(self._mesh, grid), grid, view)
        highest = [np.fmax.reduce(volume, axis=normal_of(view)) for volume in self.volumes]
        layer = self._layer(highest, self.grid, view)
        return replace(layer, regions=layer.regions[:_MOST_PROJECTED])

    def slice(self, view: View, point: Floats) -> Layer:
        mesh, normal = self._mesh, normal_of(view)
        heights = mesh.points[:, normal][mesh.cells] - point[normal]
        cut = (heights.min(axis=1) <= 0) & (heights.max(axis=1) >= 0)
        grid = self._pixels(_SLICE_PIXELS).plane(normal, point[normal])
        layers = self._sampled(Mesh(mesh.points, mesh.cells[cut]), grid)
        return self._layer([layer.squeeze(normal) for layer in layers], grid, view)

    def _pixels(self, count: int) -> Grid:
        """A grid with that many pixels on its largest side."""
        area = np.sort(np.ptp(self._mesh.bounds, axis=0))[-2:].prod()
        return Grid.around(self._mesh, float(np.sqrt(area / count)))

    def _sampled(self, mesh: Mesh, grid: Grid) -> list[Floats]:
        sample, body = GridSampler(mesh, grid), np.ones(len(mesh.points))
        return [sample(values) for values in (*self._fields, *self._shares, body)]

    def _layer(self, arrays: list[Floats], grid: Grid, view: View) -> Layer:
        if view[0] > view[1]:
            arrays = [array.T for array in arrays]
        arrays = [np.pad(array, _BORDER, constant_values=np.nan) for array in arrays]
        across, up = (
            grid.origin[axis] + grid.spacing * np.arange(-_BORDER, grid.shape[axis] + _BORDER)
            for axis in view
        )
        body = ndimage.gaussian_filter(np.nan_to_num(arrays[-1]), 0.8)
        count = len(self._fields)
        return Layer(arrays[:count], arrays[count:-1], body, across, up)


def _region_shares(mesh: Mesh, regions: Ints) -> list[Floats]:
    """Each large region's share of the volume around each node. The largest needs no outline."""
    _, region_of = np.unique(regions, return_inverse=True)
    by_size = np.argsort(-np.bincount(region_of, mesh.volumes))
    corners = mesh.dimension + 1
    around = np.maximum(corners * mesh.lumped_mass, np.finfo(float).tiny)
    shares: list[Floats] = []
    for region in by_size[1 : _MOST_REGIONS + 1]:
        inside = region_of == region
        volumes = np.repeat(mesh.volumes[inside], corners)
        shares.append(np.bincount(mesh.cells[inside].ravel(), volumes, len(around)) / around)
    return shares
