"""The body from a grey CT, a closed surface or an outline, against an ellipsoid's measures."""

import io

import meshio
import nibabel
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from reconstruction.core.errors import FluostreamError
from reconstruction.export.voxels import packed_voxels
from reconstruction.geometry import shapes
from reconstruction.geometry.surface import Surface
from reconstruction.model.scene import Scene
from reconstruction.setup.body import from_volume, grey_values
from reconstruction.setup.config import Config
from reconstruction.setup.problem import mesh_source

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CENTRE, RADII = np.array([14.0, 20, 13]), np.array([9.0, 15, 7])
VOLUME = 4 / 3 * np.pi * RADII.prod()


def configured(path, sections=None, **keys):
    return Config.model_validate({"mesh": {"file": str(path)} | keys} | (sections or {}))


def measures(mesh):
    centroid = mesh.lumped_mass @ mesh.points / mesh.volumes.sum()
    return mesh.volumes.sum(), centroid


def ct(path, steps=(0.5, 0.5, 0.5), bed=1.0, noise=30.0, padding=None, gain=1, zero=0, tilt=0.0):
    """An ellipsoid on a plate, with a lung that opens through a windpipe, a bone and a screw."""
    ticks = [np.arange(0, side, step) for side, step in zip((28, 40, 28), steps, strict=True)]
    x, y, z = np.meshgrid(*ticks, indexing="ij")
    places = np.stack([x, y, z], axis=-1)

    def inside(depth):
        return (0.5 + depth / max(steps)).clip(0, 1)

    body = inside(8 * (1 - np.linalg.norm((places - CENTRE) / RADII, axis=-1)))
    top = 6.1 + tilt * (y - 20)
    plate = inside(np.minimum(top - z, z - top + bed)) * (np.abs(x - 14) < 10)
    values = np.maximum(1040 * body, 1150 * plate) - 1000
    values[np.linalg.norm(places - [14, 14, 14], axis=-1) < 3.5] = -850
    values[(np.hypot(x - 14, z - 14) < 0.6) & (y < 14)] = -1000
    values[np.linalg.norm(places - [14, 26, 15], axis=-1) < 2] = 1500
    values[np.linalg.norm(places - [11, 24, 12], axis=-1) < 0.7] = 9000
    values += np.random.default_rng(0).normal(0, noise, values.shape)
    values = gain * values + zero
    if padding is not None:
        values[np.hypot(x - 14, z - 14) > 14] = padding
    nibabel.save(nibabel.Nifti1Image(values.astype("f4"), np.diag([*steps, 1])), path)
    return path


@pytest.mark.slow
def test_the_reports_voxels_show_the_cts_lung_and_bone_where_they_are(tmp_path):
    path = ct(tmp_path / "ct.nii", steps=(0.5, 0.09, 0.5), gain=9, zero=30000)
    config = configured(path, threshold="auto", spacing=2.0)
    mesh = mesh_source(config).mesh
    scene = Scene(mesh, mesh.points[:1], mesh.points[:1], "mm", None, None)
    facts, png = packed_voxels(scene, np.ones(len(mesh.points)), grey_values(config.mesh))
    shades = np.asarray(Image.open(io.BytesIO(png)))[..., 1].ravel()[: np.prod(facts["shape"])]
    places = np.array([[14, 14, 14], [17, 20, 11], [14, 26, 15]])
    indices = np.rint((places - facts["origin"]) / facts["spacing"]).astype(int)
    found = shades.reshape(facts["shape"])[*indices.T].tolist()
    assert found == pytest.approx([0, 77, 255], abs=12)


@pytest.mark.parametrize(
    "traits",
    [
        {"bed": 3.0},
        {"bed": 0.8, "tilt": 0.04},
        {"noise": 0.0},
        {"noise": 250.0, "steps": (0.3, 0.3, 0.3)},
        {"steps": (0.4, 1.0, 0.4), "padding": -3024},
        {"padding": 0},
        {"padding": np.nan, "gain": 1e-5, "zero": 0.01},
        {"padding": 0, "gain": 9, "zero": 30000},
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_body_of_a_ct_is_found_without_its_bed(tmp_path, traits):
    path = ct(tmp_path / "ct.nii", **traits)
    body, _ = from_volume(path, configured(path, threshold="auto").mesh, set())
    assert body.filled == pytest.approx(VOLUME, rel=0.025)
    assert body.grid.points(np.argwhere(body.labels)).mean(axis=0) == pytest.approx(CENTRE, abs=0.1)


def test_the_bed_is_removed_from_under_a_body_that_the_scan_cuts_off(tmp_path):
    path = tmp_path / "ct.npy"
    x, _, z = (np.indices((80, 50, 50)) + 0.5) * 0.4
    body, bed = (np.hypot(x - 16, z - 10) < 8) & (z > 4), (z > 2) & (z < 4)
    np.save(path, 1000 * (body | bed))
    found, _ = from_volume(path, configured(path, threshold="auto", voxel=0.4).mesh, set())
    assert found.filled == pytest.approx(body.sum() * 0.4**3, rel=0.01)


def test_a_threshold_is_in_the_units_that_the_header_gives(tmp_path):
    image = nibabel.load(ct(tmp_path / "ct.nii"))
    path = tmp_path / "scaled.nii"
    nibabel.save(nibabel.Nifti1Image(image.get_fdata(), image.affine, dtype="i2"), path)
    source = mesh_source(configured(path, threshold=-480, spacing=1.5))
    assert source.mesh.volumes.sum() == pytest.approx(VOLUME, rel=0.025)
    assert source.volume.shape == image.shape
    with pytest.raises(FluostreamError, match="has its air at -(1000|99.*) and its soft tissue"):
        mesh_source(configured(path, threshold=500))
    with pytest.raises(FluostreamError, match='threshold = "auto"'):
        mesh_source(configured(path))


def test_a_very_fine_ct_lends_only_its_place_to_exports(tmp_path, monkeypatch):
    monkeypatch.setattr("reconstruction.setup.body._MOST_EXPORTED", 100)
    path = ct(tmp_path / "ct.nii", steps=(1.0, 1.0, 1.0))
    body, grid = from_volume(path, configured(path, threshold="auto", scale=1.5).mesh, set())
    assert grid.shape == body.labels.shape != (28, 40, 28)
    assert 1.5 * grid.forms.affines[1, :3] == pytest.approx(body.affine[:3])


def test_a_ct_of_nothing_is_refused(tmp_path):
    np.save(tmp_path / "air.npy", np.random.default_rng(0).normal(-1000, 30, (30, 30, 30)))
    with pytest.raises(FluostreamError, match="no body that stands out"):
        mesh_source(configured(tmp_path / "air.npy", threshold="auto", voxel=0.5))


def test_the_lab_ct_has_the_body_of_its_atlas(third_party):
    found = mesh_source(configured(third_party / "lab/ct.nrrd", threshold="auto", spacing=1.25))
    atlas = mesh_source(configured(third_party / "mouse/Digimouse_Mesh_1L.mat"))
    (volume, centroid), (true_volume, true_centroid) = measures(found.mesh), measures(atlas.mesh)
    assert volume == pytest.approx(true_volume, rel=0.01)
    assert centroid == pytest.approx(true_centroid, abs=0.05)


def skin():
    """The ellipsoid's nodes and triangles, whose corners come in either order."""
    cube = shapes.box((2.0, 2.0, 2.0), 0.2)
    surface = Surface(cube)
    directions = cube.points[surface.nodes] - 1
    points = CENTRE + RADII * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return points, np.searchsorted(surface.nodes, surface.cells[:, :3]).astype(np.int32)


@pytest.mark.processes
@pytest.mark.parametrize("name", ["slicer.stl", "a.ply", "blender.obj"])
def test_a_closed_surface_is_filled(tmp_path, name):
    (points, triangles), path = skin(), tmp_path / name
    if name == "slicer.stl":
        meshio.write_points_cells(
            path, points * [-1, -1, 1], [("triangle", triangles)], binary=True
        )
        path.write_bytes(b"3D Slicer output. SPACE=LPS".ljust(80) + path.read_bytes()[80:])
    elif name == "a.ply":
        meshio.write_points_cells(path, points, [("triangle", triangles[1:])])
    else:
        nodes = [f"v {x} {y} {z}" for x, y, z in points]
        faces = [f"f {a}//1 {b}//1 {c}//1" for a, b, c in triangles + 1]
        path.write_text("\n".join([*nodes, "vn 0 0 1", *faces, ""]))
    volume, centroid = measures(mesh_source(configured(path, spacing=1.5)).mesh)
    assert volume == pytest.approx(VOLUME, rel=0.025)
    assert centroid == pytest.approx(CENTRE, abs=0.03)


@pytest.mark.processes
def test_an_open_surface_is_refused(tmp_path):
    points, triangles = skin()
    above = triangles[points[triangles, 2].min(axis=1) > 10]
    meshio.write_points_cells(tmp_path / "back.ply", points, [("triangle", above)])
    with pytest.raises(FluostreamError, match="not a closed surface"):
        mesh_source(configured(tmp_path / "back.ply"))


@pytest.mark.parametrize("kind", ["mask", "shadow"])
def test_an_outline_between_plates_is_a_disc_with_a_round_rim(tmp_path, kind):
    # The camera's columns run towards -x, and the photograph has three times its pixels.
    camera = {"kind": "camera", "start": [39.5, 0.5, 7.0], "stop": [0.5, 29.5, 7.0]}
    camera |= {"count": [40, 30, 1], "direction": [0.0, 0.0, -1.0]}
    y, x = (np.indices((90, 120)) + 0.5) / 3
    disc, path = np.hypot(x - 15, y - 16) < 12, tmp_path / "outline.png"
    if kind == "mask":
        Image.fromarray(disc).save(path)
        config, centre = configured(path, gap=8.0, voxel=1 / 3, spacing=1.5), [15, 16, 4]
    else:
        noise = np.random.default_rng(0).normal(0, 8, disc.shape)
        grey = ndimage.gaussian_filter(200 - 150.0 * disc, 1) + noise
        Image.fromarray(grey.astype("u1")).convert("RGB").save(path)
        config, centre = configured(path, {"detectors": camera}, gap=8.0, spacing=1.5), [25, 16, 7]
    mesh = mesh_source(config).mesh
    volume, centroid = measures(mesh)
    # By Pappus, for a half circle of radius 4 about a cylinder of radius 8.
    rim = 2 * np.pi * (8 + 16 / (3 * np.pi)) * 8 * np.pi
    assert volume == pytest.approx(np.pi * 8**2 * 8 + rim, rel=0.03)
    assert centroid == pytest.approx(centre, abs=0.05)
    assert mesh.bounds[:, 2] == pytest.approx(centre[2] + np.array([-4, 4]), abs=0.02)
    with pytest.raises(FluostreamError, match=r"as \[mesh\] gap"):
        mesh_source(configured(path))


def labelled(path, air, body, bed=0):
    places = np.moveaxis(np.indices((28, 120, 28)), 0, -1)
    labels = np.where(np.linalg.norm((places - CENTRE) / (1.1 * RADII), axis=-1) < 1, body, air)
    labels[:, :, 1:3] = bed or air
    nibabel.save(nibabel.Nifti1Image(labels.astype("i2"), np.eye(4)), path)
    return path


@pytest.mark.parametrize(("air", "body"), [(1, 2), (255, 0)])
def test_air_need_not_be_zero(tmp_path, air, body):
    wanted = mesh_source(configured(labelled(tmp_path / "a.nii", 0, 1), spacing=2.0)).mesh
    path = labelled(tmp_path / "b.nii", air, body)
    with pytest.warns(UserWarning, match=f"label {air} is taken for air"):
        assert np.array_equal(mesh_source(configured(path, spacing=2.0)).mesh.cells, wanted.cells)
    assert np.array_equal(
        mesh_source(configured(path, spacing=2.0, air=air)).mesh.cells, wanted.cells
    )
    block = mesh_source(configured(labelled(path, 1, 2), spacing=6.0, air=0)).mesh
    assert block.volumes.sum() == pytest.approx(28 * 120 * 28)


def test_a_bed_that_is_larger_than_the_animal_is_not_meshed(tmp_path):
    with pytest.warns(UserWarning, match="left out 6,720 mm³.*labels 3 are lost"):
        source = mesh_source(configured(labelled(tmp_path / "a.nii", 0, 1, bed=3), spacing=2.0))
    assert measures(source.mesh)[1] == pytest.approx(CENTRE, abs=0.1)
