import meshio
import nibabel
import numpy as np
import pytest
from matplotlib.image import imread

from reconstruction import FluostreamError, Solver, export_result
from reconstruction.model.result import ScanInfo


@pytest.fixture(params=["fibres", "box"])
def result(request):
    case = request.getfixturevalue(request.param)
    return Solver(case.model).solve(case.scan.readings, scan=ScanInfo(label="$\\frac{ \x1b[2J 鼠"))


def test_vtu_reads_back(result, tmp_path):
    export_result(result, tmp_path / "a.vtu")
    mesh = meshio.read(tmp_path / "a.vtu")
    values, dimension = mesh.point_data["concentration"], len(result.peak)
    assert np.array_equal(values, result.concentration)
    assert np.array_equal(mesh.points[values.argmax(), :dimension], result.peak)
    corners = mesh.points[mesh.cells[0].data, :dimension]
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]).min() > 0


def test_nifti_reads_back_with_the_peak_in_place(result, tmp_path):
    export_result(result, tmp_path / "a.nii.gz", voxel=0.25)
    image = nibabel.load(tmp_path / "a.nii.gz")
    volume = image.get_fdata()
    peak = nibabel.affines.apply_affine(
        image.affine, np.unravel_index(volume.argmax(), volume.shape)
    )
    assert peak[: len(result.peak)] == pytest.approx(result.peak, abs=0.3)
    assert volume.max() == pytest.approx(result.concentration.max(), rel=0.05)
    assert image.header.get_xyzt_units()[0] == "mm"


@pytest.mark.slow
def test_the_picture_shows_the_truth_beside_the_image(result, tmp_path):
    export_result(result, tmp_path / "alone.png")
    export_result(result, tmp_path / "both.png", truth=result.concentration)
    # The top of the colour scale is a pale yellow.
    bright = [
        (np.abs(imread(tmp_path / name)[..., :3] - [0.98, 0.95, 0.5]).max(axis=2) < 0.15).sum()
        for name in ("alone.png", "both.png")
    ]
    assert bright[1] > 1.4 * bright[0] > 0


def test_an_unknown_ending_is_explained(result, tmp_path):
    with pytest.raises(FluostreamError, match=r"\.png, \.vtu or \.nii\.gz"):
        export_result(result, tmp_path / "a.jpg")
