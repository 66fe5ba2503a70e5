"""How much each source-detector pair counts in the fit."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats, Ints


class Rows(Protocol):
    """A sources × detectors table, in memory or on disk, read by the source."""

    def __getitem__(self, sources: Ints, /) -> NDArray[Any]: ...


@dataclass(frozen=True)
class Weights:
    """The fitted operator is W ∘ T, with W = `detectors` ⊗ `sources`, or else the table `pairs`.

    A pair that is never measured has no part in it, unless the weights are all None.
    """

    kind: str = "uniform"
    detectors: Floats | None = None
    sources: Floats | None = None
    pairs: Rows | None = None

    @property
    def trivial(self) -> bool:
        return self.detectors is None and self.pairs is None

    def of(self, sources: Ints) -> Floats:
        """W for these sources, (sources, detectors), or ones that broadcast to that."""
        if self.pairs is not None:
            return self.pairs[sources]
        if self.detectors is None or self.sources is None:
            return np.ones((len(sources), 1))
        return np.outer(self.sources[sources], self.detectors)
