"""Fold frames into M_KK as they arrive. It needs NumPy alone, which keeps its process small."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from reconstruction.core.arrays import Bools, Floats, Ints, squared_rows
from reconstruction.core.signature import Signature
from reconstruction.model.cleaning import ABSURD, Channel, Cleaning, Flags
from reconstruction.model.ratio import agreement, born_ratio
from reconstruction.model.scan_ratio import scan_ratio
from reconstruction.model.tally import Tally
from reconstruction.model.weights import Rows, Weights


@dataclass(frozen=True)
class Compression:
    """The modes Q_x (sources, K) and Q_m (detectors, K), and the rules for raw readings.

    The signature counts a camera's pixels; all else here counts its bins, as detectors.
    `excitation` is the modelled excitation light, for the Born ratio. `links` is None if all
    pairs are measured. `born_weights` weights the fit of an operator that was reduced without.
    """

    signature: Signature
    source_modes: Floats
    detector_modes: Floats
    live_sources: Bools
    live_detectors: Bools
    cleaning: Cleaning
    born: bool
    born_weights: bool
    links: Rows | None
    excitation: Rows | None
    weights: Weights = field(default_factory=Weights)
    emission_gain: Floats | None = None
    bleed: float = 0.0
    link_order: Ints | None = None

    @property
    def frame_shape(self) -> tuple[int, int] | None:
        """A camera's rows and columns of pixels."""
        return self.cleaning.binning.frame if self.cleaning.binning else None

    def empty_tally(self) -> Tally:
        sources, columns = self.source_modes.shape
        detectors, rows = self.detector_modes.shape
        return Tally(
            matrix=np.zeros((rows, columns)),
            seen=np.zeros(sources, bool),
            energy=np.zeros(sources),
            lit=np.zeros(detectors, bool),
        )

    def add(self, tally: Tally, sources: Ints, readings: Floats, excitation: Floats | None) -> None:
        """Add frames, one to a row, of sources not yet seen. The arrays are overwritten."""
        frames = self.prepare(sources, readings, excitation)
        if frames.excitation is not None:
            tally.record_excitation(sources, frames.excitation)
        values = frames.values
        tally.record_gaps(sources, frames.unusable, frames.saturated)
        if frames.agreement is not None:
            tally.normalised = True
            tally.record_agreement(sources, frames.agreement)
        if not tally.lit.all():
            tally.lit |= values.any(axis=0)
        if not self.weights.trivial:
            values *= self.weights.of(sources)
        if self.born_weights:
            scales = self.pair_scales(sources)
            values *= scales
            tally.energy[sources] = squared_rows(values)
            values *= scales
        else:
            tally.energy[sources] = squared_rows(values)
        if self.weights.pairs is None:
            tally.matrix += (values @ self.detector_modes).T @ self.source_modes[sources]
        else:
            tally.matrix[:, sources] = values.T
        tally.seen[sources] = True

    def settled(self, tally: Tally) -> Tally:
        """The tally with its Born ratio taken, if that was waiting."""
        if tally.excitation is None:
            return tally
        sources = np.arange(len(tally.seen))
        measured = tally.seen[:, None] & ~self.ignored(sources)
        gaps = tally.gaps()
        with np.errstate(all="ignore"):
            ratio = scan_ratio(tally.excitation.T, self.light(sources), measured & ~gaps)
            values = tally.matrix.T * ratio.factors
        gaps = measured & (gaps | ratio.blind | ~(np.abs(values) < ABSURD))
        values = np.where(measured & ~gaps, values, 0)
        return replace(
            tally,
            matrix=np.ascontiguousarray(values.T),
            energy=squared_rows(values),
            lit=np.asarray(values.any(axis=0)),
            missing=np.packbits(gaps, axis=1) if gaps.any() else None,
            excitation=None,
        )

    def prepare(self, sources: Ints, readings: Floats, excitation: Floats | None) -> Channel:
        """The emission as the model predicts it, with zeros for what is left out.

        The flags are those of pairs that should have been measured. The arrays are overwritten.
        """
        ignored = self.ignored(sources)
        with np.errstate(all="ignore"):
            frames = self.cleaning.emission(readings)
            if self.emission_gain is not None:
                np.divide(frames.values, self.emission_gain[sources, None], out=frames.values)
            if excitation is not None and self.born:
                frames = self._normalised(sources, frames, excitation, ignored)
            elif self.bleed:
                np.subtract(frames.values, self.bleed * self.light(sources), out=frames.values)
        dropped = frames.unusable | ignored
        if not dropped.any():
            return frames
        np.copyto(frames.values, 0, where=dropped)
        return replace(
            frames, unusable=frames.unusable & ~ignored, saturated=frames.saturated & ~ignored
        )

    def ignored(self, sources: Ints) -> Flags:
        """The pairs of these sources that are never fitted."""
        ignored: Flags = np.False_
        if self.links is not None:
            ignored = ~self.links[sources]
        if not self._all_live:
            ignored = ignored | ~self.live_detectors | ~self.live_sources[sources, None]
        return ignored

    def light(self, sources: Ints) -> Floats:
        """The modelled excitation, (sources, detectors)."""
        assert self.excitation is not None
        return self.excitation[sources]

    def pair_scales(self, sources: Ints) -> Floats:
        """With Born weights, the factor on each pair's misfit: 1 / modelled excitation."""
        light = self.light(sources)
        return np.asarray(np.divide(1, light, out=np.zeros_like(light), where=light > 0))

    @cached_property
    def _all_live(self) -> bool:
        return bool(self.live_detectors.all() and self.live_sources.all())

    def _normalised(
        self, sources: Ints, emission: Channel, frames: Floats, ignored: Flags
    ) -> Channel:
        excitation = self.cleaning.excitation(frames)
        values = emission.values
        if self.bleed:
            values -= self.bleed * excitation.values
        usable = np.broadcast_to(~(excitation.unusable | ignored), values.shape)
        light = self.light(sources)
        saturated = emission.saturated | excitation.saturated
        agrees = agreement(excitation.values, light, usable)
        if self.weights.pairs is not None:
            waiting = np.where(usable, excitation.values, 0)
            return Channel(values, emission.unusable | ~usable, saturated, agrees, waiting)
        ratio = born_ratio(excitation.values, light, usable)
        values *= ratio.factors
        unusable = emission.unusable | ratio.blind | ~(np.abs(values) < ABSURD)
        if self.born_weights:
            # These weights would make the most of the very pairs that hold nothing but noise.
            unusable |= ratio.dim
        return Channel(values, unusable, saturated, agrees)
