"""Read a TOML configuration and explain what is wrong with it."""

import tomllib
from os import PathLike
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from reconstruction.core.errors import FluostreamError, suggestion
from reconstruction.readers.text import read_text
from reconstruction.setup.config import Config


def load_config(path: str | PathLike[str]) -> Config:
    """Read and check a configuration file. The files it names are relative to it."""
    path = Path(path)
    try:
        table = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        hint = " Write Windows paths with / or in 'single quotes'." if "\\" in str(error) else ""
        raise FluostreamError(f"{path} is not valid TOML: {error}.{hint}") from None
    try:
        return Config.model_validate(table, context={"folder": path.parent})
    except ValidationError as error:
        # A key that takes several types fails once for each; the first says enough.
        problems: dict[str, str] = {}
        for detail in error.errors():
            place, problem = _explain(dict(detail))
            problems.setdefault(place, problem)
        lines = "".join(f"\n  {place}: {problem}" for place, problem in problems.items())
        raise FluostreamError(f"{path} is not a valid configuration:{lines}") from None


def _explain(detail: dict[str, Any]) -> tuple[str, str]:
    section: type[BaseModel] | None = Config
    place, known = "", []
    for step in detail["loc"]:
        if isinstance(step, int):
            place += f"[{step}]"
        elif section is not None:
            place += f".{step}"
            known = list(section.model_fields)
            field = section.model_fields.get(step)
            section = _section_in(field.annotation) if field else None
    match detail["type"]:
        case "extra_forbidden":
            problem = f"unknown key. {suggestion(detail['loc'][-1], known)}"
        case "missing":
            problem = "this is required; add it."
        case "value_error":
            problem = f"{detail['ctx']['error']}."
        case "model_type":
            problem = f"must be a table, not {detail['input']!r}."
        case _:
            problem = f"{detail['msg'].replace('Input', 'the value')}, not {detail['input']!r}."
    return place[1:], problem


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)
