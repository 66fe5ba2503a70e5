"""The body in a grey-value CT: thresholded, without the bed, and with its cavities filled."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.sparse import csr_array

from reconstruction.core.arrays import Bools, Floats, blocks
from reconstruction.geometry.volume import LabelVolume, VoxelGrid

# In mm. The CT is resampled to voxels of this size, or to so many of them if that is coarser.
_STEP, _MOST_VOXELS = 0.4, 6e6
# The width of the blur against noise, in voxels.
_BLUR = 0.6
# In mm. What a ball of the first radius cannot enter is no body, or no open air. A bed that runs
# straight along the scan may be as thick as a ball of the second.
_THIN, _BED = 0.9, 3.5
# Such a bed is in this share of the slices, and stands out this many mm from the body.
_THROUGHOUT, _BED_WIDTH = 0.9, 6.0
# Tissue stands out from air by this many times their scatter.
_CONTRAST = 5.0


@dataclass(frozen=True)
class GreyLevels:
    """The grey values of air and soft tissue, and of the padding outside the field of view."""

    air: float
    tissue: float
    padding: float = np.nan

    @property
    def halfway(self) -> float:
        """The threshold at which a blurred edge stays in its place."""
        return (self.air + self.tissue) / 2


@dataclass(frozen=True)
class GreyValues:
    """A CT for the eye: coarse, and scaled so that air is 0 and soft tissue 1."""

    values: Floats
    affine: Floats

    @classmethod
    def of(cls, values: NDArray[Any], grid: VoxelGrid) -> "GreyValues | None":
        if not (levels := grey_levels(values)):
            return None
        strides = np.maximum(_STEP / 2 // grid.steps, 1).astype(int)
        sample = values[tuple(slice(None, None, stride) for stride in strides)].astype(np.float32)
        scaled = np.nan_to_num((sample - levels.air) / (levels.tissue - levels.air))
        return cls(ndimage.gaussian_filter(scaled, _BLUR), grid.affine @ np.diag([*strides, 1]))

    def __call__(self, points: Floats) -> Floats:
        """The values at points (n, 3)."""
        inverse = np.linalg.inv(self.affine)
        indices = inverse[:3, :3] @ points.T + inverse[:3, 3:]
        return np.asarray(ndimage.map_coordinates(self.values, indices, order=1, mode="nearest"))


def grey_levels(values: NDArray[Any]) -> GreyLevels | None:
    """The levels, or None if nothing stands out from the air."""
    sample = values[tuple(slice(None, None, -(-side // 64)) for side in values.shape)]
    sample = sample.astype(np.float32)
    corner = float(sample[0, 0, 0])
    # Padding fills whole lines. So does air without noise, but some of that lies in other lines.
    padded = np.zeros(sample.shape, bool)
    for axis in range(3):
        padded |= (sample == corner).all(axis, keepdims=True)
    if padded.any():
        # Air is the darkest, so a corner that is brighter than much else is padding everywhere.
        padding = sample == corner if np.mean(sample < corner) > 0.1 else padded
        if levels := two_levels(np.where(padding, np.nan, sample)):
            return GreyLevels(*levels, corner)
    levels = two_levels(sample)
    return GreyLevels(*levels) if levels else None


def two_levels(sample: Floats) -> tuple[float, float] | None:
    """The dark and the bright level of a volume, apart from NaN, if they stand out from noise.

    This is Ridler and Calvard's iteration with medians, which bone, metal and lungs hardly move.
    """
    smooth = sample
    for axis in range(3):
        smooth = (np.roll(smooth, -1, axis) + smooth + np.roll(smooth, 1, axis)) / 3
    values = smooth[np.isfinite(smooth)]
    if not values.size:
        return None
    low, high = np.percentile(values, [20, 99.5])
    threshold = low + (high - low) / 4
    for _ in range(4):
        # Only the inside of thick parts counts, which leaves out their edges and the bed.
        inside = _eroded(smooth > threshold, np.ones((3, 3, 3), bool))
        dark, bright = values[values <= threshold], smooth[inside]
        if not (dark.size and bright.size):
            return None
        air, tissue = float(np.median(dark)), float(np.median(bright))
        threshold = (air + tissue) / 2
    scatter = np.median(np.abs(dark - air)) + np.median(np.abs(bright - tissue))
    return (air, tissue) if tissue - air > _CONTRAST * scatter else None


def thresholded(
    values: NDArray[Any], affine: Floats, threshold: float, levels: GreyLevels | None
) -> LabelVolume:
    """What lies above the threshold after a slight blur, on a grid of nearly cubic voxels."""
    grid = VoxelGrid(affine, values.shape)
    extent = grid.steps * grid.shape
    step = max(min(_STEP, extent.max() / 100), (extent.prod() / _MOST_VOXELS) ** (1 / 3))
    # Voxels of about that size stay, so that flat faces keep their place.
    counts = np.maximum(np.rint(extent / step), 1).astype(int)
    counts = np.where(np.abs(grid.steps / step - 1) < 0.3, grid.shape, counts)
    along_x, along_y, along_z = map(_resampling, grid.shape, counts)
    air, padding = (levels.air, levels.padding) if levels else (threshold - 1, np.nan)
    slabs = []
    for pages in blocks(grid.shape[2], 1 + 2**22 // (grid.shape[0] * grid.shape[1])):
        slab = values[:, :, pages].astype(np.float32)
        slab[~np.isfinite(slab) | (slab == padding)] = air
        slabs.append(_applied(along_y, _applied(along_x, slab, 0), 1))
    smooth = _applied(along_z, np.concatenate(slabs, axis=2), 2)
    strides = grid.shape / counts
    stretch = np.diag([*strides, 1.0])
    stretch[:3, 3] = (strides - 1) / 2
    return LabelVolume(np.ascontiguousarray(smooth > threshold, np.uint8), affine @ stretch)


def _resampling(old: int, new: int) -> csr_array:
    """Gaussian weights (new, old) between two divisions of one length."""
    stride = old / new
    offsets = np.arange(old) - ((np.arange(new)[:, None] + 0.5) * stride - 0.5)
    weights = np.exp(-0.5 * (offsets / (_BLUR * max(stride, 1))) ** 2)
    weights[weights < 1e-3] = 0
    return csr_array(weights / weights.sum(axis=1, keepdims=True), dtype=np.float32)


def _applied(matrix: csr_array, array: Floats, axis: int) -> Floats:
    rows = np.moveaxis(array, axis, 0)
    product = matrix @ rows.reshape(len(rows), -1)
    return np.asarray(np.moveaxis(product.reshape(-1, *rows.shape[1:]), 0, axis))


def without_bed(volume: LabelVolume) -> LabelVolume:
    """The mask without the bed, tubes and specks, and with lungs and gas filled."""
    steps = volume.grid.steps
    solid = volume.labels != 0
    ball = _ball(_THIN, steps)
    solid &= ~_straight_bed(solid, steps)
    # The chest wall is thin too, so the lungs are filled first.
    solid |= _cavities(solid, ball)
    return LabelVolume(_opened(solid, ball).astype(np.uint8), volume.affine)


def _straight_bed(solid: Bools, steps: Floats) -> Bools:
    """Wide, flat parts that have the same section in nearly all slices, as no animal has."""
    bed = np.zeros_like(solid)
    for axis in range(3):
        slices = np.count_nonzero(np.moveaxis(solid, axis, 0).any(axis=(1, 2)))
        shares = solid.sum(axis) / max(slices, 1)
        bed |= np.expand_dims(_bed_section(shares, np.delete(steps, axis)), axis)
    # A thin slab with nothing on it is a phantom.
    carries = ndimage.minimum_filter(solid & ~bed, np.ceil(_BED / steps).astype(int)).any()
    return bed if carries else np.zeros_like(bed)


def _bed_section(shares: Floats, steps: Floats) -> Bools:
    """The bed within a slice, from the share of all slices in which each pixel is solid."""
    section, bed = shares > _THROUGHOUT, np.zeros(shares.shape, bool)
    # A body that both ends of the scan cut off is in all slices too, but is thick, if the gaps
    # that its lungs leave are counted.
    gaps, _ = ndimage.label(~section)
    means = np.bincount(gaps.ravel(), shares.ravel()) / np.bincount(gaps.ravel()).clip(1)
    thick = ndimage.binary_opening(section | (means[gaps] > 0.6), _ball(_BED, steps))
    parts, _ = ndimage.label(section & ~thick, np.ones((3, 3)))
    for number, box in enumerate(ndimage.find_objects(parts), 1):
        sides = steps * parts[box].shape
        if np.hypot(*sides) < _BED_WIDTH:
            continue
        part = parts == number
        # So is the middle of any body, but there the shares fall off slowly.
        rim = ndimage.binary_dilation(part, iterations=2) & ~section
        if not rim.any() or shares[rim].mean() > 0.5:
            continue
        bed |= part
        # A flat bed runs on under such a thick body.
        widths = part.sum(axis=sides.argmax(), keepdims=True)
        full = widths > 0.7 * widths.max()
        if widths[full].sum() > 0.7 * widths.sum():
            bed |= section & full
    return bed


def _cavities(solid: Bools, ball: Bools) -> Bools:
    """Air that is enclosed, or is open only through a neck as narrow as the windpipe."""
    wide, _ = ndimage.label(_eroded(~solid, ball))
    # The scan may cut through a lung, but no lung reaches one of the scan's edges.
    ends = [0, -1]
    edges = [np.moveaxis(wide, axis, 0)[:, ends][:, :, ends].ravel() for axis in range(3)]
    outside = np.zeros(wide.max() + 1, bool)
    outside[np.concatenate(edges)] = True
    enclosed = ~outside[wide] & (wide != 0)
    filled = solid | ~_eroded(~enclosed, ball)
    air, _ = ndimage.label(np.pad(~filled, 1, constant_values=True))
    return np.asarray((air != air[0, 0, 0])[1:-1, 1:-1, 1:-1])


def _ball(radius: float, steps: Floats) -> Bools:
    ticks = [step * np.arange(-(radius // step), radius // step + 1) for step in steps]
    return np.asarray(sum(tick**2 for tick in np.ix_(*ticks)) <= radius**2)


def _eroded(mask: Bools, ball: Bools) -> Bools:
    """Erosion by shifted copies, which is several times as fast as SciPy's for a small ball."""
    padded = np.pad(mask, [(side // 2, side // 2) for side in ball.shape], mode="edge")
    kept = mask.copy()
    for corner in np.argwhere(ball):
        kept &= padded[tuple(map(slice, corner, corner + mask.shape))]
    return kept


def _opened(mask: Bools, ball: Bools) -> Bools:
    return ~_eroded(~_eroded(mask, ball), ball)
