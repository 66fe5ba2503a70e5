"""Read a TOML configuration and explain what is wrong with it."""

import re
import reprlib
import tomllib
import warnings
from itertools import accumulate, chain
from os import PathLike
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from reconstruction.core.errors import FluostreamError, suggestion
from reconstruction.core.limits import MAX_CONFIG_BYTES, MAX_NESTING
from reconstruction.readers.guards import nesting_error
from reconstruction.readers.text import read_and_guess
from reconstruction.setup.config import Config

# A string that is never closed ends with its line or file, which keeps the search linear.
_STRING_OR_COMMENT = re.compile(
    r""""{3}(?:\\.|[^\\])*?(?:"{3,5}|\\?\Z)|'{3}.*?(?:'{3,5}|\Z)"""
    r"""|"(?:\\.|[^"\\\n])*+"?|'[^'\n]*+'?|#[^\n]*+""",
    re.DOTALL,
)
_MOST_PROBLEMS = 20


def load_config(path: str | PathLike[str]) -> Config:
    """Read and check a configuration file. The files it names are relative to it."""
    path = Path(path)
    table = read_toml(path)
    try:
        return Config.model_validate(table, context={"folder": path.parent})
    except ValidationError as error:
        # A key that takes several types fails once for each; the first says enough.
        problems: dict[str, str] = {}
        for detail in error.errors()[: 10 * _MOST_PROBLEMS]:
            place, problem = _explain(dict(detail))
            problems.setdefault(place, problem)
        first = list(problems.items())[:_MOST_PROBLEMS]
        lines = "".join(f"\n  {place}{place and ': '}{problem}" for place, problem in first)
        raise FluostreamError(f"{path} is not a valid configuration:{lines}") from None


def read_toml(path: Path) -> dict[str, Any]:
    text, guessed = read_and_guess(path, MAX_CONFIG_BYTES)
    if guessed and any(
        not found.startswith("#") and not found.isascii()
        for found in _STRING_OR_COMMENT.findall(text)
    ):
        warnings.warn(
            f"{path} is not UTF-8, and its names are read as Western European (cp1252). If they "
            "come out wrong, save it as UTF-8.",
            stacklevel=2,
        )
    if _is_too_deep(text):
        raise nesting_error(path)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        hint = _hint(text.split("\n")[int(place[1]) - 1]) if place else ""
        raise FluostreamError(f"{path} is not valid TOML: {error}.{hint}") from None


def _is_too_deep(text: str) -> bool:
    """Brackets and dotted keys are counted here, since the parser would recurse through them."""
    bare = _STRING_OR_COMMENT.sub("s", text)
    steps = (1 if bracket[0] in "[{" else -1 for bracket in re.finditer(r"[\[\]{}]", bare))
    dots = (key[0].count(".") for key in re.finditer(r"\.[-\w \t.]{60,}", bare))
    return any(depth > MAX_NESTING for depth in chain(accumulate(steps), dots))


def _hint(line: str) -> str:
    """What a line that the parser refuses most likely needs."""
    if "\\" in line:
        return " Write Windows paths with / or in 'single quotes'."
    if re.search("[“”„‘’]", line):
        return ' Use straight quotes (").'
    if re.search("[\xa0\u200b\u2013\u2212]", line):
        return " The line has a typographic space or minus sign. Type it again."
    if re.search(r"= *-?\d+,\d", line):
        return " Write numbers with a decimal point."
    if re.search(r"= *-?(\.\d|\d+\.(?!\d))", line):
        return " A number needs a digit on both sides of its point."
    return ""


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
    given = reprlib.repr(detail["input"])
    match detail["type"]:
        case "extra_forbidden":
            problem = f"unknown key. {suggestion(detail['loc'][-1], known)}"
        case "missing":
            problem = "this is required; add it."
        case "value_error":
            problem = f"{detail['ctx']['error']}."
        case "model_type":
            problem = f"must be a table, not {given}."
        case _:
            problem = f"{detail['msg'].replace('Input', 'the value')}, not {given}."
    return place[1:], problem


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)
