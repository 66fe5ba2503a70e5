import json
from dataclasses import replace
from xml.etree import ElementTree

import meshio
import nibabel
import numpy as np
import pytest
from PIL import Image, ImageSequence

from fluostream.commands.export import export
from reconstruction import FluostreamError, Solver, export_result, save_result
from reconstruction.geometry.volume import VoxelGrid
from reconstruction.online.solver import without_image


def brightest(image, volume):
    index = np.unravel_index(volume.argmax(), volume.shape)
    return nibabel.affines.apply_affine(image.affine, index)


@pytest.mark.parametrize("name", ["s.nii", "s.nii.gz"])
def test_a_4d_nifti_reads_back_with_times_and_peaks(series, tmp_path, name):
    folder, results = series
    export(folder, tmp_path / name, voxel=0.4)
    image = nibabel.load(tmp_path / name)
    assert image.header.get_xyzt_units() == ("mm", "sec")
    assert image.header.get_zooms() == pytest.approx((0.4, 0.4, 0.4, 5))
    for volume, result in zip(np.moveaxis(image.get_fdata(), 3, 0), results, strict=True):
        assert brightest(image, volume) == pytest.approx(result.peak, abs=0.3)
        assert volume.max() == pytest.approx(result.concentration.max(), rel=0.08)
    assert json.loads((tmp_path / "s.json").read_text())["FrameTimesStart"] == [0, 2.5, 10]


def test_a_paraview_series_reads_back_with_times_and_peaks(box, series, tmp_path):
    folder, results = series
    save_result(results[-1], folder / "same time.h5")
    save_result(
        without_image(box.model, results[0].compressed, results[0].scan, ""), folder / "x.h5"
    )
    with pytest.warns(UserWarning, match=r"x\.h5 has no image"):
        export(folder, tmp_path / "R&D.pvd")
    steps = list(ElementTree.parse(tmp_path / "R&D.pvd").iter("DataSet"))
    assert [float(step.get("timestep")) for step in steps] == [0, 2.5, 10, 10.001]
    for step, result in zip(steps, results, strict=False):
        mesh = meshio.read(tmp_path / step.get("file"))
        assert mesh.point_data["concentration"] == pytest.approx(result.concentration)
        assert np.array_equal(mesh.points, result.scene.mesh.points)
        assert np.array_equal(mesh.cell_data["region"][0], result.scene.regions)


@pytest.mark.slow
def test_an_animation_keeps_one_colour_scale(series, tmp_path):
    export(series[0], tmp_path / "s.gif")
    with Image.open(tmp_path / "s.gif") as gif:
        frames = [np.array(frame.convert("RGB"), int) for frame in ImageSequence.Iterator(gif)]
    # Orange and yellow are the scale's upper third, which only the last scan reaches far into.
    warm = [((frame[..., 0] > 240) & (frame[..., 2] < 100)).sum() for frame in frames]
    assert len(warm) == 3
    assert warm[2] > warm[0] + 1000
    assert warm[1] < warm[0] + 100


def test_a_nifti_takes_the_grid_of_its_label_volume(series, tmp_path):
    result = series[1][0]
    # The axes are permuted and flipped, and the voxels no cubes.
    affine = np.array([[0, -0.5, 0, 26.1], [0, 0, 0.8, -1.1], [0.3, 0, 0, -0.7], [0, 0, 0, 1]])
    scene = replace(result.scene, volume=VoxelGrid(affine, (45, 60, 30)))
    ramp = result.scene.mesh.points @ [1, 2, 3] + 1
    export_result(replace(result, scene=scene, concentration=ramp), tmp_path / "a.nii.gz")
    image = nibabel.load(tmp_path / "a.nii.gz")
    assert image.get_sform() == pytest.approx(affine)
    assert image.get_qform() == pytest.approx(affine, abs=1e-5)
    centres = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices((45, 60, 30)), 0, -1))
    inside = ((centres > 0) & (centres < [24, 20, 12])).all(axis=-1)
    assert np.allclose(image.get_fdata(), inside * (centres @ [1, 2, 3] + 1))


def test_for_slicer_the_mesh_is_lps_where_the_volume_is_ras(series, tmp_path):
    for name in ("a.vtu", "a.nii"):
        export(series[0] / "a.h5", tmp_path / name, voxel=0.4, slicer=True)
    mesh, image = meshio.read(tmp_path / "a.vtu"), nibabel.load(tmp_path / "a.nii")
    in_lps = mesh.points[mesh.point_data["concentration"].argmax()]
    assert in_lps * [-1, -1, 1] == pytest.approx(brightest(image, image.get_fdata()), abs=0.3)
    corners = mesh.points[mesh.cells[0].data]
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]).min() > 0


def test_what_makes_no_series_is_explained(fibres, series, tmp_path):
    with pytest.raises(FluostreamError, match=r"\.pvd for ParaView"):
        export(series[0], tmp_path / "s.vtu")
    save_result(Solver(fibres.model).solve(fibres.scan.readings), series[0] / "other.h5")
    with pytest.raises(FluostreamError, match="different meshes"):
        export(series[0], tmp_path / "s.nii")
