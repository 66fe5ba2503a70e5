"""The daemons' STATUS and IMAGE messages, checked and made safe to show."""

from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, Field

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
    events: list[Event]


class Summary(BaseModel):
    """The numbers of one image. Those of the fit are None if the scan gave no image."""

    scan: Words
    label: Words
    status: Words
    preview: bool
    frames: int
    sources: int
    warnings: list[Words]
    alpha: float | None
    alpha_rule: Words
    nonnegative: bool
    noise: float | None
    residual: float | None
    latency: dict[Words, float] = {}


class SavedScan(Summary):
    file: Words
    time: Moment
    save_seconds: float


class Image(Summary):
    peak: list[float]
    minimum: float
    maximum: float
    unit: Words
    pixel: Annotated[float, Field(gt=0)]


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
    events: list[Event]
