"""Label volumes as other programs save them."""

import gzip
import warnings
from contextlib import suppress

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.io import savemat

from reconstruction.core.errors import FluostreamError
from reconstruction.readers.volume import is_volume_file, read_volume
from tests.reconstruction.readers.effort import EFFORT

quick = settings(max_examples=8 * EFFORT, derandomize=True, deadline=None, database=None)
VOXEL = [0.25, 0.5, 2.0]
AFFINE = np.array([[0.25, 0, 0, 0.125], [0, 0.5, 0, 0.25], [0, 0, 2, 1], [0, 0, 0, 1]])
LABELS = np.arange(5 * 6 * 7).reshape(5, 6, 7) // 50


def nifti(path, values, affine=AFFINE, unit="mm", kind=nibabel.Nifti1Image):
    image = kind(values, affine, dtype=values.dtype)
    image.header.set_xyzt_units(unit, "sec")
    nibabel.save(image, path)
    return path


def matlab_hdf5(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["seg"] = values.T
        file["seg"].attrs["MATLAB_class"] = np.bytes_("double")


WRITERS = {
    "a.nii": nifti,
    "a.NII.GZ": nifti,
    "frame.nii.gz": lambda path, values: nifti(path, values[..., None]),
    "second.nii": lambda path, values: nifti(path, values, kind=nibabel.Nifti2Image),
    "micron.nii": lambda path, v: nifti(path, v, np.diag([1e3, 1e3, 1e3, 1]) @ AFFINE, "micron"),
    "metre.nii": lambda path, v: nifti(path, v, np.diag([1e-3, 1e-3, 1e-3, 1]) @ AFFINE, "meter"),
    "pair.img": lambda path, values: nifti(path, values, kind=nibabel.Nifti1Pair),
    "a.npy": np.save,
    "columns.npy": lambda path, values: np.save(path, np.asfortranarray(values)),
    "a.mat": lambda path, values: savemat(path, {"seg": values, "note": "CT", "size": VOXEL}),
    "zipped.mat": lambda path, values: savemat(path, {"seg": values}, do_compression=True),
    "struct.mat": lambda path, values: savemat(path, {"cfg": {"vol": values, "nphoton": 1e6}}),
    "new.mat": matlab_hdf5,
    "a.tif": lambda path, values: tifffile.imwrite(path, values.T, photometric="minisblack"),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("volumes")


@pytest.mark.parametrize("name", WRITERS)
@quick
@given(
    labels=arrays("u1", st.tuples(*[st.integers(2, 7)] * 3), elements=st.integers(0, 9)),
    dtype=st.sampled_from(["u1", "<i2", ">u2", "i4", "i8", "f4", ">f8"]),
)
def test_every_spelling_reads_back_in_place(folder, name, labels, dtype):
    labels[-1, 0, 0] = 100
    WRITERS[name](folder / name, labels.astype(dtype))
    bare = name.endswith((".npy", ".mat", ".tif"))
    assert is_volume_file(folder / name)
    volume = read_volume(folder / name, VOXEL if bare else None)
    assert np.array_equal(volume.labels, labels)
    np.testing.assert_allclose(volume.affine, AFFINE, atol=1e-6)


@pytest.mark.parametrize("name", WRITERS)
@quick
@given(
    damage=st.lists(st.tuples(st.floats(0, 1), st.integers(0, 255)), max_size=4),
    kept=st.one_of(st.just(1), st.floats(0, 1)),
)
def test_a_mangled_file_is_read_or_refused(folder, name, damage, kept):
    path = folder / name
    WRITERS[name](path, LABELS.astype("i2"))
    content = bytearray(path.read_bytes())
    for place, byte in damage:
        content[int(place**2 * (len(content) - 1))] = byte
    path.write_bytes(content[: int(kept * len(content))])
    with suppress(FluostreamError), warnings.catch_warnings(action="ignore"):
        is_volume_file(path)
        volume = read_volume(path, VOXEL if name.endswith((".npy", ".mat", ".tif")) else None)
        assert volume.labels.ndim == 3
        assert volume.labels.any()
        assert 0 < volume.grid.voxel_volume < np.inf


def test_a_flipped_bit_in_a_compressed_file_is_noticed(tmp_path):
    content = nifti(tmp_path / "a.nii", np.ones((40, 40, 40), "u1")).read_bytes()
    packed = bytearray(gzip.compress(content, compresslevel=0))
    packed[1000] ^= 2
    (tmp_path / "a.nii.gz").write_bytes(packed)
    with pytest.raises(FluostreamError, match="CRC"):
        read_volume(tmp_path / "a.nii.gz")


def test_labels_survive_rescaling_and_nan_is_air(tmp_path):
    image = nibabel.Nifti1Image(LABELS.astype(float), AFFINE, dtype="i2")
    nibabel.save(image, tmp_path / "scaled.nii")
    assert nibabel.load(tmp_path / "scaled.nii").dataobj.slope != 1
    nifti(tmp_path / "nan.nii", np.where(LABELS, LABELS, np.nan))
    for name in ("scaled.nii", "nan.nii"):
        assert np.array_equal(read_volume(tmp_path / name).labels, LABELS)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (LABELS * 500 - 1000, "from -1000 to 1000, which look like grey values"),
        (np.random.default_rng(0).poisson(90, (20, 20, 20)), "is a grey-value image"),
        (LABELS / 2, "such as 0.5.*nearest neighbour"),
        (0 * LABELS, "only air"),
        (LABELS[:, :, 0], "5 × 6, which is no 3D volume"),
        (np.stack([LABELS, LABELS], axis=-1), "Save one frame"),
        (LABELS * 1j, "complex128, not one number"),
    ],
)
def test_what_is_no_segmentation_is_named(tmp_path, values, cause):
    with pytest.raises(FluostreamError, match=cause):
        read_volume(nifti(tmp_path / "a.nii", values))


def test_an_atlas_of_many_regions_is_no_grey_image(tmp_path):
    atlas = np.kron(np.arange(512).reshape(8, 8, 8), np.ones((4, 4, 4), int))
    assert np.array_equal(read_volume(nifti(tmp_path / "a.nii", atlas)).labels, atlas)


def test_the_voxel_size_is_never_guessed_or_overruled(tmp_path):
    np.save(tmp_path / "a.npy", LABELS)
    with pytest.raises(FluostreamError, match="needs the size of its voxels"):
        read_volume(tmp_path / "a.npy")
    with pytest.raises(FluostreamError, match="0.25 × 0.5 × 2 mm, and .mesh. voxel says 0.3"):
        read_volume(nifti(tmp_path / "a.nii", LABELS), 0.3)
    for affine in (None, np.eye(4)):
        unplaced = nifti(tmp_path / "a.nii", LABELS, affine)
        np.testing.assert_allclose(read_volume(unplaced, VOXEL).affine, AFFINE)
        np.testing.assert_allclose(read_volume(unplaced).affine, np.eye(4))


def test_a_matlab_file_names_its_choices(tmp_path):
    path = tmp_path / "a.mat"
    savemat(path, {"ct": LABELS - 9, "organs": LABELS})
    assert np.array_equal(read_volume(path, 1.0, "organs").labels, LABELS)
    with pytest.raises(FluostreamError, match="3D arrays ct, organs"):
        read_volume(path, 1.0)
    with pytest.raises(FluostreamError, match="Did you mean 'organs'"):
        read_volume(path, 1.0, "organ")
    savemat(path, {"node": np.eye(4, 3), "elem": [[1, 2, 3, 4]], "vol": LABELS})
    assert not is_volume_file(path)


def test_channels_and_other_formats_do_not_pass_for_slices(tmp_path):
    channels = np.ones((5, 2, 6, 7), "u1")
    tifffile.imwrite(tmp_path / "a.tif", channels, imagej=True, metadata={"axes": "ZCYX"})
    with pytest.raises(FluostreamError, match="single channel"):
        read_volume(tmp_path / "a.tif", 1.0)
    (tmp_path / "a.raw").write_bytes(bytes(210))
    assert is_volume_file(tmp_path / "a.raw")
    with pytest.raises(FluostreamError, match="Save its labels as NIfTI"):
        read_volume(tmp_path / "a.raw")


def test_too_many_voxels_are_refused_from_the_header(tmp_path):
    header = nibabel.Nifti1Header()
    header.set_data_shape((3000, 3000, 3000))
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(100))
    with pytest.raises(FluostreamError, match="the limit is 4,000,000,000"):
        read_volume(tmp_path / "a.nii")
