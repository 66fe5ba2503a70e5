"""The remaining formats, through meshio in a child process, since it can loop for ever."""

import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from reconstruction.core.errors import FluostreamError
from reconstruction.geometry.splitting import Shape
from reconstruction.readers.meshes.raw import Block, RawMesh, Unreadable, whole
from reconstruction.readers.meshes.scanning import plain_text

_SHAPES = {
    "triangle": Shape.TRIANGLE,
    "quad": Shape.QUADRILATERAL,
    "tetra": Shape.TETRAHEDRON,
    "pyramid": Shape.PYRAMID,
    "wedge": Shape.PRISM,
    "hexahedron": Shape.HEXAHEDRON,
}
_REMEDY = "Export it as Gmsh .msh or VTK .vtu."


def read_with_meshio(path: Path) -> RawMesh:
    with TemporaryDirectory() as folder:
        arrays, plain = Path(folder, "arrays"), Path(folder, "plain", path.name)
        problem = _run(path, arrays)
        # meshio's text readers know no byte-order marks, UTF-16 or old line endings.
        if problem and (not _save_plain(path, plain) or _run(plain, arrays)):
            raise Unreadable(problem, _REMEDY)
        with np.load(arrays, allow_pickle=False) as stored:
            return _raw({name: stored[name] for name in stored.files})


def _run(path: Path, arrays: Path) -> str:
    """Why the file could not be read, or "" if it could."""
    worker = Path(__file__).with_name("meshio_worker.py")
    patience = 15 + path.stat().st_size / 1e6
    try:
        done = subprocess.run(
            [sys.executable, "-P", str(worker), str(path), str(arrays)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=patience,
        )
    except subprocess.TimeoutExpired:
        raise Unreadable(f"meshio had not finished it after {patience:.0f} s", _REMEDY) from None
    if not done.returncode:
        return ""
    return done.stdout.decode(errors="replace").strip(" .\n")[:200] or "it is damaged"


def _save_plain(path: Path, copy: Path) -> bool:
    """Copy the file as plain text, if it is text and not plain yet."""
    try:
        text = plain_text(path).lstrip()
    except FluostreamError:
        return False
    if path.suffix.lower() == ".obj":
        # meshio wants as many normals and texture coordinates as there are nodes.
        text = re.sub(rb"(?m)^v[nt]\s.*\n", b"", text)
    copy.parent.mkdir()
    copy.write_bytes(text)
    return text != path.read_bytes()


def _raw(arrays: dict[str, np.ndarray]) -> RawMesh:
    blocks, before = [], 0
    for number, kind in enumerate(arrays["kinds"].tolist()):
        shape = _SHAPES.get(kind.rstrip("0123456789"))
        nodes = arrays[f"block {number}"]
        rows = before + np.arange(len(nodes))
        before += len(nodes)
        if kind == "polygon" and nodes.ndim == 2:
            fan = [nodes[:, [0, last - 1, last]] for last in range(2, nodes.shape[1])]
            blocks += [Block(Shape.TRIANGLE, whole(triangles), rows) for triangles in fan]
            continue
        if shape is None or nodes.ndim != 2 or nodes.shape[1] < shape.corners:
            raise Unreadable(f"it has {kind} cells", "Mesh it with triangles or tetrahedra.")
        blocks.append(Block(shape, whole(nodes), rows))
    node_data, cell_data = (
        {name[5:]: values for name, values in arrays.items() if name.startswith(prefix)}
        for prefix in ("node ", "cell ")
    )
    return RawMesh(arrays["points"], blocks, node_data, cell_data)
