"""The keys of a configuration file. docs/configuration.md explains each."""

from math import prod
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    model_validator,
)

from reconstruction.core.limits import MAX_OPTODES, MAX_PIXELS
from reconstruction.setup.mesh_config import MeshConfig
from reconstruction.setup.section import (
    AnyCase,
    Count,
    File,
    Index,
    NonNegative,
    Positive,
    Property,
    Section,
    Vector,
)
from reconstruction.setup.simulation_config import Inclusion, NoiseConfig, ScanConfig

# Gram matrices square the condition number, so float64 certifies nothing finer.
FINEST_RELATIVE_TOLERANCE = 1e-6

_ANY_KIND = {"kind", "dead"}
_PLACED = {"placement", "depth", "fwhm", "max_shift", "offset"}
_LISTED = {"file", "positions"}
_GRID = {"start", "stop", "count"}
_RAYS = {"depth", "fwhm", "across", "distance", "offset"}
# For each kind of optodes: the optional keys, and the required ones.
_OPTODE_KEYS: dict[str, tuple[set[str], set[str]]] = {
    "boundary": (set(), set()),
    "points": (_PLACED | _LISTED, set()),
    "ring": (_PLACED | {"center", "radius", "heights", "angle"}, {"count"}),
    "grid": (_PLACED, _GRID),
    "camera": (_RAYS | {"bin"}, _GRID | {"direction"}),
    "laser": (_RAYS, _GRID | {"direction"}),
    "pattern": (_RAYS, _GRID | {"direction", "file"}),
}
_LISTED_BEAMS = (_RAYS - {"across"} | _LISTED, {"direction"})
_RATIOS = {"mua_ratio", "musp_ratio"}
_OF_THE_EXCITATION = {"mua_map", "musp_uncertainty"}
_MOST_VIEWS = 720

Kind = Literal["boundary", "points", "ring", "grid", "camera", "laser", "pattern"]
Axis = Literal["x", "y", "z", "-x", "-y", "-z"]
RotationVector = Annotated[list[float], Field(min_length=3, max_length=3)]


class PoseConfig(Section):
    shift: Vector | None = None
    turn: RotationVector = [0.0, 0.0, 0.0]
    center: Vector | None = None
    anatomy_fiducials: File | None = None
    scanner_fiducials: File | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.anatomy_fiducials is None) != (self.scanner_fiducials is None):
            raise ValueError("give both anatomy_fiducials and scanner_fiducials")
        return self


class StageConfig(Section):
    axis: RotationVector
    center: Vector
    angles: Annotated[list[float], Field(min_length=1, max_length=_MOST_VIEWS)]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not any(self.axis):
            raise ValueError("axis must not be zero")
        return self


class SupportConfig(Section):
    margin: NonNegative = 0.0
    regions: Annotated[list[int], Field(min_length=1)] | None = None
    weighting: Annotated[Literal["sensitivity", "none"] | None, AnyCase] = None


class MediumConfig(Section):
    kappa: Property | None = None
    mu: Property | None = None
    rho: Property | None = None
    mua: Property | None = None
    musp: Property | None = None
    refractive_index: Property = 1.37
    boundary: Annotated[Literal["keijzer", "haskell"], AnyCase] = "keijzer"
    mua_map: File | None = None
    musp_uncertainty: Annotated[float, Field(ge=0, le=1)] = 0.2
    mua_ratio: Positive = 1.0
    musp_ratio: Positive = 1.0

    @property
    def by_ratios(self) -> bool:
        """Whether these are the excitation's optics, times two ratios."""
        return bool(self._given() & _RATIOS)

    @property
    def in_tissue_terms(self) -> bool:
        return self.mua is not None or self.musp is not None or self.by_ratios

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        tissue, plain = {"mua", "musp"}, {"kappa", "mu", "rho"}
        if self.by_ratios:
            self._check_keys("optics by ratios", _RATIOS, set())
        elif self.in_tissue_terms:
            optional = {"refractive_index", "boundary"} | _OF_THE_EXCITATION
            self._check_keys("tissue optics", tissue | optional, tissue)
        else:
            self._check_keys("optics without mua and musp", plain, plain)
        return self


class OpticsConfig(Section):
    excitation: MediumConfig
    emission: MediumConfig | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.excitation.by_ratios:
            raise ValueError("mua_ratio and musp_ratio belong under [optics.emission]")
        if self.emission is None:
            return self
        if stray := self.emission._given() & _OF_THE_EXCITATION:
            raise ValueError(f"{min(stray)} belongs under [optics.excitation]")
        if self.emission.by_ratios and not self.excitation.in_tissue_terms:
            raise ValueError("mua_ratio and musp_ratio need an excitation with mua and musp")
        return self


class OptodeConfig(Section):
    kind: Annotated[Kind, AnyCase] = "points"
    file: File | None = None
    positions: Annotated[list[Vector], Field(min_length=1)] | None = None
    count: Count | list[Count] | None = None
    center: Vector | None = None
    radius: Positive | None = None
    heights: Annotated[list[float], Field(min_length=1)] | None = None
    angle: float = 0.0
    start: Vector | None = None
    stop: Vector | None = None
    direction: Vector | None = None
    across: Vector | None = None
    distance: Positive | None = None
    offset: Vector | None = None
    bin: Count | None = None
    placement: Annotated[Literal["surface", "as-given"], AnyCase] = "surface"
    depth: NonNegative | None = None
    fwhm: NonNegative | None = None
    max_shift: Positive | None = None
    dead: list[Index] = []

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if "kind" not in self.model_fields_set:
            self._check_default_kind()
        optional, required = _OPTODE_KEYS[self.kind]
        what = f'kind = "{self.kind}"'
        if self.kind == "laser" and (self.file or self.positions):
            optional, required = _LISTED_BEAMS
            what = "a list of beams"
        self._check_keys(what, optional | required | _ANY_KIND, required)
        if self.file and self.positions:
            raise ValueError("give either file or positions")
        most = MAX_PIXELS if self.kind in ("camera", "pattern") else MAX_OPTODES
        counts = self.count if isinstance(self.count, list) else [self.count or 1]
        if (total := prod(counts) * len(self.heights or [0])) > most:
            raise ValueError(f"count gives {total:,} optodes, and the limit is {most:,}")
        if self.kind == "ring" and not isinstance(self.count, int):
            raise ValueError("count is one number for a ring; heights makes several rings")
        for key in ("direction", "across"):
            if getattr(self, key) and not any(getattr(self, key)):
                raise ValueError(f"{key} must not be zero")
        return self

    def _check_default_kind(self) -> None:
        """Keys that only another kind takes mean that `kind` was forgotten."""
        given = self._given() - _ANY_KIND
        fitting = [
            kind
            for kind, (optional, required) in [*_OPTODE_KEYS.items(), ("laser", _LISTED_BEAMS)]
            if required <= given <= optional | required
        ]
        if fitting and self.kind not in fitting:
            choices = " or ".join(f'kind = "{kind}"' for kind in fitting)
            raise ValueError(f"kind is missing; add {choices}")


class ReadingsConfig(Section):
    links: File | None = None
    min_distance: NonNegative = 0.0
    dark: float | File = 0.0
    excitation_dark: float | File = 0.0
    saturation: float | None = None
    born: bool = True
    pair_weights: Annotated[
        Literal["auto", "uniform", "born", "frames", "pairs"] | None, AnyCase
    ] = None
    emission_gain: Positive | File = 1.0
    stage_axes: Annotated[list[Axis], Field(min_length=2, max_length=2)] | None = None
    exposure_ms: Positive | None = None
    excitation_exposure_ms: Positive | None = None
    bleed: Annotated[float, Field(ge=0, lt=1)] = 0.0
    excitation_misfit: NonNegative = 0.0


class ReductionConfig(Section):
    tolerance: Positive | None = None
    relative_tolerance: Annotated[float, Field(gt=0, lt=1)] | None = None
    method: Annotated[Literal["landmarks", "hyperbolic-cross"], AnyCase] = "landmarks"
    width: Count | None = None
    memory_gb: Positive | None = None
    seed: Index = 0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.tolerance and self.relative_tolerance:
            raise ValueError("give either tolerance or relative_tolerance")
        if self.relative_tolerance and self.relative_tolerance < FINEST_RELATIVE_TOLERANCE:
            raise ValueError(
                f"a relative_tolerance below {FINEST_RELATIVE_TOLERANCE:g} cannot be certified "
                "in float64; raise it"
            )
        if self.width and self.method != "hyperbolic-cross":
            raise ValueError('width needs method = "hyperbolic-cross"')
        return self


class Config(Section):
    """A whole configuration. `folder` is where the files it names are found."""

    version: Literal[1, 2] = 1
    mua_factor: Positive = 1.0
    mesh: MeshConfig
    pose: PoseConfig = PoseConfig()
    stage: StageConfig | None = None
    support: SupportConfig = SupportConfig()
    optics: OpticsConfig | None = None
    sources: OptodeConfig = OptodeConfig()
    detectors: OptodeConfig = OptodeConfig()
    readings: ReadingsConfig = ReadingsConfig()
    reduction: ReductionConfig = ReductionConfig()
    phantom: list[Inclusion] | None = None
    noise: NoiseConfig = NoiseConfig()
    scan: ScanConfig = ScanConfig()
    _folder: Path = Path()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.sources.bin is not None:
            raise ValueError("bin belongs under [detectors], not [sources]")
        if self.detectors.kind == "pattern":
            raise ValueError('kind = "pattern" belongs under [sources], not [detectors]')
        if self.stage and "boundary" in (self.sources.kind, self.detectors.kind):
            raise ValueError('kind = "boundary" covers the whole surface, and takes no [stage]')
        if self.stage and len(self.stage.angles) > 1 and self.reduction.method != "landmarks":
            raise ValueError('the views of a [stage] need [reduction] method = "landmarks"')
        if self.mua_factor != 1 and self.optics and not self.optics.excitation.in_tissue_terms:
            raise ValueError("mua_factor needs optics with mua and musp")
        return self

    def model_post_init(self, context: Any) -> None:
        self._folder = Path((context or {}).get("folder", ""))

    @property
    def folder(self) -> Path:
        return self._folder
