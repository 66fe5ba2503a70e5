"""Tell a mesh file's format by its first lines or its ending, and read it."""

import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError, printable
from reconstruction.core.limits import check_bytes
from reconstruction.core.memory import Memory
from reconstruction.readers.guards import require_file
from reconstruction.readers.mesh_file import MeshFile
from reconstruction.readers.meshes.abaqus import read_abaqus
from reconstruction.readers.meshes.convert import convert, surface_triangles
from reconstruction.readers.meshes.gmsh import read_gmsh
from reconstruction.readers.meshes.matlab import read_matlab_mesh
from reconstruction.readers.meshes.medit import read_medit
from reconstruction.readers.meshes.netgen import read_netgen, read_neutral
from reconstruction.readers.meshes.other import read_with_meshio
from reconstruction.readers.meshes.raw import MAX_MESH_BYTES, RawMesh, Unreadable
from reconstruction.readers.meshes.tetgen import read_tetgen
from reconstruction.readers.meshes.toast import read_toast
from reconstruction.readers.meshes.vtk_legacy import read_vtk_legacy
from reconstruction.readers.meshes.vtk_xml import read_vtk_xml

# The peak of memory while a mesh in text is parsed, for each byte of it.
_BYTES_PER_BYTE = 8
_SURFACE_ENDINGS = (".stl", ".ply", ".obj", ".off")


def read_mesh(path: Path, variable: str | None = None) -> MeshFile:
    """A checked mesh of triangles or tetrahedra. `variable` names a struct in a .mat file."""
    require_mesh_file(path)
    with reading_mesh(path):
        return convert(_read(path, variable), path)


def read_mesh_or_surface(path: Path, variable: str | None = None) -> MeshFile | Floats:
    """A mesh, or the triangles (n, 3, 3) of a surface in space, in a format for surfaces."""
    if path.suffix.lower() not in _SURFACE_ENDINGS:
        return read_mesh(path, variable)
    require_mesh_file(path)
    with reading_mesh(path):
        raw = _read(path, None)
        triangles = surface_triangles(raw, path)
        if triangles is None:
            return convert(raw, path)
        # 3D Slicer saves its models in LPS, and says so. It shows them, like its volumes, in RAS.
        with path.open("rb") as file:
            return triangles * [-1, -1, 1] if b"SPACE=LPS" in file.read(400) else triangles


def require_mesh_file(path: Path) -> None:
    require_file(path)
    size, remedy = path.stat().st_size, "Is it the right file? If so, mesh with larger cells."
    check_bytes(size, MAX_MESH_BYTES, path, remedy)
    Memory().require(_BYTES_PER_BYTE * size, f"reading {path}", remedy)


@contextmanager
def reading_mesh(path: Path) -> Iterator[None]:
    try:
        # Damaged numbers overflow on their way to the check that refuses them.
        with np.errstate(all="ignore"):
            yield
    except Unreadable as error:
        problem = str(error)
    except PermissionError:
        problem = "it may not be read. Check its permissions."
    except (ValueError, IndexError, OverflowError, EOFError, OSError, zlib.error) as error:
        problem = f"it is damaged ({str(error)[:120]}). Copy or export it again."
    else:
        return
    raise FluostreamError(f"{path} cannot be read as a mesh: {printable(problem)}") from None


def _read(path: Path, variable: str | None) -> RawMesh:
    name = path.name.lower()
    with path.open("rb") as file:
        start = file.read(1 << 16)
    # Without its zeros and marks, UTF-16 reads like any other text.
    head = re.sub(rb"\r\n?", b"\n", start.replace(b"\0", b"")).lstrip(b"\xef\xbb\xbf\xff\xfe \t\n")
    if name.endswith((".node", ".ele")):
        return read_tetgen(_sibling(path, ".node"), _sibling(path, ".ele"))
    if not head:
        raise Unreadable("it is empty")
    if head.startswith(b"version https://git-lfs"):
        raise Unreadable("it is only a pointer of Git LFS", "Fetch the file with git lfs pull.")
    if name.endswith(".mat"):
        return read_matlab_mesh(path, variable)
    if gmsh := re.search(rb"(?m)^\$MeshFormat\s+(\S+)[ \t]+([01])", head):
        if gmsh[1] == b"4.0":
            return read_with_meshio(path)
        if not re.fullmatch(rb"2(\.\d+)?|4\.1", gmsh[1]):
            version = gmsh[1][:10].decode(errors="replace")
            raise Unreadable(f"it is in Gmsh's format {version}", "Save it in format 2.2 or 4.1.")
        return read_gmsh(path, binary=gmsh[2] == b"1")
    if head.startswith(b"$NOD"):
        raise Unreadable("it is in Gmsh's format 1", "Save it in format 2.2 or 4.1.")
    if re.search(rb"(?m)^MeshData 5", head):
        return read_toast(path)
    if head.lower().startswith(b"# vtk datafile"):
        binary = re.match(rb"(?i).*\n.*\n\s*BINARY", head)
        return read_vtk_legacy(path, binary=bool(binary))
    if b"<VTKFile" in head[:2000]:
        return read_vtk_xml(path)
    if name.endswith(".vol.gz") or re.search(rb"(?m)^mesh3d\s", head):
        return read_netgen(path)
    if b"MeshVersionFormatted" in head:
        return read_medit(path)
    if name.endswith(".inp") and re.search(rb"(?m)^[ \t]*\*", head):
        return read_abaqus(path)
    if name.endswith((".mesh", ".neu")) and re.match(rb"\d+[ \t]*\n", head):
        return read_neutral(path)
    # Fluent's .msh begins with a bracket.
    ours = (".vtu", ".vtk", ".vol", ".mesh", ".inp") + (".msh",) * (not head.startswith(b"("))
    if name.endswith(ours):
        raise Unreadable("it is not in the format that its ending names")
    return read_with_meshio(path)


def _sibling(path: Path, ending: str) -> Path:
    """The file of the same name with this ending, in either case."""
    choices = [path.with_suffix(ending), path.with_suffix(ending.upper())]
    found = next((choice for choice in choices if choice.exists()), choices[0])
    require_mesh_file(found)
    return found
