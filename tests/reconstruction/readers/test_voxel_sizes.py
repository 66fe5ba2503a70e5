"""Volumes whose files do not say, or only partly say, how large their voxels are."""

import nrrd
import numpy as np
import pydicom
import pytest
import SimpleITK as itk
import tifffile

from reconstruction.core.errors import FluostreamError
from reconstruction.readers.volume import read_volume
from tests.reconstruction.readers.test_volume_formats import LABELS, dicom_series

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def dicom_without(keyword):
    def write(folder):
        dicom_series(folder, LABELS, np.diag([0.2, 0.2, 0.5, 1]))
        for file in folder.iterdir():
            data = pydicom.dcmread(file)
            data.InstanceNumber = round(2 * data.ImagePositionPatient[2])
            delattr(data, keyword)
            data.save_as(file)

    return write


WITHOUT_SIZE = {
    "no places": dicom_without("ImagePositionPatient"),
    "no pixels": dicom_without("PixelSpacing"),
    "bare.nrrd": lambda path: nrrd.write(str(path), LABELS),
    "fiji.nrrd": lambda path: nrrd.write(
        str(path), LABELS, {"space directions": np.eye(3), "space units": ["pixel"] * 3}
    ),
}


@pytest.mark.parametrize("name", WITHOUT_SIZE)
def test_a_size_that_the_file_lacks_is_asked_for(tmp_path, name):
    WITHOUT_SIZE[name](tmp_path / name)
    with pytest.raises(FluostreamError, match=r"Give \[mesh\] voxel"):
        read_volume(tmp_path / name)
    volume = read_volume(tmp_path / name, [0.2, 0.2, 0.5])
    assert np.array_equal(volume.labels, LABELS)
    assert volume.grid.steps == pytest.approx([0.2, 0.2, 0.5])


def test_a_slice_distance_that_imagej_left_out_gives_way(tmp_path):
    metadata = {"axes": "ZYX", "unit": "mm"}
    tifffile.imwrite(
        tmp_path / "a.tif", LABELS.T, imagej=True, resolution=(2, 2), metadata=metadata
    )
    assert read_volume(tmp_path / "a.tif").grid.steps == pytest.approx([0.5, 0.5, 1])
    assert read_volume(tmp_path / "a.tif", 0.5).grid.steps == pytest.approx([0.5] * 3)
    with pytest.raises(FluostreamError, match="says that its voxels are 0.5 × 0.5 × 1 mm"):
        read_volume(tmp_path / "a.tif", 0.2)


def test_a_series_of_one_volume_is_that_volume(tmp_path):
    image = itk.GetImageFromArray(LABELS.T)
    image.SetSpacing([0.5, 0.6, 0.7])
    image.SetOrigin([3, 4, 5])
    itk.WriteImage(itk.JoinSeries([image]), tmp_path / "a.nrrd")
    volume = read_volume(tmp_path / "a.nrrd")
    assert np.array_equal(volume.labels, LABELS)
    assert volume.affine @ [1, 1, 1, 1] == pytest.approx([-3.5, -4.6, 5.7, 1])
