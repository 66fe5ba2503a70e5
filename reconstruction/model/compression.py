"""Fold frames into M_KK as they arrive. It needs NumPy alone, which keeps its process small."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Bools, Floats, Ints, squared_rows
from reconstruction.core.signature import Signature
from reconstruction.model.tally import Tally

# No instrument reads this much, and sums of its square still fit in float64.
_ABSURD = 1e100


class Rows(Protocol):
    """A sources × detectors table, in memory or on disk, read by ascending source numbers."""

    def __getitem__(self, sources: Ints, /) -> NDArray[Any]: ...


@dataclass(frozen=True)
class Compression:
    """The modes Q_x (sources, K) and Q_m (detectors, K), and the rules for raw readings.

    `excitation` is the modelled excitation light, for the Born ratio. `links` is None if all
    pairs are measured.
    """

    signature: Signature
    source_modes: Floats
    detector_modes: Floats
    live_sources: Bools
    live_detectors: Bools
    dark: Floats
    excitation_dark: Floats
    saturation: float
    born: bool
    born_weights: bool
    links: Rows | None
    excitation: Rows | None

    def empty_tally(self) -> Tally:
        (sources, columns), (detectors, rows) = self.source_modes.shape, self.detector_modes.shape
        return Tally(
            np.zeros((rows, columns)),
            np.zeros(sources, bool),
            np.zeros(sources),
            np.zeros(detectors, bool),
        )

    def pair_scales(self, sources: Ints) -> Floats:
        """With Born weights, the factor on each pair's misfit: 1 / modelled excitation."""
        light = self._rows(self.excitation, sources)
        return np.asarray(np.divide(1, light, out=np.zeros_like(light), where=light > 0))

    @cached_property
    def largest_pair_scale(self) -> float:
        return float(self.pair_scales(np.arange(len(self.source_modes))).max())

    def add(self, tally: Tally, sources: Ints, readings: Floats, excitation: Floats | None) -> None:
        """Add frames, one to a row, of sources not yet seen. The arrays are overwritten."""
        with np.errstate(all="ignore"):
            unusable = self._clean(readings, self.dark)
            if excitation is not None and self.born:
                tally.normalised = True
                blind = self._clean(excitation, self.excitation_dark)
                light = self._rows(self.excitation, sources)
                readings *= light / excitation
                unusable = unusable | blind | ~(excitation > 0) | ~(light > 0)
                unusable = unusable | ~(np.abs(readings) < _ABSURD)
        ignored: Bools | np.bool_ = np.False_
        if self.links is not None:
            ignored = ~self._rows(self.links, sources)
        if not (self.live_detectors.all() and self.live_sources.all()):
            ignored = ignored | ~self.live_detectors | ~self.live_sources[sources, None]
        if (dropped := unusable | ignored).any():
            np.copyto(readings, 0, where=dropped)
        if (holes := unusable & ~ignored).any():
            bits = np.packbits(holes, axis=1)
            if tally.missing is None:
                tally.missing = np.zeros((len(tally.seen), bits.shape[1]), np.uint8)
            tally.missing[sources] = bits
        if not tally.lit.all():
            tally.lit |= readings.any(axis=0)
        scales = self.pair_scales(sources) if self.born_weights else None
        tally.energy[sources] = squared_rows(readings if scales is None else readings * scales)
        if scales is not None:
            readings *= scales**2
        tally.matrix += (readings @ self.detector_modes).T @ self.source_modes[sources]
        tally.seen[sources] = True

    def _clean(self, readings: Floats, dark: Floats) -> Bools | np.bool_:
        """Subtract the dark offset. Returns which readings cannot be used."""
        unusable: Bools | np.bool_ = np.False_
        if not np.vdot(readings, readings) < _ABSURD**2:
            unusable = ~(np.abs(readings) < _ABSURD)
        if self.saturation < np.inf:
            unusable = unusable | (readings >= self.saturation)
        if dark.any():
            # A channel with an offset reads exactly zero only when it is dead.
            unusable = unusable | ((readings == 0) & (dark > 0))
            readings -= dark
        return unusable

    @staticmethod
    def _rows(table: Rows | None, sources: Ints) -> NDArray[Any]:
        assert table is not None
        order = np.argsort(sources)
        return np.asarray(table[sources[order]][np.argsort(order)])


def as_float(readings: NDArray[Any], out: Floats) -> None:
    """Copy readings into float64. A 16-bit count at full scale is saturated, hence missing."""
    out[...] = readings
    if readings.dtype.kind == "u" and readings.dtype.itemsize == 2:
        out[readings == 65535] = np.nan
