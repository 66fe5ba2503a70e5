"""VTU files, and the PVD file that makes a time series of them."""

import base64
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats
from reconstruction.core.atomic import write_atomically
from reconstruction.model.scene import Scene

_CELL_TYPES = {2: 5, 3: 10}  # VTK's numbers for a triangle and a tetrahedron
_NUMBER_TYPES = {"Float64": "<f8", "Int64": "<i8", "Int32": "<i4", "UInt8": "u1"}


class VtuWriter:
    """A writer of one scene's images. The mesh, which takes the time, is encoded only once.

    With `slicer`, x and y are negated: 3D Slicer takes a mesh as LPS and a NIfTI as RAS. It
    would also heed a string field SPACE, but meshio cannot read a file that has one.
    """

    def __init__(self, scene: Scene, slicer: bool = False) -> None:
        mesh = scene.mesh
        points = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dimension)))
        if slicer:
            points[:, :2] *= -1
        # ParaView takes cells of either orientation, but integrates with their signed volumes.
        cells = mesh.cells.copy()
        inverted = np.linalg.det(mesh.points[cells[:, 1:]] - mesh.points[cells[:, :1]]) < 0
        cells[inverted, :2] = cells[inverted, 1::-1]
        ends = cells.shape[1] * np.arange(1, len(cells) + 1)
        lines = [
            f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">',
            f"<Points>{_data_array('Points', 'Float64', points)}</Points>",
            "<Cells>",
            _data_array("connectivity", "Int32", cells.ravel()),
            _data_array("offsets", "Int32", ends),
            _data_array("types", "UInt8", np.full(len(cells), _CELL_TYPES[mesh.dimension])),
            "</Cells>",
        ]
        if scene.regions is not None:
            lines.append(f"<CellData>{_data_array('region', 'Int64', scene.regions)}</CellData>")
        self._mesh_lines = lines

    def write(self, path: Path, arrays: Mapping[str, Floats | None]) -> None:
        """`arrays` are on the nodes. Whatever is None is left out."""
        given = {name: values for name, values in arrays.items() if values is not None}
        lines = [
            *self._mesh_lines,
            '<PointData Scalars="concentration">',
            *(_data_array(name, "Float64", values) for name, values in given.items()),
            "</PointData>",
            "</Piece>",
        ]
        write_atomically(path, _document("UnstructuredGrid", lines))


def write_pvd(
    path: Path, writer: VtuWriter, images: Iterable[Floats], times: Sequence[float]
) -> None:
    """`NAME.pvd` lists the times, and the folder `NAME_frames` holds a VTU for each."""
    entries = []
    for number, (image, time) in enumerate(zip(images, _distinct(times), strict=True)):
        name = f"{path.stem}_frames/{number:06}.vtu"
        writer.write(path.parent / name, {"concentration": image})
        entries.append(f'<DataSet timestep="{time!r}" part="0" file={quoteattr(name)}/>')
    write_atomically(path, _document("Collection", entries))


def _distinct(times: Sequence[float]) -> list[float]:
    """ParaView shows files of equal times as one step, so ties are set a millisecond apart."""
    steps: list[float] = []
    for time in times:
        steps.append(time if not steps or time > steps[-1] else round(steps[-1] + 1e-3, 6))
    return steps


def _document(kind: str, lines: list[str]) -> bytes:
    root = (
        f'<VTKFile type="{kind}" version="0.1" byte_order="LittleEndian" '
        'compressor="vtkZLibDataCompressor">'
    )
    whole = ['<?xml version="1.0"?>', root, f"<{kind}>", *lines, f"</{kind}>", "</VTKFile>\n"]
    return "\n".join(whole).encode()


def _data_array(name: str, number_type: str, values: NDArray[Any]) -> str:
    raw = values.astype(_NUMBER_TYPES[number_type]).tobytes()
    packed = zlib.compress(raw, 1)
    # One block: the count, the size of a block and of the last one, and the packed size.
    header = np.array([1, len(raw), len(raw), len(packed)], "<u4").tobytes()
    text = (base64.b64encode(header) + base64.b64encode(packed)).decode()
    components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim == 2 else ""
    attributes = f'type="{number_type}" Name="{name}"{components} format="binary"'
    return f"<DataArray {attributes}>{text}</DataArray>"
