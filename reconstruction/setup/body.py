"""The body as voxels: from labels, a grey-value CT, a closed surface or an outline."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError, percent
from reconstruction.geometry import ct, solids, voxel_mesh
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.volume import LabelVolume, VoxelGrid, upright_affine
from reconstruction.readers.volume import open_volume
from reconstruction.readers.volumes.labels import labels_of
from reconstruction.readers.volumes.slices import read_picture
from reconstruction.readers.volumes.voxels import Voxels, affine_of
from reconstruction.setup.config import Config
from reconstruction.setup.layouts import raster_of
from reconstruction.setup.mesh_config import MeshConfig

# A surface's bounding box gets this many voxels, or more if the spacing asks, up to the second.
_VOXELS, _MOST_VOXELS = 1.5e6, 3e7
# Shares of a surface's inside that its holes may leave in doubt: in silence, and at all.
_TIGHT, _LEAKY = 0.01, 0.1
# In mm³. A block phantom's inclusions are smaller than the first, and an animal is larger than
# the second. They also take no more than this share of the block.
_INCLUSIONS, _ANIMAL, _INCLUSIONS_SHARE = 1000.0, 4000.0, 0.1
# The voxels that the body may have in a CT whose grid is kept.
_MOST_EXPORTED = 4e6
# The pixels along the longer side of an outline, at most.
_OUTLINE_PIXELS = 400


def from_volume(path: Path, section: MeshConfig, named: set[int]) -> tuple[LabelVolume, VoxelGrid]:
    """The body, and the file's grid. The configuration has optics for the `named` labels."""
    voxels, grid = _opened(path, section)
    if section.threshold is None:
        volume = LabelVolume(labels_of(voxels, path), grid.affine)
        air = _air_label(volume, named, path) if section.air is None else section.air
        return _with_air_as_zero(volume, air, path), grid
    values, slope, intercept = _rising(voxels), abs(voxels.slope), voxels.intercept
    levels = ct.grey_levels(values)
    if section.threshold != "auto":
        threshold = (section.threshold - intercept) / slope
    elif levels:
        threshold = levels.halfway
    else:
        raise FluostreamError(
            f"{path} shows no body that stands out from the air around it. Is it a CT? If so, "
            "give [mesh] threshold as a number, halfway between air and soft tissue."
        )
    if levels and not levels.air < threshold < levels.tissue:
        dark, bright = (slope * level + intercept for level in (levels.air, levels.tissue))
        raise FluostreamError(
            f"[mesh] threshold is {section.threshold:g}, but {path} has its air at {dark:.4g} and "
            f'its soft tissue at {bright:.4g}. Give a value between them, or "auto".'
        )
    body = ct.without_bed(ct.thresholded(values, grid.affine, threshold, levels))
    if not body.labels.any():
        raise FluostreamError(
            f"{path} has nothing thicker than 2 mm above the threshold of "
            f"{slope * threshold + intercept:.4g}. It spans {size_text(grid)}; if that is wrong, "
            "mend [mesh] voxel or scale."
        )
    body = voxel_mesh.main_piece(body)
    # Exports take this grid, and an image has no use for the detail of a micro-CT.
    too_fine = body.filled > _MOST_EXPORTED * grid.voxel_volume
    return body, grid.resampled(body.affine, body.labels.shape) if too_fine else grid


def grey_values(section: MeshConfig) -> ct.GreyValues | None:
    """Those of the CT that the body was found in, if it was."""
    if section.file is None or section.threshold is None or section.gap:
        return None
    voxels, grid = _opened(section.file, section)
    return ct.GreyValues.of(_rising(voxels), grid)


def _opened(path: Path, section: MeshConfig) -> tuple[Voxels, VoxelGrid]:
    voxels, grid = open_volume(path, section.voxel, section.variable)
    return voxels, replace(grid, affine=np.diag([*[section.scale] * 3, 1.0]) @ grid.affine)


def _rising(voxels: Voxels) -> NDArray[Any]:
    """The stored values, unscaled since a CT may fill much of the memory, with air the lowest."""
    return -voxels.stored.astype(np.float32) if voxels.slope < 0 else voxels.stored


def size_text(grid: VoxelGrid) -> str:
    return " × ".join(f"{side:.4g}" for side in grid.steps * grid.shape) + " mm"


def _air_label(volume: LabelVolume, named: set[int], path: Path) -> int:
    """A label that surrounds the others is air, unless it is the bulk of a block phantom."""
    labels = volume.labels
    corners = np.sort(labels[np.ix_(*[[0, -1]] * 3)], axis=None)
    around = int(corners[4])
    if not around or np.count_nonzero(corners == around) < 6 or around in named:
        return 0
    share = np.mean(labels != around)
    inside = share * labels.size * volume.grid.voxel_volume
    is_air = inside > _ANIMAL
    if inside > _INCLUSIONS or share > _INCLUSIONS_SHARE:
        warnings.warn(
            f"{path} has no air (0) around its {inside:,.0f} mm³ of other labels, and label "
            f"{around} is taken for {'air' if is_air else 'tissue'}. If label {around} is the "
            f"space around the body, set it to 0 or give [mesh] air = {around}. If it is tissue, "
            "give air = 0.",
            stacklevel=2,
        )
    return around if is_air else 0


def _with_air_as_zero(volume: LabelVolume, air: int, path: Path) -> LabelVolume:
    """In an inverted mask the body is 0, and gets the air's number."""
    if not air:
        return volume
    is_air = volume.labels == air
    if is_air.all() or not is_air.any():
        has = "only" if is_air.any() else "no"
        raise FluostreamError(f"[mesh] air is {air}, but {path} has {has} voxels of that label.")
    labels = np.where(volume.labels == 0, air, volume.labels) * ~is_air
    return LabelVolume(labels, volume.affine)


def from_surface(triangles: Floats, section: MeshConfig) -> LabelVolume:
    triangles = triangles * section.scale
    sides = np.ptp(triangles, axis=(0, 1))
    box = sides.prod()
    step = min((box / _VOXELS) ** (1 / 3), (section.spacing or np.inf) / 2.5)
    step = max(step, (box / _MOST_VOXELS) ** (1 / 3))
    # Thinner than a voxel, the box would have more of them than the limit.
    if not 0 < step <= sides.min():
        raise FluostreamError(f"{section.file} is flat or thin as a thread, and encloses no body.")
    volume, doubt = solids.enclosed(triangles, step)
    message = (
        f"{section.file} is not a closed surface: its holes leave {percent(doubt)} of the inside "
        "in doubt. Close them, as MeshLab and Blender can."
    )
    if doubt > _LEAKY:
        raise FluostreamError(message)
    if doubt > _TIGHT:
        warnings.warn(message, stacklevel=2)
    return volume


def from_outline(path: Path, gap: float, config: Config) -> LabelVolume:
    """The body between two plates, from a picture taken through one of them."""
    picture = read_picture(path, colour=True)[0].T.astype(np.float32)
    axes, middle = _picture_place(picture.shape, path, gap, config)
    zoom = min(_OUTLINE_PIXELS / max(picture.shape), 1.0)
    small = ndimage.uniform_filter(picture, round(1 / zoom))
    small = ndimage.zoom(small, zoom, order=1, mode="nearest", grid_mode=True)
    axes = axes * (np.array(picture.shape) / small.shape)[:, None]
    threshold = config.mesh.threshold
    if threshold is None or threshold == "auto":
        # The levels are found by a bright body, so a small shadow needs its negative.
        if not ct.two_levels(small[:, :, None]):
            small = -small
        if not (levels := ct.two_levels(small[:, :, None])):
            raise FluostreamError(
                f"{path} shows no outline that stands out from its background. Give [mesh] "
                "threshold, or paint the body white on black."
            )
        threshold = sum(levels) / 2
    bright = small > threshold
    # The animal may be bright on dark, or a shadow.
    border = np.concatenate([bright[[0, -1]].ravel(), bright[:, [0, -1]].ravel()])
    outline = ndimage.binary_fill_holes(bright != (border.mean() > 0.5))
    if outline.all() or not outline.any():
        raise FluostreamError(f"{path} shows no outline at a threshold of {threshold:g}.")
    pixel = np.linalg.norm(axes, axis=1)
    slices = int(np.clip(gap / pixel.mean(), 8, 100))
    normal = np.cross(*axes) / pixel.prod()
    steps = np.vstack([axes, normal * gap / slices])
    labels = solids.pressed(outline, pixel, gap, slices).astype(np.uint8)
    return LabelVolume(labels, affine_of(steps, middle - (np.array(labels.shape) - 1) / 2 @ steps))


def _picture_place(
    shape: tuple[int, ...], path: Path, gap: float, config: Config
) -> tuple[Floats, Floats]:
    """The steps to the next column and row, and the picture's middle, halfway between plates."""
    if config.mesh.voxel is not None:
        pixel = np.broadcast_to(config.mesh.voxel, 3)[:2]
        return np.eye(2, 3) * pixel[:, None], upright_affine(np.append(pixel * shape, gap))[:3, 3]
    raster, space = None, Mesh(np.eye(4, 3), np.arange(4)[None])
    if config.detectors.direction and config.detectors.start:
        raster = raster_of("detectors", config.detectors, space)
    if (
        raster is None
        or len(raster.counts) != 2
        or np.ptp(np.log(shape) - np.log(raster.counts)) > 0.01
    ):
        raise FluostreamError(
            f"{path} has {shape[0]} × {shape[1]} pixels, so it is no picture by the camera of "
            "[detectors]. Take it with that camera, or give its pixels' size as [mesh] voxel."
        )
    counts = np.array(raster.counts)
    return raster.steps * (counts / shape)[:, None], raster.start + (counts - 1) / 2 @ raster.steps
