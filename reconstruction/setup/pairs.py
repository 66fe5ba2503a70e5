"""Which source-detector pairs are measured, and the detectors' dark offsets."""

from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from reconstruction.core.arrays import Bools, Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.forward.problem import Problem
from reconstruction.readers.nirfast import NirfastSet
from reconstruction.readers.stacks import read_dark
from reconstruction.readers.tables import read_links, read_values
from reconstruction.setup.config import Config


def linked_pairs(config: Config, problem: Problem) -> Bools | None:
    """Detectors × sources, or None if every pair is measured."""
    path, nirfast = config.readings.links, NirfastSet.at(config.mesh.file)
    # A set's own links number the set's own optodes.
    own = all(
        section.kind == "points" and not (section.file or section.positions)
        for section in (config.sources, config.detectors)
    )
    if path is None and nirfast and own:
        path = nirfast.files.get(".link")
    links = read_links(path, (problem.pixels, len(problem.sources))) if path else np.True_
    if path and problem.binning:
        links = problem.binning.sums(np.asarray(~links).T).T == 0
    if nearest := config.readings.min_distance:
        links = links & (cdist(problem.detectors.positions, problem.sources.positions) >= nearest)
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
