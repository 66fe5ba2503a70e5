"""The rules for raw readings that a configuration gives."""

from collections.abc import Sequence

import numpy as np

from reconstruction.core.arrays import Floats, digest
from reconstruction.core.errors import FluostreamError
from reconstruction.forward.problem import Problem
from reconstruction.model.cleaning import Cleaning
from reconstruction.model.preprocessing import Preprocessing
from reconstruction.setup.config import Config
from reconstruction.setup.layouts import listed_points, raster_of
from reconstruction.setup.pairs import dark_offsets, emission_gains, link_order, linked_pairs
from reconstruction.setup.problem import channel_mask

# What says which instrument a section describes, whatever animal lies in it.
_OF_THE_INSTRUMENT = {"kind", "count", "start", "stop", "direction", "across", "distance"}


def reading_rules(config: Config, problem: Problem) -> Preprocessing:
    """All but the modelled excitation, which takes a solve."""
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
    gains = None
    if section.emission_gain != 1:
        gains = emission_gains(section.emission_gain, len(problem.sources))
    return Preprocessing(
        cleaning=cleaning,
        live_sources=problem.sources.live,
        live_detectors=problem.detectors.live.reshape(problem.view_count, -1),
        born=section.born and problem.has_point_optodes,
        links=None if links is None else np.ascontiguousarray(links.T),
        link_order=link_order(config, problem),
        emission_gain=gains,
        bleed=section.bleed,
        beams=_along(section.stage_axes, _beams(config, problem)),
        exposure_ms=section.exposure_ms,
        excitation_exposure_ms=section.excitation_exposure_ms,
    )


def scanner_fingerprint(config: Config, rules: Preprocessing) -> str:
    """Of the detectors, the kind of light and the gains: what a standard's scale depends on."""
    readings = config.readings
    text = config.detectors.model_dump_json(include=_OF_THE_INSTRUMENT) + config.sources.kind
    text += f"{readings.exposure_ms} {readings.excitation_exposure_ms}"
    gains = np.ones(1) if rules.emission_gain is None else np.unique(rules.emission_gain)
    return digest(np.frombuffer(text.encode(), np.uint8), gains)


def _beams(config: Config, problem: Problem) -> Floats | None:
    section = config.sources
    if section.kind == "pattern":
        return None
    if section.start:
        return raster_of("sources", section, problem.mesh).points()
    if section.positions or section.file:
        return listed_points("sources", section, problem.mesh, None).positions
    return None


def _along(axes: Sequence[str] | None, beams: Floats | None) -> Floats | None:
    """The beams' coordinates along two of the scanner's axes, such as "x" and "-y"."""
    if axes is None or beams is None:
        return beams
    columns = ["xyz".index(axis[-1]) for axis in axes]
    if columns[0] == columns[1] or max(columns) >= beams.shape[1]:
        raise FluostreamError("readings.stage_axes must name two different axes of the scanner.")
    return np.asarray(beams[:, columns] * [-1 if axis[0] == "-" else 1 for axis in axes])
