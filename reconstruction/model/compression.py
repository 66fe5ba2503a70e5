"""Fold frames into M_KK as they arrive. It needs NumPy alone, which keeps its process small."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from reconstruction.core.arrays import Bools, Floats, Ints, squared_rows
from reconstruction.core.signature import Signature
from reconstruction.model.batches import batches
from reconstruction.model.cleaning import ABSURD, Channel
from reconstruction.model.data_space import DataSpace
from reconstruction.model.exposure import Exposure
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

    def tally(
        self,
        readings: ArrayLike,
        excitation: ArrayLike | None = None,
        exposure_ms: ArrayLike | None = None,
        excitation_exposure_ms: ArrayLike | None = None,
    ) -> Tally:
        """Compress a whole scan, detectors × sources, as the compressor does its frames."""
        tally = self.empty_tally()
        self._note(tally, np.arange(len(tally.seen)), exposure_ms, excitation_exposure_ms)
        for sources, frames, light in batches(self.preprocessing, readings, excitation):
            self.add(tally, sources, frames, light)
        return self.settled(tally)

    def add(
        self,
        tally: Tally,
        sources: Ints,
        readings: NDArray[Any],
        excitation: NDArray[Any] | None,
        exposure_ms: ArrayLike | None = None,
        excitation_exposure_ms: ArrayLike | None = None,
    ) -> None:
        """Add raw frames, one to a row, of sources not yet seen. They are left as they are."""
        self._note(tally, sources, exposure_ms, excitation_exposure_ms)
        tally.seen[sources] = True
        if np.isnan(readings[:, 0]).any():
            empty = np.isnan(readings).all(axis=1)
            tally.statistics.setdefault("empty", np.zeros(len(tally.seen)))[sources] = empty
            sources, readings = sources[~empty], readings[~empty]
            excitation = None if excitation is None else excitation[~empty]
        if not len(sources):
            return
        frames = self.prepare(tally, sources, readings, excitation)
        if frames.excitation is not None:
            tally.record_excitation(sources, frames.excitation)
        tally.record_gaps(sources, frames.unusable, frames.saturated)
        tally.record_statistics(sources, frames.statistics)
        tally.normalised |= excitation is not None and self.preprocessing.born
        if not tally.lit.all():
            tally.lit |= frames.values.any(axis=0)
        self.space.accumulate(tally, sources, frames.values)

    def prepare(
        self, tally: Tally, sources: Ints, readings: NDArray[Any], excitation: NDArray[Any] | None
    ) -> Channel:
        """Raw frames as they enter this tally, before their weights."""
        scales = [exposure.scales(tally, sources) for exposure in self._exposures]
        rule = self.space.ratio_rule
        return self.preprocessing.prepare(sources, readings, excitation, rule, scales)

    def is_whole(self, tally: Tally) -> bool:
        """Whether every source that works gave a frame that is not all NaN."""
        return bool((_present(tally) | ~self.live_sources).all())

    def settled(self, tally: Tally) -> Tally:
        """The tally with all done that waits for the whole scan. The given one is not changed."""
        if "empty" in tally.statistics:
            others = {name: kept for name, kept in tally.statistics.items() if name != "empty"}
            tally = replace(tally, seen=_present(tally), statistics=others)
        if tally.excitation is not None:
            tally = self._with_born_ratio(tally, tally.excitation)
        return self._referred(tally, [each.final_reference(tally) for each in self._exposures])

    def at_exposures_of(self, blank: Tally, scan: Tally) -> Tally:
        """A settled `blank`, scaled to the reference exposures of a settled `scan`."""
        return self._referred(blank, [exposure.reference(scan) for exposure in self._exposures])

    @cached_property
    def _exposures(self) -> tuple[Exposure, Exposure]:
        rules = self.preprocessing
        return Exposure("", rules.exposure_ms), Exposure(
            "excitation_", rules.excitation_exposure_ms
        )

    def _note(self, tally: Tally, sources: Ints, *exposures: ArrayLike | None) -> None:
        for exposure, given in zip(self._exposures, exposures, strict=True):
            exposure.note(tally, sources, given)

    def _referred(self, tally: Tally, references: list[float]) -> Tally:
        """The tally as if its frames had been scaled to these exposures, where both are known."""
        olds = [exposure.reference(tally) for exposure in self._exposures]
        news = [new if new and old else old for new, old in zip(references, olds, strict=True)]
        if news == olds:
            return tally
        scale, referred = 1.0, replace(tally, statistics=dict(tally.statistics))
        powers = 1, -1 if tally.normalised else 0
        for exposure, new, old, power in zip(self._exposures, news, olds, powers, strict=True):
            if old:
                scale *= (new / old) ** power
                exposure.refer_to(referred, new)
        referred.matrix, referred.energy = scale * tally.matrix, scale**2 * tally.energy
        if self.preprocessing.bleed:
            self._add_bleed(referred, scale - 1)
        return referred

    def _add_bleed(self, tally: Tally, times: float) -> None:
        """The bleed-through holds at the reference, so what was taken off must not be scaled."""
        rules, space = self.preprocessing, self.space
        counted = tally.seen[:, None] & rules.measured & ~tally.gaps()
        leak = (
            times * rules.bleed * counted * rules.light(np.arange(len(counted))) * space.weights()
        )
        overlap = (space.unfold(tally.matrix) * leak).sum(axis=1)
        energy = tally.energy + 2 * overlap + squared_rows(leak * space.fit_weights())
        tally.energy = np.where(tally.energy > 0, np.abs(energy), 0)
        tally.matrix += space.fold(leak * space.fit_weights() ** 2)

    def _with_born_ratio(self, tally: Tally, excitation: Floats) -> Tally:
        rules = self.preprocessing
        measured = tally.seen[:, None] & rules.measured
        light, gaps = rules.light(np.arange(len(tally.seen))), tally.gaps()
        with np.errstate(all="ignore"):
            ratio = scan_ratio(excitation.T, light, measured & ~gaps)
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


def _present(tally: Tally) -> Bools:
    return np.asarray(tally.seen & (tally.statistics.get("empty", 0) == 0))
