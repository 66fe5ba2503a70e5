"""A mesh with the arrays and region labels that came with it."""

import re
import warnings
from dataclasses import dataclass, field

import numpy as np

from reconstruction.core.arrays import Floats, Ints
from reconstruction.core.errors import FluostreamError, printable, suggestion
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.volume import VoxelGrid

_REGION_ARRAYS = (
    *("region", "regions", "gmsh:physical", "medit:ref", "tetgen:ref", "material"),
    *("netgen:index", "cellentityids", "materialid", "materialids", "label", "labels"),
)


@dataclass(frozen=True)
class Origin:
    """The map from each node and cell of a mesh to the one in the file that it came from."""

    nodes: Ints
    cells: Ints
    node_count: int
    cell_count: int


@dataclass(frozen=True)
class MeshFile:
    """A mesh with the named arrays that came with it, each with one value per node or cell.

    `region_names` go with the usual array of labels. `numbering` explains those labels where the
    file does not give them. `origin` is None if nodes and cells are the file's own. `spacing` is
    that at which voxels were meshed.
    """

    mesh: Mesh
    node_data: dict[str, Floats] = field(default_factory=dict)
    cell_data: dict[str, Floats] = field(default_factory=dict)
    volume: VoxelGrid | None = None
    region_names: dict[int, str] = field(default_factory=dict)
    numbering: str = ""
    origin: Origin | None = None
    spacing: float | None = None

    @property
    def in_file(self) -> Origin:
        nodes, cells = len(self.mesh.points), len(self.mesh.cells)
        return self.origin or Origin(np.arange(nodes), np.arange(cells), nodes, cells)

    @property
    def region_array(self) -> str | None:
        """The name of the array that holds the labels, unless the user names another."""
        # On nodes, TetGen's references mark the boundary.
        by_node = [key for key in self.node_data if key != "tetgen:ref"]
        names = {key.lower(): key for key in [*by_node, *self.cell_data]}
        return next((names[key] for key in _REGION_ARRAYS if key in names), None)

    def cell_regions(self, name: str | None) -> Ints | None:
        """The region of each cell, if there are labels. Labels by node give their median."""
        name = name or self.region_array
        if name is None:
            return None
        if name in self.cell_data:
            labels = self.cell_data[name]
        else:
            labels = np.sort(self.at_corners(name), axis=1)[:, 1]
        bound = np.iinfo(np.int32).max
        return np.asarray(np.nan_to_num(labels).clip(-bound, bound).round(), np.int32)

    def at_corners(self, name: str) -> Floats:
        """A named array at the corners of each cell, (cells, corners)."""
        if name in self.cell_data:
            return np.repeat(self.cell_data[name][:, None], self.mesh.dimension + 1, axis=1)
        if name in self.node_data:
            return self.node_data[name][self.mesh.cells]
        names = [*self.node_data, *self.cell_data]
        raise FluostreamError(f"The mesh has no array named '{name}'. {suggestion(name, names)}")

    def regions(self, name: str | None, *, by_number: bool = True) -> Floats:
        """The region label at the corners of each cell.

        A user who picks regions `by_number` is told if the numbers are not the file's own.
        """
        if name is None and self.region_array is None:
            raise FluostreamError(
                "The mesh has no region labels. Name their array with [mesh] regions. "
                + suggestion("region", [*self.node_data, *self.cell_data])
            )
        if by_number and self.numbering and name in (None, self.region_array):
            warnings.warn(self.numbering, stacklevel=1)
        return self.at_corners(name or str(self.region_array))


def list_regions(labels: list[int], names: dict[int, str]) -> str:
    """Such as "1 (skin), 2 (liver), 3"."""
    shown = [f"{label} ({names[label]})" if label in names else str(label) for label in labels[:30]]
    return printable(", ".join(shown)) + (" and more" if len(labels) > len(shown) else "")


def labels_meant(key: str, labels: list[int], names: dict[int, str]) -> list[int]:
    """Those of the labels that a key of a table by region stands for, as a number or a name."""
    numbered = [label for label in labels if key == str(label)]
    named = [label for label in labels if label in names and _plain(key) == _plain(names[label])]
    return numbered or named


def _plain(name: str) -> str:
    """Exporters change a name's case, and its spaces to underscores."""
    return re.sub(r"[\s_]+", "_", name.strip().casefold())
