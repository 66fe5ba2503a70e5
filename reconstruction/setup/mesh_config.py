"""The keys of [mesh]."""

from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    model_validator,
)

from reconstruction.setup.section import AnyCase, File, Index, Positive, Section


class MeshConfig(Section):
    """The section [mesh]: a built-in shape, or a file with a mesh or an anatomy."""

    shape: Annotated[Literal["disc", "box", "cylinder", "mouse"] | None, AnyCase] = None
    file: File | None = None
    refinement: Annotated[int, Field(ge=0, le=20)] = 0
    radius: Positive | None = None
    height: Positive | None = None
    size: Annotated[list[Positive], Field(min_length=2, max_length=3)] | None = None
    spacing: Positive | None = None
    scale: Positive = 1.0
    regions: str | None = None
    voxel: Positive | Annotated[list[Positive], Field(min_length=3, max_length=3)] | None = None
    variable: str | None = None
    threshold: Annotated[float | Literal["auto"] | None, AnyCase] = None
    air: Index | None = None
    gap: Positive | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.shape is None) == (self.file is None):
            raise ValueError("give either shape or file")
        keys = {
            None: {
                "file",
                "scale",
                "regions",
                "spacing",
                "voxel",
                "variable",
                "threshold",
                "air",
                "gap",
            },
            "disc": {"radius", "spacing"},
            "box": {"size", "spacing"},
            "cylinder": {"radius", "height", "spacing"},
            "mouse": {"spacing"},
        }[self.shape]
        self._check_keys(f"a {self.shape or 'mesh file'}", keys | {"shape", "refinement"}, set())
        if self.air is not None and (self.threshold is not None or self.gap):
            raise ValueError("air is for labels, so it goes with neither threshold nor gap")
        if self.gap and (self.scale != 1 or self.variable):
            raise ValueError("an outline with a gap takes no scale or variable; remove it")
        return self
