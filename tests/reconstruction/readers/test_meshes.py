import meshio
import numpy as np
import pytest

from reconstruction import FluostreamError, Method, Solver, build_model
from reconstruction.setup.problem import make_problem
from tests.cases import BOX, DISC, FIBRES, config
from tests.dense import distance


def write(path, points, cells, **data):
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    mesh = meshio.Mesh(points, [("triangle" if cells.shape[1] == 3 else "tetra", cells)], **data)
    mesh.write(path, **{"file_format": "gmsh22"} if path.suffix == ".msh" else {})
    return {"file": str(path)}


@pytest.mark.parametrize(
    ("name", "text", "ending"),
    [("disc", DISC, "vtu"), ("fibres", FIBRES, "msh"), ("box", BOX, "vtk")],
)
def test_node_order_orientation_and_unused_nodes_do_not_matter(
    name, text, ending, tmp_path, request
):
    case, rng = request.getfixturevalue(name), np.random.default_rng(0)
    mesh, readings = case.model.scene.mesh, case.scan.readings
    place = rng.permutation(len(mesh.points) + 5)[:-5]
    points = np.full((len(place) + 5, mesh.dimension), 999.0)
    points[place] = mesh.points
    cells = rng.permutation(rng.permuted(place[mesh.cells], axis=1))
    model = build_model(config(text, mesh=write(tmp_path / f"own.{ending}", points, cells)))
    if name == "disc":
        order = np.argsort(place[case.dense.problem.surface.nodes])
        readings = readings[np.ix_(order, order)]
    found = Solver(model, Method(alpha=case.alpha)).solve(readings).concentration
    expected = case.dense.tikhonov(case.model, case.scan.readings, case.alpha)
    assert distance(found[place], expected) < 1e-3
    assert not np.delete(found, place).any()


def test_optics_by_region_array_and_file_agree(box, tmp_path):
    mesh = box.model.scene.mesh
    region = 1 + (mesh.points[mesh.cells, 0].mean(axis=1) > 12)
    mua = np.where(region == 1, 0.01, 0.05)
    np.savetxt(tmp_path / "mua.csv", mua)
    section = write(
        tmp_path / "m.vtu", mesh.points, mesh.cells, cell_data={"region": [region], "a": [mua]}
    )
    uniform = box.dense.problem.matrices()[0]
    for given in ({"1": 0.01, "default": 0.05}, "a", str(tmp_path / "mua.csv")):
        optics = {"excitation": {"mua": given, "musp": 1.0}}
        problem = make_problem(config(BOX, mesh=section, optics=optics, support={"regions": [2]}))
        # A constant field feels only absorption, here raised in half the volume.
        assert (problem.matrices()[0] - uniform).sum() == pytest.approx(0.04 * 12 * 20 * 12)
        assert np.array_equal(problem.support, mesh.points[:, 0] >= 12)


def test_optics_by_node_are_interpolated(box, tmp_path):
    np.save(tmp_path / "mua.npy", 0.01 + 0.001 * box.model.scene.mesh.points[:, 2])
    optics = {"excitation": {"mua": str(tmp_path / "mua.npy"), "musp": 1.0}}
    extra = make_problem(config(BOX, optics=optics)).matrices()[0] - box.dense.problem.matrices()[0]
    assert extra.sum() == pytest.approx(0.006 * 24 * 20 * 12)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda cells: cells + 1, "count from 1"),
        (lambda cells: cells[:, [0, 1, 1]], r"cell 0 \(from 0\) is degenerate.*a node twice"),
        (lambda cells: np.vstack([cells, cells[:1]]), "repeated or overlapping"),
    ],
)
def test_a_bad_mesh_is_explained(fibres, tmp_path, spoil, words):
    mesh = fibres.model.scene.mesh
    section = write(tmp_path / "bad.vtu", mesh.points, spoil(mesh.cells))
    with pytest.raises(FluostreamError, match=f"bad.vtu.*{words}"):
        make_problem(config(FIBRES, mesh=section))


@pytest.mark.parametrize("name", ["bad.msh", "bad.vtu", "bad.unknown"])
def test_a_file_that_is_no_mesh_is_explained(tmp_path, name):
    (tmp_path / name).write_text("not a mesh")
    with pytest.raises(FluostreamError, match=f"{name} cannot be read as a mesh"):
        make_problem(config(FIBRES, mesh={"file": str(tmp_path / name)}))


def test_optics_that_are_not_physical_are_explained():
    with pytest.raises(
        FluostreamError, match="optics.excitation.musp is -1, which is not physical"
    ):
        make_problem(config(FIBRES, optics={"excitation": {"mua": 0.01, "musp": -1.0}}))
