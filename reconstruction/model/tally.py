"""All that is kept of a scan."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Bools, Floats


@dataclass
class Tally:
    """All that is kept of a scan.

    `matrix` is M_KK, with zeros standing in for whatever was left out; the rest says what that
    was. `energy` is each source's sum of squared readings, and `lit` marks the detectors that
    ever read anything but zero. `missing` has a bit for each unusable reading, packed as
    sources × detectors, or is None if there was none.
    """

    matrix: Floats
    seen: Bools
    energy: Floats
    lit: Bools
    missing: NDArray[np.uint8] | None = None
    normalised: bool = False

    @property
    def frames(self) -> int:
        return int(np.count_nonzero(self.seen))

    @property
    def nbytes(self) -> int:
        arrays = (self.matrix, self.seen, self.energy, self.lit, self.missing)
        return sum(array.nbytes for array in arrays if array is not None)
