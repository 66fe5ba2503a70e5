"""Files that hold arrays by name, and the choice of one among them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from reconstruction.core.errors import FluostreamError, printable
from reconstruction.core.shapes import check_real, shape_text
from reconstruction.readers.guards import require_room


@dataclass(frozen=True)
class Variable:
    """An array that is not read yet. `parts` are its name and those of the structs around it.

    One that is no array of numbers has no `load`, and `problem` says what it is.
    """

    path: Path
    parts: tuple[str, ...]
    shape: tuple[int, ...] = ()
    load: Callable[[], NDArray[Any]] | None = None
    problem: str = "is no array of real numbers"
    itemsize: int = 8

    @property
    def key(self) -> str:
        return self.parts[-1].lower()

    @property
    def label(self) -> str:
        return printable(".".join(self.parts))

    @property
    def name(self) -> str:
        return f"{self.path}, {self.label}" if self.label else str(self.path)

    @property
    def size(self) -> int:
        return prod(self.shape)

    def require_numbers(self) -> Callable[[], NDArray[Any]]:
        if self.load is None:
            raise FluostreamError(f"{self.name} {self.problem}.")
        return self.load

    def read(self) -> NDArray[Any]:
        load = self.require_numbers()
        require_room(self.shape, self.itemsize, self.name)
        values = load()
        if values.dtype.kind == "b":
            return values.view("u1")
        check_real(values, self.name)
        return values


def named(variables: Sequence[Variable], names: Sequence[str]) -> list[Variable]:
    """The outermost variables that have the first of `names`, or else the fields of that struct."""
    for name in names:
        if found := [variable for variable in variables if variable.key == name]:
            depth = min(len(variable.parts) for variable in found)
            return [variable for variable in found if len(variable.parts) == depth]
    for name in names:
        if found := [v for v in variables if name in map(str.lower, v.parts)]:
            return found
    return []


def beside(variable: Variable, variables: Sequence[Variable], *names: str) -> Variable | None:
    """The variable of one of these names in the same struct."""
    siblings = (other for other in variables if other.parts[:-1] == variable.parts[:-1])
    return next((other for other in siblings if other.key in names), None)


def choice_error(path: Path, variables: Sequence[Variable], wanted: str) -> FluostreamError:
    listed = [
        f"{variable.label} ({shape_text(variable.shape)})" if variable.size > 1 else variable.label
        for variable in variables[:12]
    ]
    more = " and more" if len(variables) > len(listed) else ""
    return FluostreamError(
        f"{path} has the variables {', '.join(listed) or '(none)'}{more}. Name {wanted}."
    )
