"""From raw frames to the light at each detector: dark offsets, bad readings, bins."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Bools, Floats, Ints
from reconstruction.core.binning import Binning
from reconstruction.model.clipping import saturated_pixels

# No instrument reads this much, and sums of its square still fit in float64.
ABSURD = 1e100
_NONE: Ints = np.empty(0, np.int64)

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

    `values` may be the raw frames themselves, and must not be written to. `unusable` includes
    `saturated`. `statistics` and `excitation` are as in a compressed scan.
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
        if self.bins is None and (frames.dtype != float or np.ma.isMaskedArray(frames)):
            raw, frames = frames, np.empty(frames.shape)
            as_float(raw, frames)
        absent, saturated = self._faults(frames, dark)
        if self.bins is not None:
            return _binned(self.bins, frames, dark, absent, saturated)
        values = frames - dark.pixels if dark else frames
        return Channel(values, _flags(frames, absent, saturated), _flags(frames, saturated))

    def _faults(self, frames: NDArray[Any], dark: "_Dark | None") -> tuple[Ints, Ints]:
        """The flat indices of the absent pixels, and of the saturated ones."""
        pixels = frames.shape[1]
        absent, saturated = [_NONE], [_NONE]
        if frames.dtype.kind == "f" and not float(np.vdot(frames, frames)) < ABSURD**2:
            absent.append(np.flatnonzero(~(np.abs(frames) < np.float64(ABSURD))))
            saturated.append(np.flatnonzero(frames == np.inf))
        # A channel with an offset reads exactly zero only when it is dead.
        if dark and not frames.min() > 0:
            zeros = np.flatnonzero(frames == 0)
            absent.append(zeros[dark.pixels[zeros % pixels] > 0])
        ceiling = min(self.saturation, 65535 if frames.dtype.str[1:] == "u2" else np.inf)
        plateaus = self.finds_clipping and self.binning is not None
        if plateaus or ceiling < np.inf:
            images = frames.reshape(len(frames), self.binning.frame[0] if self.binning else 1, -1)
            saturated.append(saturated_pixels(images, ceiling, plateaus=plateaus))
        bright = np.concatenate(saturated)
        if self.dead_pixels is not None:
            absent += [frame * pixels + self._dead for frame in range(len(frames))]
            bright = bright[~self.dead_pixels[bright % pixels]]
        return np.concatenate(absent), bright

    @cached_property
    def _dead(self) -> Ints:
        return _NONE if self.dead_pixels is None else np.flatnonzero(self.dead_pixels)


@dataclass(frozen=True)
class _Dark:
    """A dark frame, and its sum over each bin."""

    pixels: Floats
    sums: Floats


def _flags(values: Floats, *marked: Ints) -> Flags:
    """True at these flat indices of `values`."""
    if not any(map(len, marked)):
        return np.False_
    flags = np.zeros(values.shape, bool)
    flags.reshape(-1)[np.concatenate(marked)] = True
    return flags


def _binned(
    binning: Binning, frames: NDArray[Any], dark: _Dark | None, absent: Ints, saturated: Ints
) -> Channel:
    """Means of the pixels present. A saturated pixel spoils its bin, whose mean would be low."""
    if len(absent) and frames.dtype.kind == "f":
        # NaN cannot be taken out of a sum afterwards.
        frames = frames.copy()
        frames.reshape(-1)[absent] = 0
    sums = binning.sums(frames)
    if dark:
        sums -= dark.sums
    spoilt = binning.bins_of(saturated)
    counts, sparse = binning.counts, _NONE
    if len(absent):
        absent = np.unique(absent)
        bins = binning.bins_of(absent)
        light = frames.reshape(-1)[absent] - (dark.pixels[absent % binning.pixels] if dark else 0)
        sums -= np.bincount(bins, light, sums.size).reshape(sums.shape)
        counts = counts - np.bincount(bins, minlength=sums.size).reshape(sums.shape)
        sparse = np.flatnonzero(2 * counts < binning.counts)
    return Channel(sums / np.maximum(counts, 1), _flags(sums, spoilt, sparse), _flags(sums, spoilt))
