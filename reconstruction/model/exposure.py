"""Frames of unequal exposure are scaled to a reference, one for each channel.

The reference is the configured exposure, or else the scan's longest. A stream cannot know that
yet, so it scales to that of its first frames, and the sum is corrected when it is settled. A
compressed scan keeps all this among its statistics, with 0 for an unknown exposure.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from reconstruction.core.arrays import Floats, Ints
from reconstruction.core.errors import FluostreamError
from reconstruction.model.tally import Tally


@dataclass(frozen=True)
class Exposure:
    """One channel's exposures in a compressed scan. `prefix` begins their statistics' names."""

    prefix: str
    configured: float | None

    def note(self, tally: Tally, sources: Ints, given: ArrayLike | None) -> None:
        """Keep these sources' exposures: one number, or one for each with NaN if it is unknown."""
        if given is None:
            return
        values, count = np.asarray(given, float), len(tally.seen)
        valid = np.isnan(values) | ((values > 0) & (values < np.inf))
        if values.shape not in ((), sources.shape) or not valid.all():
            raise FluostreamError(
                f"{self.prefix}exposure_ms must be above 0: one number, or one for each of the "
                f"{len(sources)} frames."
            )
        own = tally.statistics.setdefault(f"{self.prefix}exposure_ms", np.zeros(count))
        own[sources] = np.nan_to_num(values)
        if not self.reference(tally):
            self.refer_to(tally, self.configured or own.max())

    def reference(self, tally: Tally) -> float:
        """The exposure to which the frames have been scaled, or 0."""
        return float(np.max(tally.statistics.get(f"{self.prefix}reference_ms", 0)))

    def refer_to(self, tally: Tally, reference: float) -> None:
        tally.statistics[f"{self.prefix}reference_ms"] = np.full(len(tally.seen), reference)

    def final_reference(self, tally: Tally) -> float:
        own = tally.statistics.get(f"{self.prefix}exposure_ms")
        return self.configured or (0.0 if own is None else float(own[tally.seen].max(initial=0)))

    def scales(self, tally: Tally, sources: Ints) -> Floats | None:
        """The factors (n, 1) that take these sources' frames to the reference."""
        if (own := tally.statistics.get(f"{self.prefix}exposure_ms")) is None:
            return None
        own = own[sources, None]
        return np.divide(self.reference(tally), own, out=np.ones(own.shape), where=own > 0)
