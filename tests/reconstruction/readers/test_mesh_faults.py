"""Meshes that need converting, and meshes that would give a wrong image."""

from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation

from reconstruction import FluostreamError
from reconstruction.geometry import shapes
from reconstruction.geometry.splitting import Shape
from reconstruction.geometry.surface import Surface
from reconstruction.geometry.topology import match_facets
from reconstruction.readers.meshes.convert import convert
from reconstruction.readers.meshes.raw import Block, RawMesh
from reconstruction.readers.nirfast import NirfastSet
from reconstruction.setup.problem import make_problem
from tests.cases import BOX, config
from tests.reconstruction.readers.mesh_writers import Sample, vtu_appended

pytestmark = pytest.mark.filterwarnings("error")

CUBE = shapes.box((6, 6, 6), 1.0)
CENTRES = CUBE.points[CUBE.cells].mean(axis=1)


def converted(points, cells, shape=Shape.TETRAHEDRON, **data):
    block = Block(shape, np.asarray(cells), np.arange(len(cells)))
    return convert(RawMesh(np.asarray(points, float), [block], **data), Path("m"))


def area(mesh):
    """Of the surface as the model sees it, so with any slits inside."""
    corners = mesh.points[Surface(mesh).cells[:, :-1]]
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.mT)).sum() / (mesh.dimension - 1)


def hexahedra():
    nodes = np.arange(7**3).reshape(7, 7, 7)
    steps = [(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]]
    return np.column_stack([nodes[x : x + 6, y : y + 6, z : z + 6].ravel() for x, y, z in steps])


@pytest.mark.parametrize(
    ("shape", "parts"),
    [
        (Shape.HEXAHEDRON, [[0, 1, 2, 3, 4, 5, 6, 7]]),
        (Shape.PRISM, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]),
        (Shape.HEXAHEDRON, [[0, 1, 2, 2, 4, 5, 6, 6], [0, 2, 3, 3, 4, 6, 7, 7]]),
        (Shape.PYRAMID, [[0, 1, 2, 3, 8], [4, 5, 6, 7, 8], [0, 1, 5, 4, 8], [1, 2, 6, 5, 8],
                         [2, 3, 7, 6, 8], [3, 0, 4, 7, 8]]),
    ],
)  # fmt: skip
def test_other_cells_are_split_so_that_neighbours_match(shape, parts):
    cubes = hexahedra()
    points = np.vstack([CUBE.points, CUBE.points[cubes].mean(axis=1)])
    cubes = np.column_stack([cubes, len(CUBE.points) + np.arange(len(cubes))])
    place = np.random.default_rng(0).permutation(len(points))
    cells = place[cubes[:, parts]].reshape(-1, shape.corners)
    labels = np.repeat(np.arange(216), len(parts))
    with pytest.warns(UserWarning, match=shape.plural):
        found = converted(points[np.argsort(place)], cells, shape, cell_data={"region": labels})
    assert np.bincount(found.cell_regions(None), found.mesh.volumes) == pytest.approx(np.ones(216))
    assert area(found.mesh) == pytest.approx(216)


def test_a_dart_is_split_inside_itself():
    with pytest.warns(UserWarning, match="quadrilaterals"):
        found = converted([[0, 0], [2, 1], [4, 0], [2, 3]], [[0, 1, 2, 3]], Shape.QUADRILATERAL)
    assert found.mesh.volumes.tolist() == [2, 2]


def test_second_order_cells_keep_their_corners():
    fine, _ = CUBE.refined()
    children = fine.cells.reshape(-1, 32)
    cells = np.column_stack([CUBE.cells, np.sort(children)[:, -6:]])
    with pytest.warns(UserWarning, match="1,296 cells of second"):
        assert np.array_equal(converted(fine.points, cells).mesh.cells, CUBE.cells)


@pytest.mark.parametrize("options", [None, "QJ"])
@pytest.mark.parametrize("turned", [False, True])
def test_flat_cells_go_and_leave_no_slits(options, turned):
    points = CUBE.points
    if turned:
        points = Rotation.from_rotvec([0.3, 0.5, 0.7]).apply(points).astype(np.float32)
    cells = Delaunay(points, qhull_options=options).simplices
    with pytest.warns(UserWarning, match="flat cells are dropped"):
        found = converted(points, cells, cell_data={"row": np.arange(len(cells))})
    assert np.array_equal(found.mesh.points[: len(points)], points)
    assert found.mesh.volumes.min() > 0.01
    assert area(found.mesh) == pytest.approx(216)
    given = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) / 6
    shares = np.bincount(found.cell_data["row"].astype(int), found.mesh.volumes, len(cells))
    assert shares == pytest.approx(given, abs=1e-5)


def test_a_flat_triangle_gives_way_to_a_split_of_its_neighbour():
    points = [[0, 0], [1, 0], [2, 0], [1, 1], [1, -1]]
    with pytest.warns(UserWarning, match="has no area"):
        found = converted(points, [[0, 1, 3], [1, 2, 3], [0, 1, 2], [0, 2, 4]], Shape.TRIANGLE)
    assert found.mesh.volumes.tolist() == [0.5] * 4
    assert area(found.mesh) == pytest.approx(4 * 2**0.5)


@pytest.mark.parametrize("size", [1e-40, 1e-105, 1e-200])
def test_a_cell_whose_volume_vanishes_is_refused(size):
    speck = size * np.vstack([np.zeros(3), np.eye(3)])
    points = np.vstack([CUBE.points + 1, speck])
    cells = np.vstack([CUBE.cells, len(CUBE.points) + np.arange(4)])
    with pytest.raises(FluostreamError, match=f"cell {len(CUBE.cells)} .* next to no size"):
        converted(points, cells)


@pytest.mark.parametrize("per", ["node", "cell"])
def test_files_of_values_follow_the_mesh_as_it_was_saved(tmp_path, per):
    points = shapes.box((24, 20, 12), 4.0).points
    cells = Delaunay(points).simplices
    vtu_appended(tmp_path / "m.vtu", Sample(points, cells, np.ones(len(cells))))
    places = points if per == "node" else points[cells].mean(axis=1)
    np.save(tmp_path / "mua.npy", np.where(places[:, 0] < 12, 0.01, 0.03))
    optics = {"excitation": {"mua": str(tmp_path / "mua.npy"), "musp": 1.0}}
    with pytest.warns(UserWarning, match="nodes are added"):
        problem = make_problem(config(BOX, mesh={"file": str(tmp_path / "m.vtu")}, optics=optics))
    x = problem.mesh.points[problem.mesh.cells, 0].mean(axis=1)
    assert set(problem.excitation.mu[x < 8].ravel()) == {0.01}
    assert set(problem.excitation.mu[x > 12].ravel()) == {0.03}


def test_a_sound_mesh_gets_no_warning():
    cells = np.random.default_rng(0).permuted(CUBE.cells, axis=1)
    assert converted(CUBE.points, cells).origin is None


def test_an_organ_that_only_overlaps_the_body():
    organ = shapes.box((1, 1, 1), 1.0)
    points = np.vstack([CUBE.points, organ.points + 2.3])
    cells = np.vstack([CUBE.cells, organ.cells + len(CUBE.points)])
    labels = {"region": np.repeat([1, 2], [1296, 6])}
    with pytest.warns(UserWarning, match="in 2 pieces.*6 of 1,302 cells.*reaches region 2"):
        converted(points, cells, cell_data=labels)


def test_a_hollow():
    with pytest.warns(UserWarning, match=r"1 hollow, as at \(3, 3, 3\)"):
        converted(CUBE.points, CUBE.cells[np.abs(CENTRES - 3).max(axis=1) > 1])


def test_a_seam_of_doubled_nodes():
    cut = np.flatnonzero((CUBE.points[:, 0] == 3) & (CUBE.points[:, 1] < 2))
    renamed = np.arange(len(CUBE.points))
    renamed[cut] = len(renamed) + np.arange(len(cut))
    cells = np.where(CENTRES[:, :1] > 3, renamed[CUBE.cells], CUBE.cells)
    with pytest.warns(UserWarning, match="14 nodes coincide"):
        converted(np.vstack([CUBE.points, CUBE.points[cut]]), cells)


def test_slits_where_flat_cells_were_deleted():
    cells = Delaunay(CUBE.points).simplices
    solid = np.abs(np.linalg.det(CUBE.points[cells[:, 1:]] - CUBE.points[cells[:, :1]])) > 0.1
    with pytest.warns(UserWarning, match="touch without sharing"):
        converted(CUBE.points, cells[solid])


@pytest.mark.parametrize("size", [(6, 6), (6, 6, 6)])
def test_a_node_that_is_pushed_through_its_neighbours(size):
    mesh = shapes.box(size, 1.0)
    mesh.points[len(mesh.points) // 2] += [1.6, 0.3, 0.1][: len(size)]
    shape = Shape.TRIANGLE if len(size) == 2 else Shape.TETRAHEDRON
    with pytest.warns(UserWarning, match="fold over"):
        converted(mesh.points, mesh.cells, shape)


def test_cells_that_belong_to_other_nodes():
    with pytest.raises(FluostreamError, match="tangled.*belong to these nodes"):
        converted(np.random.default_rng(0).random(CUBE.points.shape), CUBE.cells)


@pytest.mark.parametrize(
    ("nodes", "cells", "digits", "cause"),
    [
        (np.insert(CUBE.points, 0, 1, axis=1), CUBE.cells + 1, "%.1e", r"m.elem.*too few digits"),
        (np.insert(CUBE.points, 0, 1, axis=1), CUBE.cells.clip(0, 254) + 1, "%d", "stop at 255"),
        (np.insert(CUBE.points, 3, 1, axis=1), CUBE.cells + 1, "%d", "columns of .*m.node"),
        (CUBE.points, CUBE.cells + 1, "%d", "columns of .*m.node"),
        (np.insert(CUBE.points // 2, 0, 1, axis=1), CUBE.cells + 1, "%d", "coordinates saved with"),
    ],
)
def test_a_refusal_names_the_true_cause(tmp_path, nodes, cells, digits, cause):
    np.savetxt(tmp_path / "m.node", nodes)
    np.savetxt(tmp_path / "m.elem", cells, digits)
    with pytest.raises(FluostreamError, match=cause):
        NirfastSet.at(tmp_path / "m").mesh()


def test_facets_match_among_millions_of_nodes():
    facets = match_facets(CUBE.cells + 10**7)
    assert (len(facets.exposed), len(facets.shared), len(facets.crowded)) == (432, 2376, 0)
