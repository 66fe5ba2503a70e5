"""Structured illumination: the pictures of a projector, as sums of beams."""

from pathlib import Path

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.core.binning import Binning
from reconstruction.core.errors import FluostreamError
from reconstruction.core.limits import MAX_OPTODES
from reconstruction.readers.stacks import read_frames
from reconstruction.setup.layouts import Raster

# Beyond this many lit pixels, neighbours act as one beam. Diffusion blurs far more than that.
_MOST_BEAMS = 40_000


def pattern_beams(path: Path, raster: Raster, most: int = _MOST_BEAMS) -> tuple[Floats, Floats]:
    """A point of each lit beam, and its share in each pattern's unit power, (beams, patterns)."""
    if raster.frame is None:
        raise FluostreamError("A projector's count must be 1 along one of the axes.")
    pictures = _read_patterns(path, raster.frame)
    lit = np.count_nonzero(pictures.any(axis=0))
    size = int(np.ceil(np.sqrt(lit / most)))
    binning = Binning(raster.frame, (min(size, raster.frame[0]), min(size, raster.frame[1])))
    powers = np.vstack([binning.sums(picture[None]) for picture in pictures]).T
    rows, columns = binning.means(np.indices(raster.frame).reshape(2, -1))
    used = powers.any(axis=1)
    return raster.at(rows[used], columns[used]), powers[used] / powers.sum(axis=0)


def _read_patterns(path: Path, frame: tuple[int, int]) -> Floats:
    """Patterns × pixels."""
    pictures = np.asarray(read_frames(path))
    if pictures.shape[-2:] != frame:
        rows, columns = pictures.shape[-2:]
        raise FluostreamError(
            f"The patterns in {path} have {rows} rows of {columns} pixels, but sources.count "
            f"gives {frame[0]} rows of {frame[1]}."
        )
    pictures = pictures.reshape(-1, frame[0] * frame[1])
    if len(pictures) > MAX_OPTODES:
        raise FluostreamError(f"{path} has over {MAX_OPTODES:,} patterns.")
    for number, picture in enumerate(pictures):
        name = f"Pattern {number} (from 0) of {path}"
        if not np.isfinite(picture).all():
            raise FluostreamError(f"{name} has pixels that are no numbers.")
        if picture.min() < 0:
            raise FluostreamError(
                f"{name} has negative values, which no projector can show. List the pictures that "
                "were really projected, such as its positive and its negative half, each with "
                "its own frame."
            )
        if not picture.any():
            raise FluostreamError(f"{name} is dark all over. Remove it, and its frames.")
    return pictures
