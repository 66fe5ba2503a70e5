"""What a calibration found, and how to say it."""

from dataclasses import dataclass

import numpy as np

from reconstruction.core.arrays import Bools, Floats
from reconstruction.core.errors import percent, printable
from reconstruction.online.frames import Comparison
from reconstruction.readers.mesh_file import MeshFile
from reconstruction.setup.mua_map import MuaMap


@dataclass(frozen=True)
class Misplacement:
    """How the bench differs from its configuration, in the scanner's coordinates.

    The animal lies turned by `turn`, in degrees about `center`, and then shifted by `shift`.
    `undetermined` names the motions that the frames do not show, which were left as given.
    """

    shift: Floats
    turn: Floats
    center: Floats
    beam_offset: Floats
    axis_offset: Floats | None
    undetermined: tuple[str, ...]

    def summary(self) -> str:
        text = (
            f"The animal lay {_length(self.shift)} mm and {_length(self.turn)}° from where it was "
            f"said to be: shifted by {_vector(self.shift)} mm, and turned by {_vector(self.turn)}° "
            f"about {_vector(self.center)}. The beams were {_length(self.beam_offset)} mm off"
        )
        if self.axis_offset is not None:
            text += f", and the stage's axis {_length(self.axis_offset)} mm"
        if self.undetermined:
            text += f". Not shown by the frames, and left as given: {', '.join(self.undetermined)}"
        return f"{text}."


@dataclass(frozen=True)
class Outline:
    """One view in a camera's bins: its frames' `light`, and the body `before` and `after` the fit.

    `extent` is the picture's width and height in mm.
    """

    light: Floats
    before: Bools
    after: Bools
    extent: tuple[float, float]


@dataclass(frozen=True)
class Calibration:
    """The result of a calibration.

    `factor` is that on μa wherever a key of the table `mua` has none of its `own`. A misfit is the
    root mean square of log(measured / modelled) that no gains explain. `before` and `after` hold
    the readings beside the light of the two models, times those gains. `source` is the meshed
    body, if the fitted configuration has the same. The rest comes from a camera's joint fit.
    """

    factor: float
    own: dict[str, float]
    misfit_before: float
    misfit_after: float
    pairs: int
    warnings: tuple[str, ...]
    before: Comparison
    after: Comparison
    source: MeshFile | None = None
    misplacement: Misplacement | None = None
    mua_map: MuaMap | None = None
    outlines: tuple[Outline, ...] = ()
    light_misfit: float = 0.0

    def summary(self) -> str:
        """In plain sentences."""
        own = [f"{factor:.3g} in region {printable(key)}, " for key, factor in self.own.items()]
        others = "the other regions" if own else "all regions"
        text = f"The fit has mua times {''.join(own)}{self.factor:.3g} in {others}"
        if self.mua_map:
            factors = self.mua_map.factors
            text += f", and times a map from {factors.min():.2g} to {factors.max():.2g}"
        text += (
            f". The misfit of {self.pairs:,} readings went from {percent(self.misfit_before)} to "
            f"{percent(self.misfit_after)}."
        )
        return f"{self.misplacement.summary()} {text}" if self.misplacement else text


def _length(vector: Floats) -> str:
    return f"{np.linalg.norm(vector):.1f}"


def _vector(vector: Floats) -> str:
    return f"({', '.join(f'{value:.1f}' for value in vector.round(1) + 0.0)})"
