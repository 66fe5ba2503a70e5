"""The data that a body gives without any agent."""

from dataclasses import dataclass

from reconstruction.core.arrays import Floats


@dataclass(frozen=True)
class BackgroundModel:
    """The N coordinates of the readings that each part of the background gives at a level of 1.

    `even` is an even autofluorescence of the whole body, and `leak` the excitation light. The rows
    of `smooth` are those of the `HatBasis` with this `spacing`, within the support.
    """

    spacing: float
    even: Floats
    leak: Floats
    smooth: Floats
