"""An image and its anatomy on a grid, packed for the report's slice viewer."""

import io
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage

from reconstruction.core.arrays import Bools, Floats
from reconstruction.geometry.ct import GreyValues
from reconstruction.geometry.sampling import Grid, GridSampler
from reconstruction.model.scene import Scene

_VOXELS = {2: 100_000, 3: 450_000}
# Empty voxels around the body, so that its outline closes.
_BORDER = 2
_ROW = 1024
_WINDOW = 0.7, 1.7  # with air at 0 and soft tissue at 1


def packed_voxels(
    scene: Scene, image: Floats, ct: GreyValues | None = None
) -> tuple[dict[str, Any], bytes]:
    """The facts of a 3D grid, and a PNG that has a pixel for each voxel, in C order.

    Red is the root of the image over its `peak`, which keeps detail in faint targets. Green is the
    anatomy's shade, from the `ct` or else the regions. Blue is the voxel's share of the body.
    A flat image is one layer.
    """
    mesh = scene.mesh
    sizes = np.ptp(mesh.bounds, axis=0)
    spacing = (sizes.prod() / _VOXELS[mesh.dimension]) ** (1 / mesh.dimension)
    grid = Grid.around(mesh, float(min(spacing, sizes.min() / 4)))
    sampler, peak = GridSampler(mesh, grid), max(float(image[mesh.used].max()), 0.0) or 1.0
    values, shades = (
        np.pad(volume, _BORDER, constant_values=np.nan)
        for volume in (sampler(image / peak), _window(ct, grid) if ct else sampler(_shades(scene)))
    )
    inside = ~np.isnan(values)
    layers = [np.sqrt(_extended(values, inside).clip(0, 1)), _extended(shades, inside)]
    layers.append(ndimage.gaussian_filter(inside.astype(np.float32), 0.7))
    pixels = np.zeros((-(-inside.size // _ROW), _ROW, 3), np.uint8)
    pixels.reshape(-1, 3)[: inside.size] = np.rint(255 * np.stack(layers, -1)).reshape(-1, 3)
    content = io.BytesIO()
    Image.fromarray(pixels).save(content, "PNG", compress_level=3)
    facts = {
        "shape": [*inside.shape, 1][:3],
        "origin": [*(grid.origin - _BORDER * grid.spacing).tolist(), 0][:3],
        "spacing": grid.spacing,
        "peak": peak,
    }
    return facts, content.getvalue()


def _window(ct: GreyValues, grid: Grid) -> Floats:
    """Lungs are darkest, and bone is brightest."""
    points = grid.origin + grid.spacing * np.indices(grid.shape).reshape(3, -1).T
    return np.interp(ct(points), _WINDOW, (0, 1)).reshape(grid.shape)


def _shades(scene: Scene) -> Floats:
    """On the nodes. The largest region is darkest, and regions of like size differ."""
    mesh = scene.mesh
    if scene.regions is None:
        return np.zeros(len(mesh.points))
    _, region_of = np.unique(scene.regions, return_inverse=True)
    ranks = np.argsort(np.argsort(-np.bincount(region_of, mesh.volumes)))
    shades = np.where(ranks, 1 - 0.65 * ((ranks - 1) * 0.618 % 1), 0)[region_of]
    corners = mesh.dimension + 1
    sums = np.bincount(
        mesh.cells.ravel(), np.repeat(shades * mesh.volumes, corners), len(mesh.points)
    )
    return np.asarray(sums / np.maximum(corners * mesh.lumped_mass, np.finfo(float).tiny))


def _extended(volume: Floats, inside: Bools) -> Floats:
    """Voxels just outside take their neighbours' value, so that the skin cuts a slice smoothly."""
    filled = np.where(inside, volume, 0).astype(np.float32)
    return np.where(inside, filled, ndimage.maximum_filter(filled, 3))
