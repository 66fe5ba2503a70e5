"""Write a labelled mesh in every spelling that is read, with meshio wherever it can."""

import base64
import gzip
import lzma
import zlib
from dataclasses import dataclass
from functools import partial

import h5py
import lz4.block
import meshio
import numpy as np
from scipy.io import savemat

from reconstruction.geometry import shapes


@dataclass
class Sample:
    """`region` is by cell, ascending, and 1 or 2."""

    points: np.ndarray
    cells: np.ndarray
    region: np.ndarray

    @property
    def kind(self):
        return "tetra" if self.cells.shape[1] == 4 else "triangle"

    @property
    def xyz(self):
        return np.pad(self.points, ((0, 0), (0, 3 - self.points.shape[1])))


def sample(size=(2, 2, 2), seed=0):
    """A shaken box with its nodes, cells and corners in any order."""
    rng, box = np.random.default_rng(seed), shapes.box(size, 1.0)
    place = rng.permutation(len(box.points))
    points = np.empty_like(box.points)
    points[place] = 10 * box.points + rng.uniform(-1, 1, box.points.shape) - 5
    cells = rng.permutation(rng.permuted(place[box.cells], axis=1)).astype(int)
    return Sample(points, cells, 1 + (np.arange(len(cells)) >= rng.integers(1, len(cells))))


def lines(*columns, between=" ", before="", after=""):
    parts = [np.reshape(column, (len(column), -1)).tolist() for column in columns]
    rows = (sum(row, []) for row in zip(*parts, strict=True))  # noqa: RUF017
    return "".join(before + between.join(map(str, row)) + after + "\n" for row in rows)


def numbers(rows):
    return 1 + np.arange(len(rows))


def by_meshio(array, writer, path, mesh, **options):
    cells = [(mesh.kind, mesh.cells)]
    data = {array: [mesh.region]}
    if array == "gmsh:physical":
        data["gmsh:geometrical"] = [7 + mesh.region]
    writer(str(path), meshio.Mesh(mesh.xyz, cells, cell_data=data), **options)


def gmsh_41(path, mesh, binary):
    dimension = mesh.points.shape[1]
    parts = [mesh.region == label for label in (1, 2)]
    owners = np.column_stack([np.full(len(mesh.points), dimension), np.full(len(mesh.points), 8)])
    owners[-1, 1] = 9
    data = {
        "gmsh:physical": [mesh.region[part] for part in parts],
        "gmsh:geometrical": [7 + mesh.region[part] for part in parts],
    }
    blocks = [(mesh.kind, mesh.cells[part]) for part in parts]
    whole = meshio.Mesh(mesh.xyz, blocks, {"gmsh:dim_tags": owners}, data)
    meshio.gmsh.write(path, whole, "4.1", binary=binary)


def vtu_appended(path, mesh, raw=True, packer=None, order="<", header="u8", node_data=None):
    """As VTK itself writes by default."""
    packers = {
        "ZLib": zlib.compress,
        "LZMA": partial(lzma.compress, preset=0),
        "LZ4": partial(lz4.block.compress, store_size=False),
    }
    encode = bytes if raw else base64.b64encode
    tail = b""

    def array(name, values, kind, components=1):
        nonlocal tail
        offset = len(tail)
        data = np.asarray(values, np.dtype(kind.lower()).newbyteorder(order)).tobytes()
        if packer:
            parts = [packers[packer](data[i : i + 256]) for i in range(0, len(data), 256)]
            sizes = [len(parts), 256, len(data) % 256, *map(len, parts)]
            tail += encode(np.array(sizes, order + header).tobytes()) + encode(b"".join(parts))
        else:
            tail += encode(np.array([len(data)], order + header).tobytes() + data)
        return (
            f'<DataArray type="{kind}" Name="{name}" NumberOfComponents="{components}" '
            f'format="appended" offset="{offset}"/>'
        )

    corners = mesh.cells.shape[1]
    compressor = f'compressor="vtk{packer}DataCompressor"' if packer else ""
    nodal = "".join(array(name, values, "Float64") for name, values in (node_data or {}).items())
    text = f"""<VTKFile type="UnstructuredGrid" header_type="UInt{8 * int(header[1])}"
    byte_order="{"Little" if order == "<" else "Big"}Endian" {compressor}><UnstructuredGrid>
    <Piece NumberOfPoints="{len(mesh.points)}" NumberOfCells="{len(mesh.cells)}">
    <PointData>{nodal}</PointData>
    <CellData>{array("region", mesh.region, "Int32")}</CellData>
    <Points>{array("Points", mesh.xyz, "Float64", 3)}</Points>
    <Cells>{array("connectivity", mesh.cells, "Int64")}
    {array("offsets", corners * numbers(mesh.cells), "Int64")}
    {array("types", np.full(len(mesh.cells), 10 if corners == 4 else 5), "UInt8")}</Cells>
    </Piece></UnstructuredGrid><AppendedData encoding="{"raw" if raw else "base64"}">
    _"""
    path.write_bytes(text.encode() + tail + b"\n</AppendedData></VTKFile>\n")


def vtk_with_metadata(path, mesh):
    count, corners = mesh.cells.shape
    metadata = "METADATA\nCOMPONENT_NAMES\nx\n\n\nINFORMATION 1\nNAME R LOCATION a\nDATA 2 0 1\n\n"
    path.write_text(
        "# vtk DataFile Version 4.2\n\nASCII\nDATASET UNSTRUCTURED_GRID\n"
        "FIELD FieldData 1\nnote 1 2 string\nPOINTS%201\n\n\n"
        f"POINTS {len(mesh.points)} double\n{lines(mesh.xyz)}{metadata}"
        f"CELLS {count} {count * (corners + 1)}\n{lines(mesh.cells, before=f'{corners} ')}"
        f"CELL_TYPES {count}\n{lines([10 if corners == 4 else 5] * count)}"
        f"CELL_DATA {count}\nSCALARS CellEntityIds int\nLOOKUP_TABLE default\n{lines(mesh.region)}"
    )


def tetgen(path, mesh, first):
    (count, corners), note = mesh.cells.shape, "# Generated by a mesher\n"
    nodes = lines(numbers(mesh.points) + first - 1, mesh.points, after=" 1  # marked")
    cells = lines(numbers(mesh.cells) + first - 1, mesh.cells + first, 1.0 * mesh.region)
    path.with_suffix(".node").write_text(f"{len(mesh.points)}\t{corners - 1} 0 1\n{nodes}{note}")
    path.with_suffix(".ele").write_text(f"{note}\n{count}  {corners}  1\n{cells}{note}")


def netgen(path, mesh):
    count = len(mesh.cells)
    if mesh.kind == "tetra":
        cells = lines(mesh.region, [4] * count, 1 + mesh.cells[:, [0, 2, 1, 3]])
        cells = f"surfaceelementsuv\n0\n\n# matnr np\nvolumeelements\n{count}\n{cells}"
    else:
        cells = lines([2] * count, mesh.region, [[0, 0, 3]] * count, 1 + mesh.cells, after=" 0.5 1")
        cells = f"surfaceelementsuv\n{count}\n{cells}\nvolumeelements\n0\n"
    text = (
        f"mesh3d\ndimension\n{mesh.points.shape[1]}\ngeomtype\n12\n\n"
        "facedescriptors\n1\n1 1 0 1 1\n"
        f"{cells}\npoints\n{len(mesh.points)}\n{lines(mesh.xyz)}\nmaterials\n2\n1 skin\n2 liver\n"
        "\nendmesh\n\nTextOutArchive\npoints\n"
    ).encode()
    path.write_bytes(gzip.compress(text, mtime=0) if path.suffix == ".gz" else text)


def neutral(path, mesh):
    nodes, cells = lines(mesh.xyz), lines(mesh.region, 1 + mesh.cells)
    path.write_text(f"{len(mesh.points)}\n{nodes}{len(mesh.cells)}\n{cells}1\n1 1 2 3\n")


def abaqus(path, mesh, form):
    kind = "C3D4" if mesh.kind == "tetra" else "CPS3"
    tags, skin = 10 + numbers(mesh.cells), (mesh.region == 1).sum()
    rows = lines(tags, 2 * mesh.cells + 5, between=", ").splitlines(keepends=True)
    nodes = "*Node\n" + lines(2 * np.arange(len(mesh.points)) + 5, mesh.points, between=", ")
    cells = f"** comment\n*Element, type={kind}\n{''.join(rows)}"
    sets = (
        f"*Elset, elset=all, generate\n11, {tags[-1]}, 1\n"
        f"*ELSET,ELSET=skin\n{lines(tags[:skin], after=',')}"
        f"*Elset, elset=_inner, internal, generate\n{tags[skin]}, {tags[-1]}\n"
        '*elset, elset="liver"\n_inner\n'
    )
    if form == "blocks":
        sets = "*ELEMENT, type=T3D2, ELSET=Line1\n1, 5, 7\n"
        cells = f"*ELEMENT, TYPE={kind}, ELSET=Volume1\n{''.join(rows[:skin])}"
        cells += f"*ELEMENT, TYPE={kind},\n ELSET=Volume2\n{''.join(rows[skin:])}"
    if form == "include":
        path.with_name("nodes.txt").write_text(nodes)
        nodes = "*Include, input=nodes.txt\n"
    body = nodes + cells + sets
    if form == "assembly":
        sections = "".join(f"*Solid Section, elset={s}, material=m\n,\n" for s in ("skin", "liver"))
        body = (
            f"*Part, name=Unused\n*Node\n5, 0, 0, 0\n*End Part\n*Part, name=Mouse\n{body}{sections}"
            "*End Part\n*Assembly, name=A\n*Instance, name=Mouse-1, part=Mouse\n*End Instance\n"
            "*Elset, elset=probe, instance=Mouse-1\n11,\n*End Assembly\n"
        )
    path.write_text(f"*Heading\n a mouse, 1\n{body}")


def toast(path, mesh):
    letter = "c " if mesh.kind == "tetra" else "o "
    cells = lines(1 + mesh.cells, [f"R{label}" for label in mesh.region], before=letter)
    path.write_text(
        f"MeshData 5.0\n\nNodeList {len(mesh.points)} 1\n"
        f"{lines(mesh.points, before='B[', after=']R0')}\nElementList {len(mesh.cells)}\n{cells}\n"
        f"[ParameterList]N\nSize {len(mesh.points)}\nParam1 MUA\nParam2 KAPPA\nParam3 N\nData\n"
        + lines(numbers(mesh.points), after=" 0.33 1.4")
    )


def matlab(path, mesh, form):
    arrays = {"node": mesh.points, "elem": np.column_stack([1 + mesh.cells, mesh.region])}
    if form == "struct":
        cfg = {"node": mesh.xyz, "elem": 1.0 + mesh.cells, "seg": mesh.region, "name": "mouse"}
        arrays = {"cfg": cfg}
    if form == "from 0":
        arrays["elem"] = np.column_stack([mesh.cells, mesh.region]).astype(np.uint16)
    if form != "7.3":
        savemat(path, arrays, do_compression=form == "struct")
        return
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file.create_dataset(f"mesh/{name}", data=1.0 * values.T)
            file[f"mesh/{name}"].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def nirfast(path, mesh):
    path.with_suffix(".node").write_text(lines(mesh.xyz, between="\t", before="1\t"))
    path.with_suffix(".elem").write_text(lines(1 + mesh.cells, between="\t", after="\t"))


def _meshio(array, writer, **options):
    return partial(by_meshio, array, writer, **options)


# By file name. Those that begin with "text" stay valid in another encoding.
WRITERS = {
    "text-2.msh": _meshio("gmsh:physical", meshio.gmsh.write, fmt_version="2.2", binary=False),
    "binary-2.msh": _meshio("gmsh:physical", meshio.gmsh.write, fmt_version="2.2", binary=True),
    "text-4.msh": partial(gmsh_41, binary=False),
    "binary-4.msh": partial(gmsh_41, binary=True),
    "text.vtu": _meshio("region", meshio.vtu.write, binary=False),
    "text-base64.vtu": _meshio("region", meshio.vtu.write, compression=None),
    "text-zlib.vtu": _meshio("region", meshio.vtu.write, compression="zlib"),
    "raw.vtu": vtu_appended,
    "lz4.vtu": partial(vtu_appended, packer="LZ4", header="u4"),
    "lzma.vtu": partial(vtu_appended, packer="LZMA", raw=False, order=">"),
    "text-4.vtk": _meshio("region", meshio.vtk.write, fmt_version="4.2", binary=False),
    "binary-4.vtk": _meshio("region", meshio.vtk.write, fmt_version="4.2", binary=True),
    "text-5.vtk": _meshio("region", meshio.vtk.write, fmt_version="5.1", binary=False),
    "binary-5.vtk": _meshio("region", meshio.vtk.write, fmt_version="5.1", binary=True),
    "text-metadata.vtk": vtk_with_metadata,
    "text-0.ele": partial(tetgen, first=0),
    "text-1.node": partial(tetgen, first=1),
    "text.vol": netgen,
    "packed.vol.gz": netgen,
    "text-neutral.mesh": neutral,
    "text-medit.mesh": _meshio("medit:ref", meshio.medit.write),
    **{f"text-{f}.inp": partial(abaqus, form=f) for f in ("sets", "blocks", "include", "assembly")},
    "text-toast.msh": toast,
    **{f"{form}.mat": partial(matlab, form=form) for form in ("plain", "struct", "from 0", "7.3")},
    "text-nirfast.elem": nirfast,
}
