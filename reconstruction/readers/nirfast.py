"""NIRFAST mesh sets: text files that share a stem, such as mouse.node and mouse.elem."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from reconstruction.core.arrays import Floats, Ints
from reconstruction.core.errors import FluostreamError
from reconstruction.geometry.splitting import Shape
from reconstruction.geometry.topology import collapsed
from reconstruction.readers.mesh_file import MeshFile
from reconstruction.readers.meshes.checks import refuse_rounded_numbers
from reconstruction.readers.meshes.convert import convert
from reconstruction.readers.meshes.formats import reading_mesh, require_mesh_file
from reconstruction.readers.meshes.raw import Block, RawMesh
from reconstruction.readers.tables import read_values
from reconstruction.readers.text import Table, read_table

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
            tetgen = " (or .ele, if it is TetGen's)" if ending == ".elem" else ""
            raise FluostreamError(
                f"The NIRFAST set lacks {self.stem}{ending}{tetgen}. Put it there."
            )
        return self.files[ending]

    def mesh(self) -> MeshFile:
        for ending in (".node", ".elem"):
            require_mesh_file(self.file(ending))
        nodes = read_table(self.file(".node")).filled()
        elements = read_table(self.file(".elem")).filled()
        if nodes.width not in (3, 4):
            raise nodes.error(0, "expected a boundary flag, then x, y and in 3D z.")
        if elements.width not in (3, 4):
            raise elements.error(0, "expected 3 or 4 node numbers.")
        columns = nodes.numbers(range(nodes.width))
        flags, points = columns[:, 0], columns[:, 1:]
        flagged = np.isin(flags, (0, 1)).all() or (np.diff(flags) == 1).all()
        if (flags % 1).any() or (elements.width == 4 and nodes.width == 3):
            raise _wrong_columns(nodes)
        cells = _cells(elements, len(points))
        data = {}
        if ".region" in self.files:
            data["region"] = read_values(self.files[".region"], {len(points): "node"})
        shape = Shape.TRIANGLE if elements.width == 3 else Shape.TETRAHEDRON
        raw = RawMesh(
            points,
            [Block(shape, cells, np.arange(len(cells)))],
            node_data=data,
            place=lambda row: f"{elements.path}, line {elements.lines[row]}",
        )
        try:
            with reading_mesh(nodes.path):
                return convert(raw, nodes.path)
        except FluostreamError:
            if flagged:
                raise
            raise _wrong_columns(nodes) from None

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


def _cells(elements: Table, nodes: int) -> Ints:
    columns = range(elements.width)
    try:
        cells = elements.indices(columns, nodes, "node")
    except FluostreamError:
        # Rounding can carry a number past the last node.
        numbers = elements.numbers(columns).clip(0, 2**40)
        refuse_rounded_numbers(numbers.astype(np.int64) - 1, elements.path)
        raise
    if collapsed(cells).any():
        refuse_rounded_numbers(cells, elements.path)
    return cells


def _wrong_columns(nodes: Table) -> FluostreamError:
    return FluostreamError(
        f"The columns of {nodes.path} are not NIRFAST's, which are a boundary flag of 0 or 1, then "
        "x, y and in 3D z. If they are x, y, z and perhaps a label, put a column of zeros first, "
        "and move the labels to a .region file."
    )
