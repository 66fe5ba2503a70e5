"""Fold frames into M_KK as they arrive. It needs NumPy alone, which keeps its process small."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from reconstruction.core.arrays import Bools, Floats, Ints, squared_rows
from reconstruction.core.signature import Signature
from reconstruction.core.threads import serial_blas
from reconstruction.model.batches import batches
from reconstruction.model.cleaning import ABSURD, Channel
from reconstruction.model.compressed_scan import CompressedScan
from reconstruction.model.data_space import DataSpace
from reconstruction.model.exposure import Exposure
from reconstruction.model.preprocessing import Preprocessing
from reconstruction.model.scan_ratio import scan_ratio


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

    def empty_scan(self) -> CompressedScan:
        sources, detectors = self.space.shape
        return CompressedScan(
            matrix=np.zeros(self.space.matrix_shape),
            seen=np.zeros(sources, bool),
            energy=np.zeros(sources),
            lit=np.zeros(detectors, bool),
        )

    @serial_blas()
    def compress_scan(
        self,
        readings: ArrayLike,
        excitation: ArrayLike | None = None,
        exposure_ms: ArrayLike | None = None,
        excitation_exposure_ms: ArrayLike | None = None,
    ) -> CompressedScan:
        """Compress a whole scan, detectors × sources, as the compressor does its frames."""
        compressed = self.empty_scan()
        self._note(compressed, np.arange(len(compressed.seen)), exposure_ms, excitation_exposure_ms)
        for sources, frames, light in batches(self.preprocessing, readings, excitation):
            self.add(compressed, sources, frames, light)
        return self.settled(compressed)

    def add(
        self,
        compressed: CompressedScan,
        sources: Ints,
        readings: NDArray[Any],
        excitation: NDArray[Any] | None,
        exposure_ms: ArrayLike | None = None,
        excitation_exposure_ms: ArrayLike | None = None,
    ) -> None:
        """Add raw frames, one to a row, of sources not yet seen. They are left as they are."""
        self._note(compressed, sources, exposure_ms, excitation_exposure_ms)
        compressed.seen[sources] = True
        if np.isnan(readings[:, 0]).any():
            empty = np.isnan(readings).all(axis=1)
            compressed.statistics.setdefault("empty", np.zeros(len(compressed.seen)))[sources] = (
                empty
            )
            sources, readings = sources[~empty], readings[~empty]
            excitation = None if excitation is None else excitation[~empty]
        if not len(sources):
            return
        frames = self.prepare(compressed, sources, readings, excitation)
        if frames.excitation is not None:
            compressed.record_excitation(sources, frames.excitation)
        compressed.record_gaps(sources, frames.unusable, frames.saturated)
        compressed.record_statistics(sources, frames.statistics)
        compressed.normalised |= excitation is not None and self.preprocessing.born
        if not compressed.lit.all():
            compressed.lit |= frames.values.any(axis=0)
        self.space.accumulate(compressed, sources, frames.values)

    def prepare(
        self,
        compressed: CompressedScan,
        sources: Ints,
        readings: NDArray[Any],
        excitation: NDArray[Any] | None,
    ) -> Channel:
        """Raw frames as they enter this compressed scan, before their weights."""
        scales = [exposure.scales(compressed, sources) for exposure in self._exposures]
        rule = self.space.ratio_rule
        return self.preprocessing.prepare(sources, readings, excitation, rule, scales)

    def is_whole(self, compressed: CompressedScan) -> bool:
        """Whether every source that works gave a frame that is not all NaN."""
        return bool((_present(compressed) | ~self.live_sources).all())

    def settled(self, compressed: CompressedScan) -> CompressedScan:
        """The scan with all done that waits for the whole scan. The given one is not changed."""
        if "empty" in compressed.statistics:
            others = {name: kept for name, kept in compressed.statistics.items() if name != "empty"}
            compressed = replace(compressed, seen=_present(compressed), statistics=others)
        if compressed.excitation is not None:
            compressed = self._with_born_ratio(compressed, compressed.excitation)
        return self._referred(
            compressed, [each.final_reference(compressed) for each in self._exposures]
        )

    def at_exposures_of(self, blank: CompressedScan, scan: CompressedScan) -> CompressedScan:
        """A settled `blank`, scaled to the reference exposures of a settled `scan`."""
        return self._referred(blank, [exposure.reference(scan) for exposure in self._exposures])

    @cached_property
    def _exposures(self) -> tuple[Exposure, Exposure]:
        rules = self.preprocessing
        return Exposure("", rules.exposure_ms), Exposure(
            "excitation_", rules.excitation_exposure_ms
        )

    def _note(
        self, compressed: CompressedScan, sources: Ints, *exposures: ArrayLike | None
    ) -> None:
        for exposure, given in zip(self._exposures, exposures, strict=True):
            exposure.note(compressed, sources, given)

    def _referred(self, compressed: CompressedScan, references: list[float]) -> CompressedScan:
        """The scan as if its frames had been scaled to these exposures, where both are known."""
        olds = [exposure.reference(compressed) for exposure in self._exposures]
        news = [new if new and old else old for new, old in zip(references, olds, strict=True)]
        if news == olds:
            return compressed
        scale, referred = 1.0, replace(compressed, statistics=dict(compressed.statistics))
        powers = 1, -1 if compressed.normalised else 0
        for exposure, new, old, power in zip(self._exposures, news, olds, powers, strict=True):
            if old:
                scale *= (new / old) ** power
                exposure.refer_to(referred, new)
        referred.matrix, referred.energy = scale * compressed.matrix, scale**2 * compressed.energy
        if self.preprocessing.bleed:
            self._add_bleed(referred, scale - 1)
        return referred

    def _add_bleed(self, compressed: CompressedScan, times: float) -> None:
        """The bleed-through holds at the reference, so what was taken off must not be scaled."""
        rules, space = self.preprocessing, self.space
        counted = compressed.seen[:, None] & rules.measured & ~compressed.gaps()
        leak = (
            times * rules.bleed * counted * rules.light(np.arange(len(counted))) * space.weights()
        )
        overlap = (space.unfold(compressed.matrix) * leak).sum(axis=1)
        energy = compressed.energy + 2 * overlap + squared_rows(leak * space.fit_weights())
        compressed.energy = np.where(compressed.energy > 0, np.abs(energy), 0)
        compressed.matrix += space.fold(leak * space.fit_weights() ** 2)

    def _with_born_ratio(self, compressed: CompressedScan, excitation: Floats) -> CompressedScan:
        rules = self.preprocessing
        measured = compressed.seen[:, None] & rules.measured
        light, gaps = rules.light(np.arange(len(compressed.seen))), compressed.gaps()
        with np.errstate(all="ignore"):
            ratio = scan_ratio(excitation.T, light, measured & ~gaps)
            values = self.space.unfold(compressed.matrix) * ratio.factors
        gaps = measured & (gaps | ratio.blind | ~(np.abs(values) < ABSURD))
        values = np.where(measured & ~gaps, values, 0)
        return replace(
            compressed,
            matrix=self.space.fold(values),
            energy=squared_rows(values),
            lit=np.asarray(values.any(axis=0)),
            missing=np.packbits(gaps, axis=1) if gaps.any() else None,
            excitation=None,
        )


def _present(compressed: CompressedScan) -> Bools:
    return np.asarray(compressed.seen & (compressed.statistics.get("empty", 0) == 0))
