"""The keys that only the simulator reads."""

from typing import Annotated, Literal

from pydantic import (
    Field,
)

from reconstruction.setup.section import AnyCase, Index, NonNegative, Positive, Section, Vector


class Inclusion(Section):
    shape: Annotated[Literal["ball", "bump", "gaussian", "cube"], AnyCase] = "ball"
    center: Vector
    radius: Positive
    value: float = 1.0
    velocity: Vector | None = None
    growth: NonNegative = 1.0


class NoiseConfig(Section):
    relative: NonNegative = 0.001
    read: NonNegative = 0.0
    photons: Annotated[float, Field(gt=0, le=1e15)] | None = None
    gain: Annotated[float, Field(ge=0, lt=1)] = 0.0
    dead_detectors: list[Index] = []
    dead_sources: list[Index] = []
    seed: Index = 0


class ScanConfig(Section):
    rate: NonNegative | None = None
    scans: Index = 1
    refinement: Annotated[int, Field(ge=0, le=4)] = 0
    label: Annotated[str, Field(max_length=200)] = "simulated"
