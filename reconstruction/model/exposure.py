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
from reconstruction.model.compressed_scan import CompressedScan


@dataclass(frozen=True)
class Exposure:
    """One channel's exposures in a compressed scan. `prefix` begins their statistics' names."""

    prefix: str
    configured: float | None

    def note(self, compressed: CompressedScan, sources: Ints, given: ArrayLike | None) -> None:
        """Keep these sources' exposures: one number, or one for each with NaN if it is unknown."""
        if given is None:
            return
        values, count = np.asarray(given, float), len(compressed.seen)
        valid = np.isnan(values) | ((values > 0) & (values < np.inf))
        if values.shape not in ((), sources.shape) or not valid.all():
            raise FluostreamError(
                f"{self.prefix}exposure_ms must be above 0: one number, or one for each of the "
                f"{len(sources)} frames."
            )
        own = compressed.statistics.setdefault(f"{self.prefix}exposure_ms", np.zeros(count))
        own[sources] = np.nan_to_num(values)
        if not self.reference(compressed):
            self.refer_to(compressed, self.configured or own.max())

    def reference(self, compressed: CompressedScan) -> float:
        """The exposure to which the frames have been scaled, or 0."""
        return float(np.max(compressed.statistics.get(f"{self.prefix}reference_ms", 0)))

    def refer_to(self, compressed: CompressedScan, reference: float) -> None:
        compressed.statistics[f"{self.prefix}reference_ms"] = np.full(
            len(compressed.seen), reference
        )

    def final_reference(self, compressed: CompressedScan) -> float:
        own = compressed.statistics.get(f"{self.prefix}exposure_ms")
        return self.configured or (
            0.0 if own is None else float(own[compressed.seen].max(initial=0))
        )

    def scales(self, compressed: CompressedScan, sources: Ints) -> Floats | None:
        """The factors (n, 1) that take these sources' frames to the reference."""
        if (own := compressed.statistics.get(f"{self.prefix}exposure_ms")) is None:
            return None
        own = own[sources, None]
        return np.divide(self.reference(compressed), own, out=np.ones(own.shape), where=own > 0)
