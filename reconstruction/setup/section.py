"""What the configuration's sections share: value types, and the check of their keys."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
)


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    # Windows separators are accepted everywhere, so that a configuration can change hosts.
    path = Path(str(path).replace("\\", "/")).expanduser()
    return Path((info.context or {}).get("folder", "")) / path


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


AnyCase = BeforeValidator(_lower)
File = Annotated[Path, Field(strict=False), AfterValidator(_beside_config)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Index = Annotated[int, Field(ge=0)]
Vector = Annotated[list[float], Field(min_length=2, max_length=3)]
# A number, a table by region, or the name of a file or of an array in the mesh file.
Property = float | dict[str, float] | str


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    def _given(self) -> set[str]:
        return {key for key in self.model_fields_set if getattr(self, key) is not None}

    def _check_keys(self, what: str, allowed: set[str], required: set[str]) -> None:
        if stray := self._given() - allowed:
            raise ValueError(f"{what} takes no {' or '.join(sorted(stray))}; remove it")
        if absent := required - self._given():
            raise ValueError(f"{what} needs {' and '.join(sorted(absent))}")
