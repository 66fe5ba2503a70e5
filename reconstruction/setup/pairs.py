"""Which source-detector pairs are measured, and the detectors' dark offsets."""

from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from reconstruction.core.arrays import Bools, Floats, Ints
from reconstruction.core.errors import FluostreamError
from reconstruction.forward.problem import Problem
from reconstruction.readers.links import read_link_order, read_links
from reconstruction.readers.nirfast import NirfastSet
from reconstruction.readers.stacks import read_dark
from reconstruction.readers.tables import read_values
from reconstruction.readers.toast_qm import is_qm
from reconstruction.setup.config import Config


def links_file(config: Config) -> Path | None:
    """The one that is named, or else the one that comes with the optodes and numbers them."""
    if config.readings.links:
        return config.readings.links
    sections = config.sources, config.detectors
    if any(section.kind != "points" or section.positions for section in sections):
        return None
    if file := config.sources.file or config.detectors.file:
        return file if is_qm(file) and config.sources.file == config.detectors.file else None
    nirfast = NirfastSet.at(config.mesh.file)
    return nirfast.files.get(".link") if nirfast else None


def link_order(config: Config, problem: Problem) -> Ints | None:
    """The linked pairs in their file's order, which is that of a vector of readings."""
    path = links_file(config)
    if path is None or problem.binning:
        return None
    return read_link_order(path, (problem.pixels, len(problem.sources)))


def linked_pairs(config: Config, problem: Problem) -> Bools | None:
    """Detectors × sources, or None if every pair is measured."""
    path = links_file(config)
    links = read_links(path, (problem.pixels, len(problem.sources))) if path else np.True_
    if path and problem.binning:
        links = problem.binning.sums(np.asarray(~links).T).T == 0
    if nearest := config.readings.min_distance:
        distances = [cdist(v.detectors.positions, v.sources.positions) for v in problem.views]
        links = links & (np.hstack(distances) >= nearest)
    if not (links.any() and problem.sources.live.any() and problem.detectors.live.any()):
        raise FluostreamError(
            "No source-detector pair is left. Check the links, min_distance and the dead channels."
        )
    return None if links.all() else np.asarray(links)


def dark_offsets(given: float | Path, pixels: int, frame: tuple[int, int] | None = None) -> Floats:
    if isinstance(given, Path):
        return read_dark(given, pixels, frame)
    return np.full(pixels, given)


def emission_gains(given: float | Path, sources: int) -> Floats:
    if not isinstance(given, Path):
        return np.full(sources, given)
    gains = read_values(given, {sources: "source"})
    if gains.min() <= 0:
        raise FluostreamError(
            f"{given}: the gain of source {gains.argmin()} (from 0) is {gains.min():g}. "
            "Each must be above 0."
        )
    return gains
