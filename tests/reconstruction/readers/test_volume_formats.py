"""Volumes as ITK, 3D Slicer and scanners save them, and exports as ITK places them."""

import warnings
from contextlib import suppress

import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import SimpleITK as itk
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from imagecodecs import jpeg8_encode
from PIL import Image
from pydicom import encaps, uid
from scipy.spatial.transform import Rotation

from reconstruction.analysis.regions import mesh_regions
from reconstruction.core.errors import FluostreamError
from reconstruction.export.nifti import write_nifti
from reconstruction.model.scene import Scene
from reconstruction.readers.volume import open_volume, read_volume, read_voxels, volume_files
from reconstruction.setup.config import Config
from reconstruction.setup.media import read_media
from reconstruction.setup.problem import mesh_source
from reconstruction.store.hdf5 import read_file, write_file
from reconstruction.store.scene_file import read_scene, scene_contents
from tests.reconstruction.readers.effort import EFFORT

quick = settings(max_examples=8 * EFFORT, derandomize=True, deadline=None, database=None)
RAS = np.diag([-1.0, -1, 1, 1])
LABELS = np.zeros((12, 10, 8), "u1")
LABELS[1:10, 2:9, 1:7] = 1
LABELS[2:6, 3:7, 2:5] = 2


def oblique(seed=0):
    """An affine in LPS."""
    affine = np.eye(4)
    affine[:3, :3] = Rotation.random(random_state=seed).as_matrix() * [1.0, 1.5, 2.0]
    affine[:3, 3] = [30, -20, 5]
    return affine


def by_itk(path, values, lps, compress=False):
    image = itk.GetImageFromArray(values.T)
    steps = np.linalg.norm(lps[:3, :3], axis=0)
    image.SetSpacing(steps)
    image.SetDirection((lps[:3, :3] / steps).ravel())
    image.SetOrigin(lps[:3, 3])
    itk.WriteImage(image, path, compress)


def dicom_series(folder, values, lps, series="1.2.3", jpeg=False):
    """The names have no ending, and do not follow the slices."""
    folder.mkdir(exist_ok=True)
    steps = np.linalg.norm(lps[:3, :3], axis=0)
    for k, page in enumerate(values.T):
        data, page = pydicom.Dataset(), np.ascontiguousarray(page, "i2") - 7
        data.SOPClassUID, data.SeriesInstanceUID = uid.CTImageStorage, series
        data.set_pixel_data(page, "MONOCHROME2", 16)
        data.ImagePositionPatient = (lps @ [0, 0, k, 1])[:3].round(7).tolist()
        data.ImageOrientationPatient = (lps[:3, :2] / steps[:2]).T.ravel().round(9).tolist()
        data.PixelSpacing = steps[1::-1].round(7).tolist()
        data.RescaleSlope, data.RescaleIntercept = 1, 7
        if jpeg:
            data.file_meta.TransferSyntaxUID = uid.JPEGLosslessSV1
            packed = jpeg8_encode(page.view("u2"), lossless=True, bitspersample=16)
            data.PixelData = encaps.encapsulate([packed])
        data.save_as(folder / f"{series[-1]}IM{k * 11 % 13}", enforce_file_format=True)


def nrrd_in_ras(path, values, lps):
    ras = 1000 * RAS @ lps
    header = {"space": "RAS", "space directions": ras[:3, :3].T, "space origin": ras[:3, 3]}
    nrrd.write(str(path), values, header | {"space units": ["microns"] * 3})


WRITERS = {
    "a.nrrd": by_itk,
    "b.nhdr": lambda *given: by_itk(*given, compress=True),
    "ras.nrrd": nrrd_in_ras,
    "c.mha": lambda *given: by_itk(*given, compress=True),
    "d.mhd": by_itk,
    "frames.dcm": lambda path, values, lps: by_itk(path, values.astype("u2"), lps),
    "series": dicom_series,
    "jpeg": lambda *given: dicom_series(*given, jpeg=True),
}


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    return lambda name: tmp_path_factory.mktemp("volume") / name


@pytest.mark.parametrize("name", WRITERS)
@settings(quick, max_examples=3 * EFFORT)
@given(seed=st.integers(0, 999), dtype=st.sampled_from(["u1", "i2", "u4", "f4"]))
def test_a_volume_reads_back_in_ras(fresh, name, seed, dtype):
    rng, path = np.random.default_rng(seed), fresh(name)
    values = rng.integers(0, 200, rng.integers(4, 7, 3)).astype(dtype)
    WRITERS[name](path, values, oblique(seed))
    found, affine = read_voxels(path)
    assert np.array_equal(found, values)
    np.testing.assert_allclose(affine, RAS @ oblique(seed), atol=1e-4)


def slices(folder, values, ending):
    folder.mkdir()
    for k, page in enumerate(values.T):
        Image.fromarray(page).save(folder / f"rec_{k + 5}{ending}")
    Image.new("L", (3, 3)).save(folder / f"rec_spr{ending}")


@pytest.mark.parametrize("name", [*WRITERS, "slices"])
@quick
@given(
    damage=st.lists(st.tuples(st.floats(0, 1), st.integers(0, 255)), max_size=3),
    kept=st.one_of(st.just(1), st.floats(0, 1)),
)
def test_a_mangled_volume_is_refused_or_sound(fresh, name, damage, kept):
    path = fresh(name)
    WRITERS.get(name, lambda *given: slices(*given[:2], ".png"))(path, LABELS[:, :, :4], oblique())
    file = sorted(path.iterdir())[0] if path.is_dir() else path
    content = bytearray(file.read_bytes())
    for place, byte in damage:
        content[int(place * (len(content) - 1))] = byte
    file.write_bytes(content[: int(kept * len(content))])
    with suppress(FluostreamError), warnings.catch_warnings(action="ignore"):
        volume = read_volume(path, 1.0 if name == "slices" else None)
        assert volume.labels.ndim == 3
        assert 0 < volume.grid.voxel_volume < np.inf
        assert damage or np.array_equal(volume.labels, LABELS[:, :, :4])


@pytest.mark.parametrize(
    ("name", "header"),
    [
        ("a.nrrd", "NRRD0004\ntype: uchar\ndimension: 3\nsizes: {}\nencoding: raw\n\n"),
        ("a.mha", "DimSize = {}\nElementType = MET_UCHAR\nElementDataFile = LOCAL\n"),
    ],
)
def test_a_header_is_held_to_the_limit_and_to_its_voxels(tmp_path, name, header):
    for sizes, cause in (("3000 3000 3000", "the limit is"), ("5 5 5", "125")):
        (tmp_path / name).write_bytes(header.format(sizes).encode() + bytes(100))
        with pytest.raises(FluostreamError, match=cause):
            read_volume(tmp_path / name)


def test_a_series_is_never_mixed_with_another_or_read_with_a_gap(tmp_path):
    dicom_series(tmp_path, LABELS, oblique())
    dicom_series(tmp_path, 2 * LABELS, oblique(), series="1.2.4")
    with pytest.raises(FluostreamError, match="holds 2 DICOM series"):
        read_volume(tmp_path)
    assert np.array_equal(read_volume(tmp_path / "4IM0").labels, 2 * LABELS)
    assert len(volume_files(tmp_path / "4IM0")) == 7
    (tmp_path / "4IM7").unlink()
    with pytest.raises(FluostreamError, match="from 2 to 4 mm apart, so some are missing"):
        read_volume(tmp_path / "4IM0")


@pytest.mark.parametrize("ending", [".tif", ".png", ".bmp"])
def test_slices_are_stacked_by_their_numbers_and_may_have_one_bit(tmp_path, ending):
    for name, values in (("labels", LABELS), ("mask", LABELS > 0)):
        slices(tmp_path / name, values, ending)
        assert np.array_equal(read_volume(tmp_path / name, 0.5).labels, values)
    (tmp_path / "mask" / f"rec_9{ending}").unlink()
    with pytest.raises(FluostreamError, match="rec_10.* follows rec_8.*missing"):
        read_volume(tmp_path / "mask", 0.5)


def imagej(path, **more):
    metadata = {"axes": "ZYX", "unit": "micron", "spacing": 2000} | more
    tifffile.imwrite(path, LABELS.T, imagej=True, resolution=(1e-3, 2e-3), metadata=metadata)


def test_a_tiff_has_its_own_voxel_size(tmp_path):
    imagej(tmp_path / "a.tif")
    sizes = {"PhysicalSizeX": 1000, "PhysicalSizeY": 500, "PhysicalSizeZ": 2}
    metadata = sizes | {"axes": "ZYX", "PhysicalSizeZUnit": "mm"}
    tifffile.imwrite(tmp_path / "a.ome.tif", LABELS.T, metadata=metadata)
    for name in ("a.tif", "a.ome.tif"):
        assert read_volume(tmp_path / name).grid.steps == pytest.approx([1, 0.5, 2])
        with pytest.raises(FluostreamError, match="says that its voxels are 1 × 0.5 × 2 mm"):
            read_volume(tmp_path / name, 1.0)
    imagej(tmp_path / "a.tif", unit="inch")
    assert read_volume(tmp_path / "a.tif", 0.2).grid.steps == pytest.approx([0.2] * 3)


@pytest.mark.parametrize(
    ("stored", "slope", "intercept", "wanted"),
    [
        ([0, 24, 255], 21 / 255, 0, [0, 2, 21]),
        ([0, 1, 2], 1, -1024, [0, 1, 2]),
        ([0, 1, 2], 0.37, 0, [0, 1, 2]),
    ],
)
def test_labels_that_a_slope_has_scaled_are_whole_again(tmp_path, stored, slope, intercept, wanted):
    image = nibabel.Nifti1Image(np.array(stored, "u1")[LABELS], np.eye(4))
    image.header.set_slope_inter(slope, intercept)
    nibabel.save(image, tmp_path / "a.nii")
    assert np.array_equal(read_volume(tmp_path / "a.nii").labels, np.array(wanted)[LABELS])


def test_a_header_in_text_is_not_called_damaged(tmp_path):
    (tmp_path / "a.ct.img").write_bytes(LABELS.tobytes())
    (tmp_path / "a.ct.img.hdr").write_text("version 001.910\nx_dimension 12\nend_of_header\n")
    for name in ("a.ct.img", "a.ct.img.hdr"):
        with pytest.raises(FluostreamError, match="header in text.*as NIfTI"):
            open_volume(tmp_path / name)


def stored_scene(source, folder):
    """The scene as a result would give it back."""
    nowhere = np.zeros((1, 3))
    scene = Scene(source.mesh, nowhere, nowhere, "mm", source.cell_regions(None), source.volume)
    write_file(folder / "scene.h5", "result", {"unit": "mm"}, scene_contents(scene))
    with read_file(folder / "scene.h5") as file:
        return read_scene(file, source.mesh)


def test_overlapping_segments_become_regions_with_their_names(tmp_path):
    header = {"kinds": ["list", *["domain"] * 3], "space": "LPS"}
    header["space directions"] = np.vstack([np.full(3, np.nan), np.eye(3)])
    for number, name in enumerate(["Left kidney", "body"]):
        fields = {"Name": name, "LabelValue": "1", "Layer": str(number)}
        header |= {f"Segment{number}_{key}": value for key, value in fields.items()}
    path = tmp_path / "a.seg.nrrd"
    nrrd.write(str(path), np.array([LABELS == 2, LABELS > 0], "u1"), header)
    path.write_bytes(path.read_bytes().replace(b"body", "Körper".encode()))
    optics = {"excitation": {"mua": {"left_kidney": 0.07, "Körper": 0.01}, "musp": 1.0}}
    config = Config.model_validate({"mesh": {"file": path, "spacing": 1.0}, "optics": optics})
    source = mesh_source(config)
    dark = read_media(config, source, None)[0].mu[:, 0] == 0.07
    volumes = {each.name: each.volume for each in mesh_regions(stored_scene(source, tmp_path))}
    assert volumes == pytest.approx({"Left kidney": 48, "Körper": 330}, rel=0.1)
    assert source.mesh.volumes[dark].sum() == pytest.approx(volumes["Left kidney"])


def nifti(path, qform=None, sform=None, codes=(1, 1), unit="mm"):
    image = nibabel.Nifti1Image(LABELS, None)
    image.set_qform(qform, codes[0] * (qform is not None))
    image.set_sform(sform, codes[1] * (sform is not None))
    image.header.set_xyzt_units(unit)
    nibabel.save(image, path)


INPUTS = {
    "noform.nii": (nifti, {"voxel": 0.8}),
    "tenfold.nii": (lambda path: nifti(path, np.diag([10.0, 10, 10, 1])), {"scale": 0.1}),
    "micron.nii": (lambda p: nifti(p, np.diag([1e3, 1e3, 1e3, 1]) @ oblique(), unit="micron"), {}),
    "scanner.nii": (lambda path: nifti(path, oblique(1), oblique(2)), {}),
    "aligned.nii": (lambda path: nifti(path, oblique(1), oblique(2), (1, 2)), {}),
    "analyze.hdr": (
        lambda p: nibabel.save(nibabel.AnalyzeImage(LABELS, np.diag([1, 2, 1, 1])), p),
        {},
    ),
    "imagej.tif": (imagej, {}),
    "inch.tif": (lambda p: tifffile.imwrite(p, LABELS.T, resolution=(72, 72)), {"voxel": 1.0}),
    "a.mha": (lambda path: by_itk(path, LABELS, oblique()), {}),
    "ras.nrrd": (lambda path: nrrd_in_ras(path, LABELS, oblique()), {}),
    "series": (lambda path: dicom_series(path, LABELS, oblique()), {}),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", INPUTS)
def test_an_export_lies_on_its_input_in_itk(tmp_path, name):
    (write, keys), path = INPUTS[name], tmp_path / name
    write(path)
    source = mesh_source(Config.model_validate({"mesh": {"file": path, "spacing": 2.0} | keys}))
    scene = stored_scene(source, tmp_path)
    anatomy = itk.ReadImage(
        itk.ImageSeriesReader.GetGDCMSeriesFileNames(str(path)) if path.is_dir() else path
    )
    # The image at each place is a number made of the input's indices there.
    indices = nibabel.affines.apply_affine(np.linalg.inv(source.volume.affine), source.mesh.points)
    for voxel in (None, 0.7):
        write_nifti(tmp_path / "image.nii", scene, [indices @ [100, 10, 1]], voxel)
        image = itk.ReadImage(tmp_path / "image.nii")
        assert voxel or image.IsCongruentImageGeometry(anatomy, 1e-4, 1e-4)
        on_anatomy = itk.GetArrayFromImage(itk.Resample(image, anatomy)).T
        assert on_anatomy[4:6, 5, 3] == pytest.approx([453, 553], abs=0.1)


def test_forms_that_contradict_each_other_are_pointed_out(tmp_path):
    nifti(tmp_path / "a.nii", np.diag([-1.0, 1, 1, 1]), oblique())
    with pytest.warns(UserWarning, match="qform and an sform that contradict"):
        assert read_volume(tmp_path / "a.nii").affine == pytest.approx(oblique(), abs=1e-5)
