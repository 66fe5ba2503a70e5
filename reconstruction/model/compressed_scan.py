"""A scan as the compressor keeps it."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Bools, Floats, Ints
from reconstruction.model.cleaning import Flags
from reconstruction.model.statistics import STATISTICS


@dataclass
class CompressedScan:
    """The running projection M_KK of a scan, with masks of its received and invalid readings.

    `matrix` is M_KK, with zeros standing in for whatever was left out; the rest says what that
    was. `energy` is each source's sum of squared readings, and `lit` marks the detectors that
    ever read anything but zero. `missing` has a bit for each unusable reading, packed as
    sources × detectors, or is None if there was none. `saturated` counts those of each source
    that were too bright, or is None. `statistics` has a number for each source, under each of
    the names in `STATISTICS` that the frames gave.

    Where each pair has its own weight, the Born ratio waits for the whole scan. Until then
    `excitation` holds the measured excitation, shaped like `matrix`.
    """

    matrix: Floats
    seen: Bools
    energy: Floats
    lit: Bools
    missing: NDArray[np.uint8] | None = None
    normalised: bool = False
    saturated: Ints | None = None
    statistics: dict[str, Floats] = field(default_factory=dict)
    excitation: Floats | None = None

    def gaps(self) -> Bools:
        """`missing` unpacked, sources × detectors."""
        if self.missing is None:
            return np.zeros((len(self.seen), len(self.lit)), bool)
        return np.unpackbits(self.missing, axis=1, count=len(self.lit)).view(bool)

    def record_excitation(self, sources: Ints, frames: Floats) -> None:
        if self.excitation is None:
            self.excitation = np.zeros(self.matrix.shape)
        self.excitation[:, sources] = frames.T

    def record_statistics(self, sources: Ints, statistics: dict[str, Floats]) -> None:
        for name, values in statistics.items():
            if name not in self.statistics:
                self.statistics[name] = np.full(len(self.seen), STATISTICS[name])
            self.statistics[name][sources] = values

    def record_gaps(self, sources: Ints, unusable: Flags, saturated: Flags) -> None:
        """Note which readings of these sources' frames are left out."""
        if unusable.any():
            bits = np.packbits(unusable, axis=1)
            if self.missing is None:
                self.missing = np.zeros((len(self.seen), bits.shape[1]), np.uint8)
            self.missing[sources] = bits
        if saturated.any():
            if self.saturated is None:
                self.saturated = np.zeros(len(self.seen), np.int32)
            self.saturated[sources] = np.count_nonzero(saturated, axis=1)

    @property
    def frames(self) -> int:
        return int(np.count_nonzero(self.seen))

    @property
    def nbytes(self) -> int:
        arrays = (self.matrix, self.seen, self.energy, self.lit, self.missing, self.excitation)
        return sum(array.nbytes for array in arrays if array is not None)
