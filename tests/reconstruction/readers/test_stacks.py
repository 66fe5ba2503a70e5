import h5py
import numpy as np
import pytest
import tifffile
from imagecodecs import png_encode
from scipy.io import savemat

from reconstruction import FluostreamError, read_scan
from reconstruction.readers.readings import Scan
from reconstruction.readers.stacks import read_dark
from reconstruction.store.scan_file import save_scan
from tests.saved import save_v73

FRAME, SHAPE = (5, 7), (35, 12)
STACK = np.random.default_rng(0).integers(65536, size=(12, *FRAME)).astype("u2")
MATRIX = np.column_stack([page.ravel() for page in STACK])

TIFFS = {
    "plain": {},
    "big-endian BigTIFF": {"byteorder": ">", "bigtiff": True},
    "LZW": {"compression": "lzw", "predictor": True},
    "tiles": {"tile": (16, 16), "compression": "zlib"},
    "OME": {"ome": True, "metadata": {"axes": "TYX"}},
    "ImageJ": {"imagej": True, "byteorder": ">"},
    "ImageJ with one directory": {"imagej": True, "truncate": True},
    "no description": {"metadata": None},
}


def assert_stack(path, frame=FRAME):
    readings = read_scan(path, SHAPE, frame).readings
    np.testing.assert_array_equal(readings, MATRIX)
    assert readings.dtype.str[1:] == "u2"
    return readings


@pytest.mark.parametrize("name", TIFFS)
def test_a_page_is_a_column_of_readings(tmp_path, name):
    tifffile.imwrite(tmp_path / "a.TIF", STACK, **TIFFS[name])
    assert assert_stack(tmp_path / "a.TIF").T.flags.c_contiguous
    assert_stack(tmp_path / "a.TIF", frame=None)


def test_appended_pages_are_read_and_thumbnails_are_not(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for page in STACK:
            file.write(page)
            file.write(page[:2, :2].astype("u1"), subfiletype=1)
    assert_stack(tmp_path / "a.tif")


def test_grey_saved_as_colour_is_read_and_colour_is_refused(tmp_path):
    colour = np.stack([STACK] * 3, axis=-1)
    tifffile.imwrite(tmp_path / "a.tif", colour, photometric="rgb")
    assert_stack(tmp_path / "a.tif")
    colour[..., 1] = 0
    tifffile.imwrite(tmp_path / "a.tif", colour, photometric="rgb")
    with pytest.raises(FluostreamError, match="colour picture"):
        read_scan(tmp_path / "a.tif", SHAPE)


def test_three_frames_that_were_stored_as_colour_planes_are_three_frames(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK[:3], photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(read_scan(tmp_path / "a.tif", (35, 3)).readings, MATRIX[:, :3])


@pytest.mark.parametrize("name", ["plain", "LZW", "ImageJ", "ImageJ with one directory"])
def test_a_stack_that_is_cut_short_says_so(tmp_path, name):
    tifffile.imwrite(tmp_path / "a.tif", STACK, **TIFFS[name])
    content = (tmp_path / "a.tif").read_bytes()
    (tmp_path / "a.tif").write_bytes(content[: 2 * len(content) // 3])
    with pytest.raises(FluostreamError, match="cut short"):
        read_scan(tmp_path / "a.tif", SHAPE)


@pytest.mark.parametrize("ending", ["tif", "png", "npy"])
def test_a_folder_is_read_in_natural_order_without_its_side_files(tmp_path, ending):
    folder = tmp_path / "mouse 7.2" / "Pos0"
    folder.mkdir(parents=True)
    save = {"tif": tifffile.imwrite, "npy": np.save}.get(
        ending, lambda path, page: path.write_bytes(png_encode(page))
    )
    for number, page in enumerate(STACK, start=1):
        save(folder / f"img_{number}.{ending}", page)
    save(folder / f"dark.{ending}", STACK[0])
    for name in (f"._img_1.{ending}", ".DS_Store", "Thumbs.db", "metadata.txt"):
        (folder / name).write_bytes(b"\0\5")
    assert_stack(folder)
    assert read_scan(folder.parent, SHAPE).label == "mouse 7.2"
    (folder / f"img_5.{ending}").unlink()
    with pytest.raises(FluostreamError, match="11 frames .*img_1.* to img_12.* 12 sources"):
        read_scan(folder, SHAPE)


def test_a_stack_split_over_files_is_joined(tmp_path):
    for name, pages in (("a", STACK[:6]), ("a_1", STACK[6:11]), ("a_2", STACK[11:])):
        tifffile.imwrite(tmp_path / f"{name}.ome.tif", pages)
    assert_stack(tmp_path)


def test_two_channels_in_one_folder_are_refused_by_name(tmp_path):
    for number, page in enumerate(STACK):
        for channel in ("em", "ex")[: 1 + (number > 0)]:
            tifffile.imwrite(tmp_path / f"{channel}{number}.tif", page)
    with pytest.raises(FluostreamError, match="em0.tif to em11.tif; ex1.tif to ex11.tif"):
        read_scan(tmp_path, SHAPE)


@pytest.mark.parametrize("stack", [STACK, np.moveaxis(STACK, 0, 2)], ids=["first", "last"])
def test_an_array_may_have_its_sources_first_or_last(tmp_path, stack):
    np.save(tmp_path / "a.npy", stack)
    tifffile.imwrite(tmp_path / "a.tif", stack)
    np.savez_compressed(tmp_path / "a.npz", frames=stack, exposure=0.1)
    savemat(tmp_path / "a.mat", {"frames": stack, "exposure": 0.1})
    save_v73(tmp_path / "b.mat", {"frames": stack, "note": "mouse"})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["entry/data"] = stack
    for path in tmp_path.iterdir():
        assert_stack(path)


def test_a_cube_from_matlab_is_read_its_way_with_a_warning(tmp_path):
    cube = STACK[:5, :, :5]
    savemat(tmp_path / "a.mat", {"readings": np.moveaxis(cube, 0, 2)})
    with pytest.warns(UserWarning, match="fits either way"):
        readings = read_scan(tmp_path / "a.mat", (25, 5), (5, 5)).readings
    np.testing.assert_array_equal(readings[:, 1], cube[1].ravel())


@pytest.mark.parametrize(
    ("stack", "words"),
    [
        (STACK.transpose(0, 2, 1), "7 rows × 5 columns.*transposed"),
        (STACK[:, :, :6], "5 rows × 6 columns.*cropped or binned"),
        (STACK[:11], "12 sources"),
    ],
)
def test_frames_that_do_not_fit_are_refused_by_name(tmp_path, stack, words):
    tifffile.imwrite(tmp_path / "a.tif", stack)
    np.save(tmp_path / "a.npy", stack)
    for path in tmp_path.iterdir():
        with pytest.raises(FluostreamError, match=words):
            read_scan(path, SHAPE, FRAME)


def test_a_dark_frame_is_the_mean_of_those_given(tmp_path):
    mean = STACK.mean(axis=0)
    tifffile.imwrite(tmp_path / "stack.tif", STACK)
    tifffile.imwrite(tmp_path / "frame.tif", mean)
    np.save(tmp_path / "stack.npy", STACK)
    savemat(tmp_path / "stack.mat", {"dark": np.moveaxis(STACK, 0, 2), "other": MATRIX})
    np.savetxt(tmp_path / "frame.csv", mean, delimiter=",")
    np.savetxt(tmp_path / "list.txt", mean.ravel())
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(read_dark(path, 35, FRAME), mean.ravel())
    with pytest.raises(FluostreamError, match="transposed"):
        read_dark(tmp_path / "frame.csv", 35, FRAME[::-1])


def test_a_scan_saved_as_tiff_has_a_page_for_each_source(tmp_path):
    save_scan(Scan(MATRIX, MATRIX // 2), tmp_path / "a.tif", FRAME)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), STACK)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a-excitation.tif"), STACK // 2)
