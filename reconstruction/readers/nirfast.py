"""NIRFAST mesh sets: text files that share a stem, such as mouse.node and mouse.elem."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.readers.mesh_file import MeshFile, checked_mesh
from reconstruction.readers.tables import read_values
from reconstruction.readers.text import read_table

_PARAMETERS = ("mua_x", "kappa_x", "refractive_index", "mua_m", "kappa_m")


@dataclass(frozen=True)
class NirfastSet:
    """The files of one set, by their ending in lower case."""

    stem: Path
    files: dict[str, Path]

    @classmethod
    def at(cls, path: Path | None) -> "NirfastSet | None":
        """The set that `path` names, by its stem or by one of its files."""
        if path is None:
            return None
        stem = path.with_suffix("") if path.suffix.lower() in (".node", ".elem") else path
        siblings = stem.parent.iterdir() if stem.parent.is_dir() else ()
        files = {file.suffix.lower(): file for file in siblings if file.stem == stem.name}
        # TetGen also writes .node files, with .ele beside them.
        if ".elem" in files or (".node" in files and ".ele" not in files):
            return cls(stem, files)
        return None

    def file(self, ending: str) -> Path:
        if ending not in self.files:
            raise FluostreamError(f"The NIRFAST set lacks {self.stem}{ending}. Put it there.")
        return self.files[ending]

    def mesh(self) -> MeshFile:
        nodes = read_table(self.file(".node")).filled()
        elements = read_table(self.file(".elem")).filled()
        if nodes.width not in (3, 4):
            raise nodes.error(0, "expected a boundary flag, then x, y and in 3D z.")
        if elements.width not in (3, 4):
            raise elements.error(0, "expected 3 or 4 node numbers.")
        points = nodes.numbers(range(1, nodes.width))
        cells = elements.indices(range(elements.width), len(points), "node")
        mesh = checked_mesh(
            points, cells, nodes.path, lambda i: f"{elements.path}, line {elements.lines[i]}"
        )
        data = {}
        if ".region" in self.files:
            data["region"] = read_values(self.files[".region"], {len(points): "node"})
        return MeshFile(mesh, data)

    def optics(self, nodes: int) -> dict[str, Floats]:
        """The first five columns of the .param file, by name."""
        table = read_table(self.file(".param")).filled()
        if table.width < 8 or len(table.rows) != nodes:
            raise FluostreamError(
                f"{table.path} has {len(table.rows)} rows of {table.width} numbers; a "
                f"fluorescence mesh has 8 for each of the {nodes} nodes. Or give [optics]."
            )
        values = table.numbers(range(len(_PARAMETERS)))
        wrong = values < [0, np.finfo(float).tiny, 1, 0, np.finfo(float).tiny]
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise table.error(
                row, f"{_PARAMETERS[column]} = {values[row, column]:g} is not physical."
            )
        return dict(zip(_PARAMETERS, values.T, strict=True))
