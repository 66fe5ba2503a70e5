"""From raw frames to the light at each detector: dark offsets, bad readings, bins."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Bools, Floats
from reconstruction.core.binning import Binning

# No instrument reads this much, and sums of its square still fit in float64.
ABSURD = 1e100
# The top counts of cameras with 8 to 16 bits, also where they are shifted to fill 16.
_FULL_SCALES = (255, 1023, 4095, 16383, 65472, 65520, 65532, 65535)

# One flag for each reading, or False for all of them.
Flags = Bools | np.bool_


def as_float(readings: NDArray[Any], out: Floats) -> None:
    """Copy readings into float64, with NaN for a masked one and infinity for a saturated one."""
    plain = type(readings) is np.ndarray
    values = readings if plain else np.ma.getdata(readings)
    out[...] = values
    counts = values.dtype.kind == "u" and values.dtype.itemsize == 2
    if counts and values.max(initial=0) == 65535:
        out[values == 65535] = np.inf
    if not plain and np.ma.is_masked(readings):
        out[np.ma.getmaskarray(readings)] = np.nan


@dataclass(frozen=True)
class Channel:
    """Frames (n, detectors) above the dark level. `unusable` includes `saturated`.

    `statistics` and `excitation` are as in a tally.
    """

    values: Floats
    unusable: Flags
    saturated: Flags
    statistics: dict[str, Floats] = field(default_factory=dict)
    excitation: Floats | None = None


@dataclass(frozen=True)
class Cleaning:
    """The rules for raw pixels. With `finds_clipping`, a plateau at a full scale is saturated."""

    dark: Floats
    excitation_dark: Floats
    saturation: float
    binning: Binning | None = None
    dead_pixels: Bools | None = None
    finds_clipping: bool = False

    @property
    def bins(self) -> Binning | None:
        """The binning, if it does anything."""
        return None if self.binning is None or self.binning.trivial else self.binning

    def emission(self, frames: Floats) -> Channel:
        """`frames` (n, pixels) is overwritten."""
        return self._clean(frames, self.dark)

    def excitation(self, frames: Floats) -> Channel:
        return self._clean(frames, self.excitation_dark)

    def _clean(self, frames: Floats, dark: Floats) -> Channel:
        saturated: Flags = np.False_
        absent: Flags = np.False_
        if not np.vdot(frames, frames) < ABSURD**2:
            saturated = frames == np.inf
            absent = ~((frames < ABSURD) & (frames > -ABSURD))
        if self.saturation < np.inf:
            saturated = _either(saturated, frames >= self.saturation)
        if self.finds_clipping:
            saturated = _either(saturated, _clipped(frames))
        if dark.any():
            # A channel with an offset reads exactly zero only when it is dead.
            if not frames.all():
                absent = _either(absent, (frames == 0) & (dark > 0))
            frames -= dark
        if self.bins is None:
            return Channel(frames, _either(absent, saturated), saturated)
        if self.dead_pixels is not None:
            absent = absent | self.dead_pixels
            saturated = saturated & ~self.dead_pixels
        return _binned(self.bins, frames, _either(absent, saturated), saturated)


def _either(first: Flags, second: Flags) -> Flags:
    """NumPy is slow to combine an array of flags with a single one."""
    if first is np.False_:
        return second
    return first if second is np.False_ else first | second


def _clipped(frames: Floats) -> Flags:
    tops = np.fmax.reduce(frames, axis=1, keepdims=True)
    suspect = np.isin(tops, _FULL_SCALES)
    if not suspect.any():
        return np.False_
    at_top = (frames == tops) & suspect
    # One pixel can reach such a count by chance.
    plateau = (at_top.sum(axis=1, keepdims=True) > 2) | (tops == 65535)
    return np.asarray(at_top & plateau)


def _binned(binning: Binning, frames: Floats, unusable: Flags, saturated: Flags) -> Channel:
    """Means of the usable pixels. A saturated pixel spoils its bin, whose mean would be too low."""
    if not unusable.any():
        return Channel(binning.means(frames), np.False_, np.False_)
    unusable = np.broadcast_to(unusable, frames.shape)
    np.copyto(frames, 0, where=unusable)
    good = binning.counts - binning.sums(unusable)
    means = binning.sums(frames) / np.maximum(good, 1)
    spoilt: Flags = np.False_
    if saturated.any():
        spoilt = binning.sums(np.asarray(saturated)) > 0
    return Channel(means, spoilt | (2 * good < binning.counts), spoilt)
