"""From raw frames to the light at each detector: dark offsets, bad readings, bins."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Bools, Floats
from reconstruction.core.binning import Binning
from reconstruction.model.clipping import clipping_levels

# No instrument reads this much, and sums of its square still fit in float64.
ABSURD = 1e100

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
    """The light in one channel: frames (n, detectors) above the dark level.

    `unusable` includes `saturated`. `statistics` and `excitation` are as in a tally.
    """

    values: Floats
    unusable: Flags
    saturated: Flags
    statistics: dict[str, Floats] = field(default_factory=dict)
    excitation: Floats | None = None


@dataclass(frozen=True)
class Cleaning:
    """The rules for raw pixels. With `finds_clipping`, a camera's plateau is saturated."""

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

    def emission(self, frames: NDArray[Any]) -> Channel:
        """Of raw `frames` (n, pixels) in any type, which are left as they are."""
        return self._clean(frames, self._darks[0])

    def excitation(self, frames: NDArray[Any]) -> Channel:
        return self._clean(frames, self._darks[1])

    @cached_property
    def _darks(self) -> list["_Dark | None"]:
        return [
            _Dark(dark, self.bins.sums(dark[None]) if self.bins else dark) if dark.any() else None
            for dark in (self.dark, self.excitation_dark)
        ]

    def _clean(self, frames: NDArray[Any], dark: "_Dark | None") -> Channel:
        if self.bins is None:
            raw, frames = frames, np.empty(frames.shape)
            as_float(raw, frames)
        absent, saturated = self._faults(frames, dark)
        if self.bins is None:
            if dark:
                frames -= dark.pixels
            return Channel(frames, _either(absent, saturated), saturated)
        if self.dead_pixels is not None:
            absent = _either(absent, np.broadcast_to(self.dead_pixels, frames.shape))
            saturated = saturated & ~self.dead_pixels if saturated.any() else np.False_
        return _binned(self.bins, frames, dark, _either(absent, saturated), saturated)

    def _faults(self, frames: NDArray[Any], dark: "_Dark | None") -> tuple[Flags, Flags]:
        """The absent and the saturated pixels. Most frames have none, and cost no array."""
        absent: Flags = np.False_
        saturated: Flags = np.False_
        if frames.dtype.kind == "f" and not float(np.vdot(frames, frames)) < ABSURD**2:
            saturated = frames == np.inf
            absent = ~(np.abs(frames) < np.float64(ABSURD))
        # A channel with an offset reads exactly zero only when it is dead.
        if dark and not frames.min() > 0:
            absent = _either(absent, (frames == 0) & dark.positive)
        ceiling = min(self.saturation, 65535 if frames.dtype.str[1:] == "u2" else np.inf)
        if self.finds_clipping and self.binning:
            levels = clipping_levels(frames.reshape(len(frames), *self.binning.frame), ceiling)
            if (levels < np.inf).any():
                saturated = _either(saturated, _at_least(frames, levels))
        elif ceiling < np.inf and not float(frames.max()) < ceiling:
            saturated = _either(saturated, _at_least(frames, np.full(len(frames), ceiling)))
        return absent, saturated


@dataclass(frozen=True)
class _Dark:
    """A dark frame, and its sum over each bin."""

    pixels: Floats
    sums: Floats

    @cached_property
    def positive(self) -> Bools:
        return self.pixels > 0


def _either(first: Flags, second: Flags) -> Flags:
    """NumPy is slow to combine an array of flags with a single one."""
    if first is np.False_:
        return second
    return first if second is np.False_ else first | second


def _at_least(frames: NDArray[Any], levels: Floats) -> Bools:
    flags = np.zeros(frames.shape, bool)
    for frame in np.flatnonzero(levels < np.inf):
        # A Python integer spares the conversion of every count to a float.
        level = levels[frame] if frames.dtype.kind == "f" else math.ceil(levels[frame])
        np.greater_equal(frames[frame], level, out=flags[frame])
    return flags


def _binned(
    binning: Binning, frames: NDArray[Any], dark: _Dark | None, unusable: Flags, saturated: Flags
) -> Channel:
    """Means of the usable pixels. A saturated pixel spoils its bin, whose mean would be too low."""
    bad = np.flatnonzero(unusable)
    if len(bad):
        frames = frames.copy()
        frames.reshape(-1)[bad] = 0
    sums = binning.sums(frames)
    if dark:
        sums -= dark.sums
    if not len(bad):
        return Channel(sums / binning.counts, np.False_, np.False_)

    bins = binning.bins_of(bad)

    def in_bins(weights: NDArray[Any] | None) -> NDArray[Any]:
        return np.bincount(bins, weights, sums.size).reshape(sums.shape)

    if dark:
        sums += in_bins(dark.pixels[bad % binning.pixels])
    good = binning.counts - in_bins(None)
    spoilt = np.False_ if saturated is np.False_ else in_bins(saturated.reshape(-1)[bad]) > 0
    return Channel(sums / np.maximum(good, 1), spoilt | (2 * good < binning.counts), spoilt)
