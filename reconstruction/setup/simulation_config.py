"""The keys that only the simulator reads."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from reconstruction.setup.section import AnyCase, Index, NonNegative, Positive, Section, Vector

Share = Annotated[float, Field(ge=0, lt=1)]
# A scan's number, and the factor on the value there.
CoursePoint = Annotated[list[NonNegative], Field(min_length=2, max_length=2)]


class Inclusion(Section):
    shape: Annotated[
        Literal["ball", "bump", "gaussian", "cube", "region", "background"], AnyCase
    ] = "ball"
    center: Vector | None = None
    radius: Positive | None = None
    region: int | None = None
    value: float = 1.0
    velocity: Vector | None = None
    growth: NonNegative = 1.0
    course: Annotated[list[CoursePoint], Field(min_length=1)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _region_implies_shape(cls, given: Any) -> Any:
        names_region = isinstance(given, dict) and given.get("region") is not None
        return {"shape": "region"} | given if names_region else given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        placed = {"center", "radius"}
        required = {"region": {"region"}, "background": set()}.get(self.shape, placed)
        optional = {"shape", "value", "growth", "course"}
        if required == placed:
            optional.add("velocity")
        self._check_keys(f"a {self.shape}", required | optional, required)
        if any(before[0] >= after[0] for before, after in pairwise(self.course or [])):
            raise ValueError("course lists pairs [scan, factor], and its scans must ascend")
        return self


class CameraConfig(Section):
    peak: Annotated[float, Field(gt=0, le=1e12)] = 50_000.0
    power: Annotated[Literal["per-source", "constant"], AnyCase] = "per-source"
    read_noise: Annotated[float, Field(ge=0, le=65535)] = 4.0
    vignetting: Share = 0.2


class BenchConfig(Section):
    """How the simulated bench differs from what the rest of the configuration says."""

    shift: Vector | None = None
    turn: Annotated[list[float], Field(min_length=3, max_length=3)] | None = None
    beam_offset: Vector | None = None
    axis_offset: Vector | None = None
    mua_factor: Positive = 1.0
    musp_factor: Positive = 1.0
    emission_mua_factor: Positive = 1.0
    emission_musp_factor: Positive = 1.0
    mua_blotches: Share = 0.0
    musp_blotches: Share = 0.0
    blotch_size: Positive = 4.0


class NoiseConfig(Section):
    relative: NonNegative = 0.001
    read: NonNegative = 0.0
    photons: Annotated[float, Field(gt=0, le=1e15)] | None = None
    gain: Share = 0.0
    bleed: Share | None = None
    camera: CameraConfig | None = None
    bench: BenchConfig | None = None
    dead_detectors: list[Index] = []
    dead_sources: list[Index] = []
    seed: Index = 0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.camera and (self.read or self.photons):
            raise ValueError("a camera has its own read_noise and peak; remove read and photons")
        return self


class ScanConfig(Section):
    rate: NonNegative | None = None
    scans: Index = 1
    refinement: Annotated[int, Field(ge=0, le=4)] = 0
    label: Annotated[str, Field(max_length=200)] = "simulated"
