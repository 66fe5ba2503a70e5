"""From raw pixels to the readings that the model predicts. It needs NumPy alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Bools, Floats, Ints, Rows, digest
from reconstruction.model.cleaning import ABSURD, Channel, Cleaning, Flags
from reconstruction.model.ratio import born_ratio
from reconstruction.model.statistics import excitation_statistics

# The normalised Born ratio is taken frame by frame; likewise, but without the dim pairs; or once
# the whole scan is there.
RatioRule = Literal["frame", "bright", "scan"]


@dataclass(frozen=True)
class Preprocessing:
    """The rules for raw readings: cleaning, gains, bleed-through and the normalised Born ratio.

    `cleaning` counts a camera's pixels; all else counts its bins, as detectors. `live_detectors`
    has a row for each view. `links` and the modelled `excitation` light are sources × detectors,
    and `links` is None if all pairs are measured. `beams` are the sources of one view, in the
    scanner's coordinates or along the stage's axes. The gains hold at the two exposures.
    """

    cleaning: Cleaning
    live_sources: Bools
    live_detectors: Bools
    born: bool
    links: Rows | None = None
    link_order: Ints | None = None
    emission_gain: Floats | None = None
    bleed: float = 0.0
    excitation: Rows | None = None
    beams: Floats | None = None
    exposure_ms: float | None = None
    excitation_exposure_ms: float | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """That of a raw scan: pixels × sources."""
        return len(self.cleaning.dark), len(self.live_sources)

    @property
    def frame_shape(self) -> tuple[int, int] | None:
        """A camera's rows and columns of pixels."""
        return self.cleaning.binning.frame if self.cleaning.binning else None

    @cached_property
    def measured(self) -> Bools:
        """The pairs that are linked, and whose source and detector work, sources × detectors."""
        sources = np.arange(len(self.live_sources))
        return np.broadcast_to(~self.ignored(sources), (len(sources), self.live_detectors.shape[1]))

    def view_of(self, sources: Ints) -> Ints:
        return sources // (len(self.live_sources) // len(self.live_detectors))

    def ignored(self, sources: Ints) -> Flags:
        """The pairs of these sources that are never fitted."""
        ignored: Flags = np.False_
        if self.links is not None:
            ignored = ~self.links[sources]
        if not self._all_live:
            live = self.live_detectors[self.view_of(sources)] & self.live_sources[sources, None]
            ignored = ignored | ~live
        return ignored

    def light(self, sources: Ints) -> Floats:
        """The modelled excitation, (sources, detectors)."""
        assert self.excitation is not None
        return self.excitation[sources]

    def prepare(
        self,
        sources: Ints,
        readings: NDArray[Any],
        excitation: NDArray[Any] | None,
        rule: RatioRule,
        scales: Sequence[Floats | None] = (None, None),
    ) -> Channel:
        """The emission as the model predicts it, with zeros for what is left out.

        `scales` (n, 1) take each channel's frames to its reference exposure. The flags are those of
        pairs that should have been measured.
        """
        ignored = self.ignored(sources)
        with np.errstate(all="ignore"):
            frames = _scaled(self.cleaning.emission(readings), scales[0])
            if self.emission_gain is not None:
                frames = replace(frames, values=frames.values / self.emission_gain[sources, None])
            if excitation is not None and self.born:
                light = _scaled(self.cleaning.excitation(excitation), scales[1])
                frames = self._normalised(sources, frames, light, ignored, rule)
            elif self.bleed:
                frames = replace(frames, values=frames.values - self.bleed * self.light(sources))
        dropped = frames.unusable | ignored
        if not dropped.any():
            return frames
        return replace(
            frames,
            values=np.where(dropped, 0, frames.values),
            unusable=frames.unusable & ~ignored,
            saturated=frames.saturated & ~ignored,
        )

    def fingerprint(self) -> str:
        """Stored files are matched by it, so a new rule may enter only where it is in use."""
        cleaning = self.cleaning
        saturation = cleaning.saturation if np.isfinite(cleaning.saturation) else 0.0
        numbers = [self.born, self.bleed, saturation, cleaning.finds_clipping]
        if self.exposure_ms or self.excitation_exposure_ms:
            numbers += [self.exposure_ms or 0, self.excitation_exposure_ms or 0]
        arrays = [cleaning.dark, cleaning.excitation_dark, cleaning.dead_pixels, self.emission_gain]
        given = [array for array in arrays if array is not None]
        singles = [np.array([number], float) for number in numbers]
        return digest(np.packbits(self.measured), *given, *singles)

    @cached_property
    def _all_live(self) -> bool:
        return bool(self.live_detectors.all() and self.live_sources.all())

    def _normalised(
        self, sources: Ints, emission: Channel, excitation: Channel, ignored: Flags, rule: RatioRule
    ) -> Channel:
        values = emission.values
        if self.bleed:
            values = values - self.bleed * excitation.values
        usable = np.broadcast_to(~(excitation.unusable | ignored), values.shape)
        light = self.light(sources)
        saturated = emission.saturated | excitation.saturated
        bins = self.cleaning.binning.shape if self.cleaning.binning else None
        statistics = excitation_statistics(excitation.values, light, usable, bins)
        if rule == "scan":
            waiting = np.where(usable, excitation.values, 0)
            return Channel(values, emission.unusable | ~usable, saturated, statistics, waiting)
        ratio = born_ratio(excitation.values, light, usable)
        values = values * ratio.factors
        unusable = emission.unusable | ratio.blind | ~(np.abs(values) < ABSURD)
        if rule == "bright":
            unusable |= ratio.dim
        return Channel(values, unusable, saturated, statistics)


def _scaled(channel: Channel, scales: Floats | None) -> Channel:
    return channel if scales is None else replace(channel, values=channel.values * scales)
