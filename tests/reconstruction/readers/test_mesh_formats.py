"""What particular programs write."""

import sys

import meshio
import numpy as np
import pytest
from scipy.io import savemat

from reconstruction import FluostreamError
from reconstruction.readers.meshes.formats import read_mesh
from reconstruction.setup.problem import make_problem
from tests.cases import config
from tests.reconstruction.readers.mesh_writers import WRITERS, lines, numbers, sample, vtu_appended

pytestmark = pytest.mark.filterwarnings("error")

TWO_CELLS = "0 0 0\n9 0 0\n0 9 0\n0 0 9\n9 9 9\n"


def read_text(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    return read_mesh(tmp_path / name)


def absorption(path, mua, **keys):
    sections = {"mesh": {"file": str(path), **keys}}
    sections["optics"] = {"excitation": {"mua": mua, "musp": 1.0}}
    for name in ("sources", "detectors"):
        sections[name] = {"positions": [[5.0, 5.0, 5.0]], "placement": "as-given"}
    return make_problem(config("", **sections)).excitation.mu[:, 0]


def test_gmsh_with_all_entities_saved_and_groups_that_overlap(tmp_path):
    found = read_text(
        tmp_path,
        "m.msh",
        '$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PhysicalNames\n3\n2 5 "skin"\n3 4 "whole body"\n'
        '3 5 "liver"\n$EndPhysicalNames\n$Entities\n1 0 1 2\n1 0 0 0 0\n1 0 0 0 9 9 0 0 0\n'
        "1 0 0 0 9 9 9 1 4 1 -1\n2 0 0 0 9 9 9 2 4 5 0\n$EndEntities\n"
        f"$Nodes\n1 5 10 50\n3 1 0 5\n10 20 30 50 40\n{TWO_CELLS}$EndNodes\n"
        "$Elements\n4 4 1 4\n0 1 15 1\n1 10\n2 1 2 1\n2 10 20 30\n3 1 4 1\n3 10 20 30 50\n"
        "3 2 4 1\n4 20 30 50 40\n$EndElements\n"
        '$ElementData\n1\n"mua"\n1\n0.0\n3\n0\n1\n2\n4 0.04\n3 0.03\n$EndElementData\n',
    )
    assert found.mesh.cells.tolist() == [[0, 1, 2, 3], [1, 2, 3, 4]]
    assert found.cell_regions(None).tolist() == [4, 5]
    assert found.region_names == {4: "whole body", 5: "liver"}
    assert found.cell_data["mua"].tolist() == [0.03, 0.04]


def old_gmsh(elements):
    nodes = lines(numbers(range(5)), TWO_CELLS.splitlines())
    return (
        '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n3 2 "liver"\n$EndPhysicalNames\n'
        f"$Nodes\n5\n{nodes}$EndNodes\n$Elements\n{len(elements)}\n"
        f"{lines(numbers(elements), elements)}$EndElements\n"
    )


def test_old_gmsh_lists_a_cell_once_for_each_group(tmp_path):
    text = old_gmsh(["4 2 1 7 1 2 3 4", "4 2 1 8 2 3 4 5", "4 2 2 8 2 3 4 5"])
    assert read_text(tmp_path, "m.msh", text).cell_regions(None).tolist() == [1, 2]


def test_old_gmsh_loses_its_groups_when_it_saves_all(tmp_path):
    found = read_text(tmp_path, "m.msh", old_gmsh(["4 2 0 7 1 2 3 4", "4 2 0 8 2 3 4 5"]))
    with pytest.warns(UserWarning, match="SaveAll"):
        assert found.regions(None)[:, 0].tolist() == [7, 8]


def test_a_gmsh_file_with_only_its_surface_saved_is_explained(tmp_path):
    with pytest.raises(FluostreamError, match="Physical Volume"):
        read_text(tmp_path, "m.msh", old_gmsh(["2 2 1 1 1 2 3", "2 2 1 1 1 2 4"]))


def test_arrays_keep_their_names_whatever_their_offsets(tmp_path):
    # With 500 nodes, the offset of one array in base64 equals that of the next in raw bytes.
    mesh = sample((9, 9, 4))
    arrays = {name: np.full(500, value) for value, name in enumerate("abcde")}
    vtu_appended(tmp_path / "m.vtu", mesh, node_data=arrays)
    found = read_mesh(tmp_path / "m.vtu").node_data
    assert {name: set(values) for name, values in found.items()} == {
        name: {value} for value, name in enumerate("abcde")
    }


def test_the_pieces_of_a_vtu_file_are_joined(tmp_path):
    def piece(points):
        arrays = {"connectivity": "0 1 2 3", "offsets": "4", "types": "10"}
        cells = "".join(
            f'<DataArray type="Int64" Name="{k}">{v}</DataArray>' for k, v in arrays.items()
        )
        return (
            '<Piece NumberOfPoints="4" NumberOfCells="1"><Points><DataArray type="Float32">'
            f"{' '.join(points)}</DataArray></Points><Cells>{cells}</Cells></Piece>"
        )

    points = TWO_CELLS.splitlines()
    grid = f"<UnstructuredGrid>{piece(points[:4])}{piece(points[1:])}</UnstructuredGrid>"
    found = read_text(tmp_path, "m.vtu", f'<VTKFile type="UnstructuredGrid">{grid}</VTKFile>')
    assert found.mesh.cells.tolist() == [[0, 1, 2, 3], [1, 2, 3, 7]]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "m.vtk",
            "# vtk DataFile Version 3.0\nt\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 2\n"
            "ORIGIN 1 0 0\nSPACING 2 3 4\nCELL_DATA 2\nSCALARS region int 1\n5 6\n",
        ),
        (
            "m.vti",
            '<VTKFile type="ImageData"><ImageData Origin="-1 0 0" Spacing="2 3 4">'
            '<Piece Extent="1 3 0 1 0 1"><CellData><DataArray type="Int8" Name="region">5 6'
            "</DataArray></CellData></Piece></ImageData></VTKFile>",
        ),
        (
            "m.vtk",
            "# vtk DataFile Version 3.0\nt\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 12 float\n"
            + lines([(x, y, z) for z in (0, 4) for y in (0, 3) for x in (1, 3, 5)])
            + "CELLS 2 18\n8 0 1 3 4 6 7 9 10\n8 1 2 4 5 7 8 10 11\nCELL_TYPES 2\n11 11\n"
            "CELL_DATA 2\nFIELD f 1\nregion 1 2 int\n5 6\n",
        ),
        (
            "m.msh",
            "MeshData 5.0\n\nNodeList 12 1\n"
            + "".join(f"B[{x} {y} {z}]\n" for z in (0, 4) for y in (0, 3) for x in (1, 3, 5))
            + "\nElementList 2\ne 1 2 4 5 7 8 10 11 R5\ne 2 3 5 6 8 9 11 12 R6\n",
        ),
    ],
    ids=["legacy grid", "image", "voxel cells", "toast"],
)
def test_voxels(tmp_path, name, text):
    with pytest.warns(UserWarning, match="hexahedra|all of it is taken as tissue"):
        found = read_text(tmp_path, name, text)
    assert found.mesh.bounds.tolist() == [[1, 0, 0], [5, 3, 4]]
    assert found.mesh.volumes == pytest.approx(np.full(12, 4))
    centres = found.mesh.points[found.mesh.cells, 0].mean(axis=1)
    assert np.array_equal(found.cell_regions(None), np.where(centres < 3, 5, 6))


def test_an_abaqus_instance_is_moved_and_then_turned(tmp_path):
    found = read_text(
        tmp_path,
        "m.inp",
        "*Part, name=P\n*Node\n1, 0, 0, 0\n2, 1, 0, 0\n3, 0, 1, 0\n4, 0, 0, 1\n"
        "*Element, type=DC3D4\n1, 1, 2,\n3, 4\n*End Part\n*Assembly\n*Instance, name=I, part=P\n"
        "10, 0, 0\n0, 0, 0, 0, 0, 1, 90\n*End Instance\n*End Assembly\n",
    )
    assert np.allclose(found.mesh.points, [[0, 10, 0], [0, 11, 0], [-1, 10, 0], [0, 10, 1]])


def test_regions_go_by_name_and_invented_numbers_are_listed(tmp_path):
    mesh, path = sample(), tmp_path / "m.inp"
    WRITERS["text-sets.inp"](path, mesh)
    expected = np.where(mesh.region == 2, 0.05, 0.01)
    assert np.array_equal(absorption(path, {"Liver": 0.05, "default": 0.01}), expected)
    with pytest.warns(UserWarning, match=r"1 \(skin\), 2 \(liver\)"):
        assert np.array_equal(absorption(path, {"2": 0.05, "default": 0.01}), expected)
    with pytest.raises(FluostreamError, match=r"names region lung.*2 \(liver\)"):
        absorption(path, {"lung": 0.05, "default": 0.01})


def test_boundary_markers_are_no_regions(tmp_path):
    (tmp_path / "m.ele").write_text("1 3 0\n1 1 2 3\n")
    found = read_text(tmp_path, "m.node", "3 2 0 1\n1 0 0 1\n2 1 0 1\n3 0 1 1\n")
    assert found.cell_regions(None) is None


def test_toast_brings_its_optics_as_arrays(tmp_path):
    mesh = sample()
    WRITERS["text-toast.msh"](tmp_path / "m.msh", mesh)
    found = read_mesh(tmp_path / "m.msh").node_data
    assert np.array_equal(found["mua"], numbers(mesh.points))
    assert set(found["n"]) == {1.4}


def test_one_of_two_matlab_structs_is_named(tmp_path):
    mesh, path = sample(), tmp_path / "m.mat"
    fine = {"nodes": mesh.points.T, "elements": 1 + mesh.cells.T, "region": mesh.region}
    savemat(path, {"coarse": fine | {"region": 3 - mesh.region}, "fine": fine})
    mua = {"1": 0.01, "2": 0.02}
    assert np.array_equal(absorption(path, mua, variable="fine"), 0.01 * mesh.region)
    with pytest.raises(FluostreamError, match="coarse, fine.*variable"):
        absorption(path, mua)
    with pytest.raises(FluostreamError, match="spacing is for label volumes"):
        absorption(path, mua, variable="fine", spacing=1.0)


def test_another_format_goes_through_meshio(tmp_path):
    mesh = sample()
    meshio.Mesh(mesh.points, [("tetra", mesh.cells)]).write(tmp_path / "m.avs")
    assert np.array_equal(read_mesh(tmp_path / "m.avs").mesh.cells, mesh.cells)


def test_a_file_on_which_meshio_loops_is_refused(tmp_path):
    with pytest.raises(FluostreamError, match="cut short"):
        read_text(tmp_path, "m.off", "OFF\n")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("m.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 3000000000 1 9\n"),
        ("m.msh", "MeshData 5.0\nNodeList 3000000000 1\n"),
        ("m.vtk", "# vtk DataFile Version 3.0\nt\nASCII\nDIMENSIONS 3000 1000 1000\n"),
        ("m.vol", "mesh3d\npoints\n3000000000\n"),
        ("m.mesh", "MeshVersionFormatted 2\nVertices 3000000000\n"),
        (
            "m.vtu",
            '<VTKFile type="UnstructuredGrid"><UnstructuredGrid>'
            '<Piece NumberOfPoints="3000000000"/></UnstructuredGrid></VTKFile>',
        ),
    ],
)
def test_a_count_past_the_limit_is_refused_before_the_data(tmp_path, name, text):
    with pytest.raises(FluostreamError, match="3,000,000,000 nodes, and the limit is 20,000,000"):
        read_text(tmp_path, name, text)


@pytest.mark.skipif(sys.platform == "win32", reason="the file would not be sparse")
def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "m.msh").open("wb") as file:
        file.truncate(3 * 10**9)
    with pytest.raises(FluostreamError, match="takes 3 GB, and the limit is 2 GB"):
        read_mesh(tmp_path / "m.msh")
