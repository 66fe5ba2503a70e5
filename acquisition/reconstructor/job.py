"""What a reconstruction daemon is asked to do."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from reconstruction.analysis.regions import Ball
from reconstruction.model.model import Model
from reconstruction.online.method import Method
from reconstruction.online.solver import Solver


@dataclass(frozen=True, kw_only=True)
class Job:
    """`balls` are measured besides the mesh's regions. A `series` is stored compactly."""

    model: Model
    method: Method
    folder: Path
    balls: tuple[Ball, ...] = ()
    series: bool = False
    previews: bool = True

    def solver(self) -> Solver:
        return Solver(self.model, self.method)

    @property
    def recipe(self) -> str:
        """Equal for jobs that make the same image of a scan."""
        text = f"{self.model.compression.signature.model} {self.method}"
        return hashlib.blake2b(text.encode(), digest_size=8).hexdigest()
