"""Meshes of label volumes, against bodies whose measures are known."""

import warnings
from functools import partial
from itertools import combinations

import nibabel
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from reconstruction.core.errors import FluostreamError
from reconstruction.forward.fields import direct_light, factorise
from reconstruction.geometry.surface import Surface
from reconstruction.geometry.topology import facet_keys
from reconstruction.setup.anatomy import mesh_label_volume
from reconstruction.setup.config import Config
from reconstruction.setup.problem import make_problem, memory_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FINE = np.diag([0.4, 0.4, 0.4, 1])


@pytest.fixture
def configured(tmp_path):
    def configure(labels, affine=FINE, mua=0.01, sections=None, **mesh):
        path = tmp_path / "labels.nii"
        nibabel.save(nibabel.Nifti1Image(labels.astype(np.uint8), affine), path)
        optics = {"excitation": {"mua": mua, "musp": 1.0}}
        given = {"mesh": {"file": str(path)} | mesh, "optics": optics}
        return Config.model_validate(given | (sections or {}))

    return configure


@pytest.fixture
def meshed(configured):
    return lambda *arguments, **keys: mesh_label_volume(configured(*arguments, **keys))


def distances(centre=(10, 10, 10), shape=(50, 50, 50), affine=FINE):
    points = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    return np.linalg.norm(points - centre, axis=-1)


def area(mesh):
    a, b, c = np.moveaxis(mesh.points[Surface(mesh).cells[:, :3]], 1, 0)
    return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2


def enclosed_volume(mesh):
    """By the divergence theorem. Overlapping cells would make it less than their sum."""
    surface = Surface(mesh)
    a, b, c = np.moveaxis(mesh.points[surface.cells[:, :3]], 1, 0)
    areas = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2
    return -areas @ np.vecdot(a, surface.inward_normals) / 3


def dihedral_angles(mesh):
    corners = mesh.points[mesh.cells]
    normals = np.linalg.inv(corners[:, 1:] - corners[:, :1]).mT
    normals = np.concatenate([-normals.sum(axis=1, keepdims=True), normals], axis=1)
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    cosines = [-np.vecdot(normals[:, i], normals[:, j]) for i, j in combinations(range(4), 2)]
    return np.degrees(np.arccos(cosines))


def region_volume(source, label):
    return source.mesh.volumes[source.cell_data["region"] == label].sum()


def oblique():
    """Turned, mirrored, slightly sheared, and with thick slices."""
    affine = np.eye(4)
    turn = Rotation.from_rotvec([0.3, -0.5, 0.4]).as_matrix()
    affine[:3, :3] = turn @ [[-0.3, 0, 0], [0, 0.4, 0.1], [0, 0, 0.8]]
    affine[:3, 3] = 10 - affine[:3, :3] @ [33, 25, 13]
    return affine


@pytest.mark.parametrize(("affine", "shape"), [(FINE, (50, 50, 50)), (oblique(), (66, 50, 26))])
def test_a_ball_keeps_its_place_volume_area_and_regions(meshed, affine, shape):
    radii, organ = distances(shape=shape, affine=affine), distances((12, 9, 11), shape, affine)
    source = meshed(np.where(organ < 3, 7, radii < 8), affine)
    mesh = source.mesh
    errors = np.linalg.norm(mesh.points[Surface(mesh).nodes] - 10, axis=1) - 8
    assert abs(errors.mean()) < 0.03
    assert errors.std() < 0.1
    assert np.abs(errors).max() < 0.6 * source.volume.steps.max()
    assert mesh.volumes.sum() == pytest.approx(4 / 3 * np.pi * 8**3, rel=0.02)
    # The voxels' own surface is half as large again.
    assert area(mesh) == pytest.approx(4 * np.pi * 8**2, rel=0.015)
    assert region_volume(source, 7) == pytest.approx(4 / 3 * np.pi * 3**3, rel=0.05)
    in_organ = mesh.cells[source.cell_data["region"] == 7]
    assert mesh.points[in_organ].mean(axis=(0, 1)) == pytest.approx([12, 9, 11], abs=0.1)
    np.testing.assert_allclose(source.volume.affine, affine, atol=1e-5)
    assert source.volume.shape == shape


def test_smoothing_hardly_shrinks_a_limb_six_voxels_across(meshed):
    limb = np.repeat(distances((4, 4, 0), (21, 21, 1)) < 1.25, 30, axis=2)
    with warnings.catch_warnings(action="ignore"):
        volume = meshed(limb, spacing=0.4).mesh.volumes.sum()
    assert volume == pytest.approx(limb.sum() * 0.4**3, rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_cells_of_a_knobbly_body_are_well_shaped_and_fit_together(meshed, seed):
    bumps = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(40, 40, 40)), 3)
    body = distances((8, 8, 6), bumps.shape) + bumps / bumps.std() < 6.5
    with warnings.catch_warnings(action="ignore"):
        mesh, again = meshed(body, spacing=0.9).mesh, meshed(body, spacing=0.9).mesh
    assert 8 < dihedral_angles(mesh).min() < dihedral_angles(mesh).max() < 165
    assert np.unique(facet_keys(mesh.cells), return_counts=True)[1].max() == 2
    assert enclosed_volume(mesh) == pytest.approx(mesh.volumes.sum(), rel=1e-9)
    # A face that two cells split differently would be a surface deep inside.
    middles = mesh.points[Surface(mesh).cells[:, :3]].mean(axis=1)
    depths = ndimage.distance_transform_edt(np.pad(body, 1), 0.4)
    assert ndimage.map_coordinates(depths, middles.T / 0.4 + 1, order=1).max() < 1
    assert mesh.used.all()
    assert np.array_equal(mesh.points, again.points)
    assert np.array_equal(mesh.cells, again.cells)


@pytest.mark.parametrize("air", [0, 3])
def test_a_block_keeps_its_faces_edges_and_layers(meshed, air):
    block = np.ones((6, 5, 4))
    block[:, :, 2:] = 2
    source = meshed(np.pad(block, air), np.diag([2.5, 2.5, 2.5, 1]))
    corner = 2.5 * air - 1.25
    np.testing.assert_allclose(source.mesh.bounds - corner, [[0, 0, 0], [15, 12.5, 10]], atol=1e-9)
    assert source.mesh.volumes.sum() == pytest.approx(15 * 12.5 * 10)
    assert area(source.mesh) == pytest.approx(2 * (15 * 12.5 + 15 * 10 + 12.5 * 10))
    assert region_volume(source, 2) == pytest.approx(15 * 12.5 * 5, rel=0.01)


def test_a_body_cut_by_the_volume_ends_in_a_flat_face(meshed):
    mesh = meshed(distances((10, 10, -0.2)) < 8).mesh
    assert mesh.bounds[0, 2] == pytest.approx(-0.2)
    assert area(mesh) == pytest.approx(3 * np.pi * 8**2, rel=0.015)


def test_light_in_a_voxel_cylinder_is_that_in_a_true_one(configured):
    affine = FINE + np.outer([-8.2, -8.2, 0.2, 0], [0, 0, 0, 1])
    body = np.repeat(distances((0, 0, 0.2), (42, 42, 1), affine) < 8, 30, axis=2)
    ring = {"kind": "ring", "radius": 8.0, "center": [0.0, 0.0, 6.0], "count": 5}
    sections = {"sources": ring, "detectors": ring | {"angle": 36.0}}
    true = {"mesh": {"shape": "cylinder", "radius": 8.0, "height": 12.0, "spacing": 0.8}}
    light = []
    for extra in ({}, true):
        config = configured(body, affine, sections=sections | extra)
        with warnings.catch_warnings(action="ignore"):
            problem = make_problem(config)
        factor = factorise(problem, memory_of(config))[0]
        light.append(direct_light(factor, problem.sources, problem.detectors))
    assert np.median(light[0] / light[1]) == pytest.approx(1, abs=0.02)


def test_islands_are_left_out_and_cavities_filled(meshed):
    meshed, clean = partial(meshed, spacing=1.0), 1 * (distances() < 7)
    reference = meshed(clean).mesh
    specks = clean.copy()
    specks[2, 2, 2], specks[25, 25, 25] = 1, 0
    assert np.array_equal(meshed(specks).mesh.cells, reference.cells)
    with pytest.warns(UserWarning, match="left out 160 mm³"):
        bed = meshed(np.where(np.arange(50) == 1, 3, clean))
    with pytest.warns(UserWarning, match="filled 11.* of air inside"):
        lungs = meshed(clean * (distances() > 3))
    for source in (bed, lungs):
        np.testing.assert_allclose(source.mesh.points, reference.points)
        assert set(source.cell_data["region"]) == {1}


def test_a_named_region_is_never_lost(meshed):
    labels = 1 * (distances() < 8)
    labels[20, 27, 30], labels[1, 1, 1] = 5, 6
    assert 5 not in meshed(labels, spacing=2.0).cell_data["region"]
    with pytest.warns(UserWarning, match="region 5 .* gets a single cell"):
        source = meshed(labels, mua={"5": 0.1, "default": 0.01}, spacing=2.0)
    (cell,) = source.mesh.cells[source.cell_data["region"] == 5]
    assert source.mesh.points[cell].mean(axis=0) == pytest.approx([8, 10.8, 12], abs=1)
    with pytest.raises(FluostreamError, match="region 6 .* lies apart from the body"):
        meshed(labels, mua={"6": 0.1, "default": 0.01}, spacing=2.0)


def test_the_default_spacing_follows_the_optics_in_steps(meshed):
    def spacing(mua):
        mesh = meshed(np.ones((14, 14, 14)), np.eye(4), mua=mua).mesh
        return (6 * np.median(mesh.volumes)) ** (1 / 3)

    assert spacing(0.005) == spacing(0.05) == pytest.approx(1, rel=0.05)
    assert spacing(0.25) == pytest.approx(0.6 / np.sqrt(3 * 0.25 * 1.25), rel=0.1)


def test_scale_moves_the_mesh_and_the_grid_but_not_the_spacing(meshed):
    body = distances() < 6
    plain = meshed(body, spacing=1.5)
    scaled = meshed(body, np.diag([4.0, 4, 4, 1]), spacing=1.5, scale=0.1)
    np.testing.assert_allclose(scaled.mesh.points, plain.mesh.points, atol=1e-5)
    np.testing.assert_allclose(scaled.volume.affine, FINE)


def test_voxels_far_finer_than_the_mesh_give_the_same_body(meshed):
    ticks = (np.arange(200) - 99.5) ** 2
    body = ticks[:, None, None] + ticks[:, None] + ticks < 90**2
    mesh = meshed(body, np.diag([0.05, 0.05, 0.05, 1]), spacing=1.0).mesh
    radii = np.linalg.norm(mesh.points[Surface(mesh).nodes] - 99.5 * 0.05, axis=1)
    np.testing.assert_allclose(radii, 4.5, atol=0.06)


def test_what_cannot_be_meshed_is_refused_with_its_size(meshed):
    with pytest.raises(FluostreamError, match="2e.04 × 2e.04 × 2e.04 mm.*voxel or scale"):
        meshed(np.ones((50, 50, 50)), np.diag([400.0, 400, 400, 1]))
    with pytest.raises(FluostreamError, match="has .*% of the body's volume"):
        meshed(np.eye(30)[:, :, None] * np.ones(30), spacing=2.0)


def test_a_label_in_place_of_air_is_pointed_out(meshed):
    with pytest.warns(UserWarning, match="If label 1 is the space around the body"):
        meshed(1 + (distances() < 8), spacing=3.0)
    block = meshed(1 + (distances() < 4), spacing=3.0)
    assert block.mesh.volumes.sum() == pytest.approx(20**3)


def test_the_bundled_mouse_has_all_its_organs():
    source = mesh_label_volume(Config.model_validate({"mesh": {"shape": "mouse", "spacing": 1.6}}))
    assert set(source.cell_data["region"]) == set(range(1, 11))
    assert 14_000 < source.mesh.volumes.sum() < 18_000
