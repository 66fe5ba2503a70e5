"""The rules for raw readings that a configuration gives."""

from dataclasses import dataclass

import numpy as np

from reconstruction.core.arrays import Bools, Floats, Ints, digest
from reconstruction.forward.problem import Problem
from reconstruction.model.cleaning import Cleaning
from reconstruction.model.compression import Compression
from reconstruction.setup.config import Config
from reconstruction.setup.pairs import dark_offsets, emission_gains, link_order, linked_pairs
from reconstruction.setup.problem import channel_mask


@dataclass(frozen=True)
class ReadingRules:
    """`links` and `measured` are sources × detectors; the second also leaves out dead optodes."""

    cleaning: Cleaning
    born: bool
    links: Bools | None
    link_order: Ints | None
    measured: Bools
    emission_gain: Floats | None
    bleed: float

    def without_modes(self, problem: Problem) -> Compression:
        """The compression as far as it is known before any solve."""
        return Compression(
            signature=problem.signature,
            source_modes=np.empty((len(problem.sources), 0)),
            detector_modes=np.empty((len(problem.detectors), 0)),
            live_sources=problem.sources.live,
            live_detectors=problem.detectors.live,
            cleaning=self.cleaning,
            born=self.born,
            born_weights=False,
            links=self.links,
            excitation=None,
            emission_gain=self.emission_gain,
            bleed=self.bleed,
            link_order=self.link_order,
        )

    def fingerprint(self) -> str:
        cleaning = self.cleaning
        saturation = cleaning.saturation if np.isfinite(cleaning.saturation) else 0.0
        numbers = [self.born, self.bleed, saturation, cleaning.finds_clipping]
        arrays = [cleaning.dark, cleaning.excitation_dark, cleaning.dead_pixels, self.emission_gain]
        given = [array for array in arrays if array is not None]
        singles = [np.array([number], float) for number in numbers]
        return digest(np.packbits(self.measured), *given, *singles)


def reading_rules(config: Config, problem: Problem) -> ReadingRules:
    section, binning = config.readings, problem.binning
    frame = binning.frame if binning else None
    dead = None
    if binning and not binning.trivial and config.detectors.dead:
        dead = channel_mask("detectors.dead", config.detectors.dead, problem.pixels)
    cleaning = Cleaning(
        dark=dark_offsets(section.dark, problem.pixels, frame),
        excitation_dark=dark_offsets(section.excitation_dark, problem.pixels, frame),
        saturation=np.inf if section.saturation is None else section.saturation,
        binning=binning,
        dead_pixels=dead,
        finds_clipping=config.version > 1 and binning is not None and section.saturation is None,
    )
    links = linked_pairs(config, problem)
    links = None if links is None else np.ascontiguousarray(links.T)
    measured = np.outer(problem.sources.live, problem.detectors.live)
    gains = None
    if section.emission_gain != 1:
        gains = emission_gains(section.emission_gain, len(problem.sources))
    return ReadingRules(
        cleaning=cleaning,
        born=section.born and problem.has_point_optodes,
        links=links,
        link_order=link_order(config, problem),
        measured=measured if links is None else measured & links,
        emission_gain=gains,
        bleed=section.bleed,
    )
