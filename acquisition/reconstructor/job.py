"""What a reconstruction daemon is asked to do."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from reconstruction.analysis.regions import Ball
from reconstruction.analysis.standard import Standard
from reconstruction.core.arrays import digest
from reconstruction.model.model import Model
from reconstruction.model.result import Result
from reconstruction.online.method import Method
from reconstruction.online.solver import Solver
from reconstruction.store.blank_file import read_blank
from reconstruction.store.scan_file import solve_scan


@dataclass(frozen=True, kw_only=True)
class Job:
    """The settings of a reconstruction daemon.

    `balls` are measured besides the mesh's regions, and a `standard` gives the curves their unit.
    A `series` is stored compactly.
    """

    model: Model
    method: Method
    folder: Path
    blank: Result | None = None
    balls: tuple[Ball, ...] = ()
    standard: Standard | None = None
    series: bool = False
    previews: bool = True

    def solver(self) -> Solver:
        return Solver(self.model, self.method, blank=self.blank)

    @property
    def recipe(self) -> str:
        """Equal for jobs that make the same image of a scan."""
        blank = digest(self.blank.compressed.matrix) if self.blank else ""
        # Folders of pending results are named by this, so an unused option must not change it.
        method = str(self.method).replace(", background=False", "")
        text = f"{self.model.compression.signature.model} {method} {blank}"
        return hashlib.blake2b(text.encode(), digest_size=8).hexdigest()


def solved_blank(model: Model, path: Path, excitation: Path | None) -> Result:
    """The blank as a result, so that it is compressed once and its frames leave memory."""
    blank = read_blank(model, path, excitation)
    return blank if isinstance(blank, Result) else solve_scan(Solver(model), blank)
