"""Fold frames into M_KK as they arrive. It needs NumPy alone, which keeps its process small."""

from dataclasses import dataclass, replace

import numpy as np

from reconstruction.core.arrays import Bools, Floats, Ints, squared_rows
from reconstruction.core.signature import Signature
from reconstruction.model.cleaning import ABSURD
from reconstruction.model.data_space import DataSpace
from reconstruction.model.preprocessing import Preprocessing
from reconstruction.model.scan_ratio import scan_ratio
from reconstruction.model.tally import Tally


@dataclass(frozen=True)
class Compression:
    """The compressor's part of a model: what makes readings of raw frames, and M_KK of those."""

    signature: Signature
    preprocessing: Preprocessing
    space: DataSpace

    @property
    def frame_shape(self) -> tuple[int, int] | None:
        return self.preprocessing.frame_shape

    @property
    def live_sources(self) -> Bools:
        return self.preprocessing.live_sources

    @property
    def live_detectors(self) -> Bools:
        """Those that are in use in any view."""
        return np.asarray(self.preprocessing.live_detectors.any(axis=0))

    def empty_tally(self) -> Tally:
        sources, detectors = self.space.shape
        return Tally(
            matrix=np.zeros(self.space.matrix_shape),
            seen=np.zeros(sources, bool),
            energy=np.zeros(sources),
            lit=np.zeros(detectors, bool),
        )

    def add(self, tally: Tally, sources: Ints, readings: Floats, excitation: Floats | None) -> None:
        """Add frames, one to a row, of sources not yet seen. The arrays are overwritten."""
        frames = self.preprocessing.prepare(sources, readings, excitation, self.space.ratio_rule)
        if frames.excitation is not None:
            tally.record_excitation(sources, frames.excitation)
        tally.record_gaps(sources, frames.unusable, frames.saturated)
        tally.record_statistics(sources, frames.statistics)
        tally.normalised |= excitation is not None and self.preprocessing.born
        if not tally.lit.all():
            tally.lit |= frames.values.any(axis=0)
        self.space.accumulate(tally, sources, frames.values)
        tally.seen[sources] = True

    def settled(self, tally: Tally) -> Tally:
        """The tally with its Born ratio taken, if that was waiting."""
        if tally.excitation is None:
            return tally
        rules = self.preprocessing
        measured = tally.seen[:, None] & rules.measured
        light, gaps = rules.light(np.arange(len(tally.seen))), tally.gaps()
        with np.errstate(all="ignore"):
            ratio = scan_ratio(tally.excitation.T, light, measured & ~gaps)
            values = self.space.unfold(tally.matrix) * ratio.factors
        gaps = measured & (gaps | ratio.blind | ~(np.abs(values) < ABSURD))
        values = np.where(measured & ~gaps, values, 0)
        return replace(
            tally,
            matrix=self.space.fold(values),
            energy=squared_rows(values),
            lit=np.asarray(values.any(axis=0)),
            missing=np.packbits(gaps, axis=1) if gaps.any() else None,
            excitation=None,
        )
