"""Meshes, their surfaces and their parts, against exact measures and brute force."""

from collections import Counter
from itertools import combinations

import numpy as np
import pytest
from scipy.spatial import ConvexHull, Delaunay
from scipy.spatial.transform import Rotation

from reconstruction.geometry import flat_cells, lattice, pieces, shapes, simplices, topology
from reconstruction.geometry.mesh import Mesh, refine_corner_values
from reconstruction.geometry.motion import Motion
from reconstruction.geometry.sampling import Grid, GridSampler, point_sampler
from reconstruction.geometry.splitting import GRID_ORDER, Shape, split
from reconstruction.geometry.surface import Surface

BOX = shapes.box((4.0, 3.0, 2.0), 1.0)


def scattered(dimension):
    points = np.random.default_rng(dimension).uniform(size=(30, dimension))
    return Mesh(points, Delaunay(points).simplices)


@pytest.mark.parametrize("dimension", [2, 3])
def test_volume_and_surface_are_those_of_the_convex_hull(dimension):
    mesh = scattered(dimension)
    hull, surface = ConvexHull(mesh.points), Surface(mesh)
    assert mesh.volumes.sum() == pytest.approx(hull.volume)
    assert mesh.lumped_mass.sum() == pytest.approx(hull.volume)
    assert set(map(frozenset, surface.cells[:, :-1])) == set(map(frozenset, hull.simplices))
    inner = mesh.points.mean(axis=0) + 0.1 * (mesh.points - 0.5)
    depths = -(inner @ hull.equations[:, :-1].T + hull.equations[:, -1]).max(axis=1)
    assert surface.depth(inner) == pytest.approx(depths)
    depths = -(mesh.points @ hull.equations[:, :-1].T + hull.equations[:, -1]).max(axis=1)
    assert np.array_equal(surface.deeper_than(0.1), depths >= 0.1)


@pytest.mark.parametrize("dimension", [2, 3])
def test_refinement_divides_cells_evenly_and_carries_linear_functions(dimension):
    mesh = scattered(dimension)
    fine, parents = mesh.refined()
    children = 2**dimension
    assert fine.volumes == pytest.approx(np.repeat(mesh.volumes, children) / children)
    assert fine.points[len(mesh.points) :] == pytest.approx(mesh.points[parents].mean(axis=1))
    assert refine_corner_values(mesh.points[mesh.cells, 0]) == pytest.approx(
        fine.points[fine.cells, 0]
    )
    assert len(Surface(fine).cells) == children // 2 * len(Surface(mesh).cells)


def test_facets_are_matched_as_by_counting_them():
    cells = np.vstack([BOX.cells, BOX.cells[:1]])
    counts = Counter(frozenset(facet) for cell in cells.tolist() for facet in combinations(cell, 3))
    found = topology.match_facets(cells)
    for names, wanted in ((found.exposed, 1), (found.crowded, 3)):
        facets = set(map(frozenset, topology.facet_nodes(cells, names)[:, :3].tolist()))
        assert facets == {facet for facet, count in counts.items() if count == wanted}
    two = np.vstack([BOX.cells, BOX.cells + len(BOX.points)])
    assert np.array_equal(topology.pieces(two), np.repeat([0, 1], len(BOX.cells)))


@pytest.mark.parametrize("dimension", [2, 3])
def test_samplers_interpolate_where_qhull_finds_a_cell(dimension):
    mesh, slope = scattered(dimension), np.arange(1.0, dimension + 1)
    grid = Grid.around(mesh, 0.13)
    points = grid.origin + grid.spacing * np.argwhere(np.ones(grid.shape))
    wanted = np.where(Delaunay(mesh.points).find_simplex(points) >= 0, points @ slope, np.nan)
    matrix, inside = point_sampler(mesh, points)
    np.testing.assert_allclose(np.where(inside, matrix @ mesh.points @ slope, np.nan), wanted)
    np.testing.assert_allclose(GridSampler(mesh, grid)(mesh.points @ slope).ravel(), wanted)


def test_the_closest_point_of_a_triangle_beats_a_dense_sample_of_it():
    rng = np.random.default_rng(0)
    corners, points = rng.normal(size=(50, 3, 3)), rng.normal(size=(50, 3))
    weights = simplices.closest(corners, points)
    sample = rng.dirichlet([0.3] * 3, 2000) @ corners
    sampled = np.linalg.norm(sample - points[:, None], axis=2).min(axis=1)
    found = np.linalg.norm(simplices.combine(weights, corners) - points, axis=1)
    assert weights.min() >= 0
    assert (found <= sampled + 1e-12).all()


def test_rays_enter_a_box_at_its_top_and_margins_follow_its_walls():
    surface, down = Surface(BOX), np.array([0.0, 0, -1])
    points = np.array([[1.3, 0.4, 0], [3.5, 2.5, 0], [9.0, 1, 0]])
    hits = surface.first_hits(points, down, lens=np.array([2.0, 1.5, 10]))
    assert hits.found.tolist() == [True, True, False]
    assert hits.places[:2] == pytest.approx(np.array([[1.44, 0.62, 2], [3.2, 2.3, 2]]))
    assert (hits.sampler @ BOX.points)[:2] == pytest.approx(hits.places[:2])
    depths = np.minimum(BOX.points, [4, 3, 2] - BOX.points).min(axis=1)
    assert np.array_equal(surface.deeper_than(1.0), depths >= 1)


def test_parts_cut_from_a_mesh_have_their_exact_volumes():
    corner = pieces.above_level(BOX, -BOX.points.sum(axis=1), -1.7)
    assert corner.volumes.sum() == pytest.approx(1.7**3 / 6)
    for radius in (0.05, 0.9):
        half = pieces.within_ball(BOX, np.array([2.2, 1.4, 0]), radius)
        assert half.volumes.sum() == pytest.approx(2 / 3 * np.pi * radius**3, rel=0.01)


def test_neighbouring_hexahedra_are_split_alike_however_they_are_numbered():
    numbers = np.random.default_rng(0).permutation(27).reshape(3, 3, 3)
    points = np.empty((27, 3))
    points[numbers.ravel()] = np.argwhere(numbers >= 0)
    cubes = np.lib.stride_tricks.sliding_window_view(numbers, (2, 2, 2)).reshape(8, 8)
    cells, parents = split(Shape.HEXAHEDRON, cubes[:, GRID_ORDER], points)
    assert np.bincount(parents, Mesh(points, cells).volumes) == pytest.approx(np.ones(8))
    assert len(topology.match_facets(cells).exposed) == 6 * 4 * 2


def test_the_flat_cells_of_a_delaunay_grid_are_cut_away():
    mesh = Mesh(BOX.points, Delaunay(BOX.points).simplices)
    flat, limit = flat_cells.find(mesh)
    assert flat.any()
    mended = flat_cells.without_flat_cells(mesh, limit).mesh
    assert mended.volumes.min() > 1e-3
    assert mended.volumes.sum() == pytest.approx(24)
    assert not Surface(mended).depth(mended.points[Surface(mended).nodes]).any()


def test_the_lattice_fills_a_ball_with_sound_cells():
    mesh = lattice.stuff(lambda points: 3.7 - np.linalg.norm(points - 4.1, axis=1), (8, 8, 8))
    radii = np.linalg.norm(mesh.points[Surface(mesh).nodes] - 4.1, axis=1)
    np.testing.assert_allclose(radii, 3.7, atol=1e-3)
    assert mesh.volumes.sum() == pytest.approx(4 / 3 * np.pi * 3.7**3, rel=0.03)
    assert lattice.quality(mesh.points[mesh.cells]).min() > 0.2


def test_a_motion_turns_right_handed_and_is_found_from_points_as_scipy_finds_it():
    motion = Motion.of([0, 0, 90], np.array([1.0, 0, 0]), np.array([0, 0, 5.0]))
    assert motion(np.array([2.0, 0, 0])) == pytest.approx([1, 1, 5])
    assert motion.inverse().after(motion)(BOX.points) == pytest.approx(BOX.points)
    for seed in range(4):
        start, end = np.random.default_rng(seed).normal(size=(2, 5, 3))
        wanted, _ = Rotation.align_vectors(end - end.mean(axis=0), start - start.mean(axis=0))
        assert Motion.between(start, end).rotation == pytest.approx(wanted.as_matrix())
