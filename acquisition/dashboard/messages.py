"""The daemons' STATUS and IMAGE messages, checked and made safe to show.

A daemon may leave out the fields that have a default.
"""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, BeforeValidator, Field, model_validator

from reconstruction.core.errors import printable

Words = Annotated[str, BeforeValidator(lambda value: printable(str(value)))]
Moment = Annotated[float, Field(ge=0, lt=1e11)]


class Event(BaseModel):
    time: Moment
    level: Words
    text: Words


class RunningScan(BaseModel):
    id: Words
    label: Words
    status: Words
    frames: int
    sources: Annotated[int, Field(gt=0)]
    views: int = 1
    seconds_left: float | None
    raw_bytes: int
    held_bytes: int
    signal: list[float | None]


class CompressorStatus(BaseModel):
    process: Literal["compressor"]
    state: Words
    scanner_silence: float | None
    frames_per_second: float
    bytes_per_second: float
    frames: int
    bytes: int
    resent: int
    duplicates: int
    rejected: int
    waiting_scans: int
    scan: RunningScan | None
    alarms: dict[Words, Words] = {}
    events: list[Event]


class Summary(BaseModel):
    """The numbers of one image. Those of the fit are None if the scan gave no image."""

    scan: Words
    label: Words
    started: float | None = None
    status: Words
    preview: bool
    frames: int
    sources: int
    warnings: list[Words]
    alpha: float | None
    alpha_rule: Words
    nonnegative: bool
    prior: Words = ""
    noise: float | None
    residual: float | None
    latency: dict[Words, float] = {}


class SavedScan(Summary):
    file: Words
    time: Moment
    save_seconds: float
    amounts: dict[Words, float | None] = {}


class RefinedScan(SavedScan):
    """A result whose linear image has given way to the non-negative or prior one."""


class Measure(BaseModel):
    region: Words
    volume: float | None
    amount: float | None
    mean: float | None
    peak: float | None


class Image(Summary):
    peak: list[float]
    minimum: float
    maximum: float
    unit: Words
    pixel: Annotated[float, Field(gt=0)]
    regions: list[Measure] = []


class Curves(BaseModel):
    """Each region's amounts, for the scans that started at `times`, perhaps in a `unit`."""

    times: list[float] = []
    amounts: dict[Words, list[float]] = {}
    unit: Words = ""

    @model_validator(mode="after")
    def _one_amount_a_time(self) -> Self:
        if any(len(values) != len(self.times) for values in self.amounts.values()):
            raise ValueError("a curve does not match its times")
        return self


class ModelFacts(BaseModel):
    dimension: int
    rank: int
    operator_norm: float
    tolerance: float
    error_bound: float


class ReconstructorStatus(BaseModel):
    process: Literal["reconstructor"]
    state: Words
    model: ModelFacts
    saved: int
    scans: list[SavedScan]
    refined: list[RefinedScan] = []
    curves: Curves | None = None
    alarms: dict[Words, Words] = {}
    events: list[Event]
