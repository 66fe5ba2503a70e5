"""Scans as the programs of cameras and microscopes save them."""

import json
from contextlib import suppress

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

from reconstruction import FluostreamError, read_scan
from reconstruction.building.reading_rules import reading_rules
from reconstruction.readers.expected import Expected, FrameOptions
from reconstruction.readers.readings import Scan
from reconstruction.readers.stacks import read_dark, stack_scan
from reconstruction.setup.problem import make_problem
from reconstruction.store.scan_file import frames_so_far, read_scan_for, save_scan
from tests.cases import CAMERA, config
from tests.reconstruction.readers.effort import EFFORT

seeded = settings(max_examples=20 * EFFORT, derandomize=True, database=None, deadline=None)

FRAME, SHAPE = (5, 7), (35, 6)
EMISSION, EXCITATION = np.random.default_rng(0).integers(100, 9000, (2, 6, *FRAME)).astype("u2")
GRID = np.array([(x, y) for y in (-2.0, 2.0) for x in (-3.0, 0.0, 3.0)])
SERPENTINE = [3, 4, 5, 2, 1, 0]


def write(path, pixels, **keys):
    path.parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, pixels, photometric="minisblack", **keys)


def write_tagged(path, pages, tags):
    """Micro-Manager describes each page in a tag of its own."""
    with tifffile.TiffWriter(path) as file:
        for page, values in zip(pages, tags, strict=True):
            file.write(page, metadata=None, extratags=[(51123, "s", 0, json.dumps(values), True)])


def write_positions(folder, order=SERPENTINE, stage=1000 * GRID + 77, names=("exc", "fluo")):
    """An OME-TIFF for each position, with both channels."""
    for number, source in enumerate(order):
        x, y = stage[source]
        plane = {"PositionX": [x, x], "PositionY": [y, y], "ExposureTime": [0.002, 0.1 + source]}
        metadata = {"axes": "CYX", "Channel": {"Name": list(names)}, "Plane": plane}
        both = np.stack([EXCITATION[source], EMISSION[source]])
        write(folder / f"scan_p{number:03}.ome.tif", both, metadata=metadata)


def read(path, **keys):
    return read_scan(path, SHAPE, FRAME, **keys)


def assert_frames(matrix, stack=EMISSION):
    np.testing.assert_array_equal(np.asarray(matrix).T.reshape(stack.shape), stack)


def assert_both(scan):
    assert_frames(scan.readings)
    assert_frames(scan.excitation, EXCITATION)


@pytest.mark.parametrize(
    "name",
    [
        lambda n: f"Pos{n + 7}/img_channel000_position{n:03}_time000000000_z000.tif",
        lambda n: f"frame-{n + 7}.tif",
        lambda n: "y{1:g}_x{0:g}.tif".format(*GRID[n]),
        lambda n: "x{:+.2f}_y{:+.2f}.tif".format(*GRID[n] / 4),
        lambda n: f"pos_{n - 9}.tif",
        lambda n: f"z{1.25 * n - 3:g}mm/image.tif",
    ],
)
@pytest.mark.filterwarnings("ignore:.*stage_axes")
def test_a_file_or_a_folder_for_each_source_is_read_in_order(tmp_path, name):
    for source in range(6):
        write(tmp_path / name(source), EMISSION[source])
    write(tmp_path / "dark.tif", EXCITATION[0])
    assert_frames(stack_scan(tmp_path, Expected(SHAPE, FRAME, beams=GRID)).readings)


def test_of_several_kinds_of_file_in_each_folder_one_is_chosen(tmp_path):
    for source in range(6):
        write(tmp_path / f"scan_{source}/counts.tif", EMISSION[source])
        write(tmp_path / f"scan_{source}/photograph.tif", np.ones((9, 9), "u1"))
        write(tmp_path / f"scan_{source}/bias.tif", EXCITATION[source])
    with pytest.raises(FluostreamError, match="3 channels of 6 frames .*photograph.*--channel"):
        read(tmp_path)
    assert_frames(read(tmp_path, channel="Counts").readings)


@pytest.mark.parametrize("suffix", ["_X{}", "@000{}", "-file00{}", " ({})", "_{}"])
def test_a_recording_that_goes_on_in_further_files_keeps_its_first(tmp_path, suffix):
    for number, name in enumerate(["", suffix.format(2), suffix.format(3)]):
        write(tmp_path / f"mouse{name}.tif", EMISSION[2 * number : 2 * number + 2])
    assert_frames(read(tmp_path).readings)


def test_files_that_describe_each_other_are_read_once_and_a_missing_one_is_missed(tmp_path):
    sizes = 'DimensionOrder="XYCZT" Type="uint16" SizeX="7" SizeY="5" SizeC="1" SizeZ="1" SizeT="1"'
    images = "".join(
        f'<Image><Pixels {sizes}><TiffData IFD="0"><UUID FileName="p{n}.ome.tif">{n}</UUID>'
        f'</TiffData><Plane ExposureTime="{n + 1}" ExposureTimeUnit="ms"/></Pixels></Image>'
        for n in range(6)
    )
    for n in range(6):
        write(tmp_path / f"p{n}.ome.tif", EMISSION[n], description=f"<OME>{images}</OME>")
    for path in (tmp_path, tmp_path / "p1.ome.tif"):
        assert_frames(read(path).readings)
        assert read(path).exposure_ms.tolist() == [1, 2, 3, 4, 5, 6]
    (tmp_path / "p3.ome.tif").unlink()
    for path in (tmp_path, tmp_path / "p1.ome.tif"):
        with pytest.raises(FluostreamError, match="5 frames"):
            read(path)


def two_series(path, first, second, names):
    with tifffile.TiffWriter(path, ome=True) as file:
        for pages, name in zip((first, second), names, strict=True):
            file.write(pages, photometric="minisblack", metadata={"axes": "TYX", "Name": name})


TWO_CHANNELS = {
    "hyperstack": lambda path, a, b, names: write(
        path, np.stack([a, b], 1), imagej=True, metadata={"Labels": names * len(a)}
    ),
    "OME, channels fastest": lambda path, a, b, names: write(
        path, np.stack([a, b], 1), ome=True, metadata={"axes": "TCYX", "Channel": {"Name": names}}
    ),
    "OME, channels slowest": lambda path, a, b, names: write(
        path, np.stack([a, b]), ome=True, metadata={"axes": "CTYX", "Channel": {"Name": names}}
    ),
    "OME series": two_series,
    "Micro-Manager": lambda path, a, b, names: write_tagged(
        path, [*a, *b], [{"Channel": name} for name in names for _ in a]
    ),
}


@pytest.mark.parametrize("save", TWO_CHANNELS.values(), ids=TWO_CHANNELS)
def test_two_channels_in_one_file_are_told_apart(tmp_path, save):
    path = tmp_path / "a.tif"
    save(path, EXCITATION, EMISSION, ["Excitation 680", "Emission 720"])
    assert_both(read(path))
    save(path, EMISSION, EXCITATION, ["Cy7", "Laser"])
    for choice in ({"channel": "cy7"}, {"channel": 1}, {"excitation_channel": "Laser"}):
        assert_both(read(path, **choice))
    with pytest.raises(FluostreamError, match="'Cy7', 'Laser'.* 'cy5' is not one"):
        read(path, channel="Cy5")
    with pytest.raises(FluostreamError, match="Choose the emission's with --channel"):
        read(path)
    save(path, EXCITATION[:3], EMISSION[:3], ["excitation", "emission"])
    with pytest.raises(FluostreamError, match="2 channels of 3 frames"):
        read(path)


@pytest.mark.parametrize("order", [1, -1])
def test_unnamed_channels_are_told_by_how_their_light_moves(camera, tmp_path, order):
    both = np.stack([camera.scan.readings.T, camera.scan.excitation.T], 1).astype("f4")
    write(tmp_path / "a.tif", both[:, ::order].reshape(20, 2, 16, 25), imagej=True)
    with pytest.warns(UserWarning, match="is taken for the excitation"):
        scan = read_scan(tmp_path / "a.tif", (400, 20), (16, 25))
    np.testing.assert_array_equal(scan.readings, both[:, 0].T)


@pytest.mark.filterwarnings("error")
def test_a_serpentine_is_put_in_order_with_its_exposures(tmp_path):
    write_positions(tmp_path)
    scan = read(tmp_path)
    assert_both(scan)
    np.testing.assert_allclose(scan.exposure_ms, 100 + 1000 * np.arange(6))
    np.testing.assert_allclose(scan.excitation_exposure_ms, 2)


def test_positions_follow_the_beams_as_configured_and_view_by_view(tmp_path):
    beams = GRID[[5, 3, 0]]
    write_positions(tmp_path, [1, 0, 2, 5, 3, 4], np.tile(beams, (2, 1)))
    assert_both(stack_scan(tmp_path, Expected(SHAPE, FRAME, beams=beams)))


def test_a_stage_that_may_be_mirrored_is_followed_with_a_warning(tmp_path):
    write_positions(tmp_path, [3, 4, 5, 0, 1, 2])
    with pytest.warns(UserWarning, match="stage_axes"):
        assert_both(stack_scan(tmp_path, Expected(SHAPE, FRAME, beams=GRID)))


@pytest.mark.filterwarnings("error")
def test_a_stage_that_only_trembles_leaves_the_order(tmp_path):
    write_positions(tmp_path, range(6), np.random.default_rng(1).normal(500, 0.01, (6, 2)))
    assert_both(stack_scan(tmp_path, Expected(SHAPE, FRAME, beams=GRID)))


def test_separate_images_take_their_exposures_from_the_file_beside_them(tmp_path):
    for source in range(6):
        write(tmp_path / f"Pos{source}/img.tif", EMISSION[source])
        entry = {"FileName": f"Pos{source}/img.tif", "Exposure-ms": str(10 + source)}
        text = json.dumps({"Summary": {}, "FrameKey-0-0-0": entry})
        (tmp_path / f"Pos{source}/metadata.txt").write_text(text)
    assert read(tmp_path).exposure_ms.tolist() == [10, 11, 12, 13, 14, 15]


def test_given_exposures_replace_those_of_the_file_which_must_not_have_holes(camera, tmp_path):
    path, times, compression = tmp_path / "a.tif", tmp_path / "t.csv", camera.model.compression
    write_tagged(path, np.ones((20, 16, 25), "u2"), [{"Exposure-ms": n} for n in range(20)])
    with pytest.raises(FluostreamError, match="no exposure for frame 0"):
        read_scan_for(compression, path, None)
    np.savetxt(times, np.arange(20) + 5.0)
    scan = read_scan_for(compression, path, path, FrameOptions(None, None, times, 2.5))
    assert scan.exposure_ms.tolist() == list(range(5, 25))
    assert scan.excitation_exposure_ms.tolist() == [2.5] * 20
    with pytest.raises(FluostreamError, match="above 0"):
        read_scan_for(compression, path, None, FrameOptions(exposure=0.0))


def test_a_scan_file_keeps_exposures_and_the_start(tmp_path):
    matrix, times = EMISSION.reshape(6, -1).T, np.arange(1.0, 7)
    kept = Scan(matrix, matrix, exposure_ms=times, excitation_exposure_ms=2 * times, started=1e9)
    save_scan(kept, tmp_path / "a.h5")
    scan = read(tmp_path / "a.h5")
    np.testing.assert_array_equal(
        [scan.exposure_ms, scan.excitation_exposure_ms], [times, 2 * times]
    )
    assert scan.started == 1e9


@pytest.mark.parametrize("ending", ["tif", "npy"])
@pytest.mark.parametrize("offset", [0, 32768])
def test_counts_that_were_stored_as_signed_are_unsigned_again(tmp_path, ending, offset):
    counts = EMISSION.copy()
    counts[:3, 2, 2:5] = 33000, 65535, 50000
    stored = (counts - np.uint16(offset)).view("i2")
    (write if ending == "tif" else np.save)(tmp_path / f"a.{ending}", stored)
    with pytest.warns(UserWarning, match="signed 16-bit"):
        assert_frames(read(tmp_path / f"a.{ending}").readings, counts)
        dark = read_dark(tmp_path / f"a.{ending}", 35, FRAME)
    np.testing.assert_allclose(dark, counts.mean(axis=0).ravel())


@pytest.mark.filterwarnings("error")
def test_noise_below_zero_stays_also_behind_the_offset_of_imagej(tmp_path):
    signed = (EMISSION // 100).astype("i2") - 20
    write(tmp_path / "a.tif", signed)
    calibration = {"axes": "TYX", "cf": 0, "c0": -32768.0, "c1": 1.0}
    write(tmp_path / "b.tif", signed.view("u2") + 32768, imagej=True, metadata=calibration)
    for path in tmp_path.iterdir():
        assert_frames(read(path).readings, signed)


def test_of_a_growing_folder_only_whole_frames_without_a_gap_are_given(camera, tmp_path):
    def so_far(**keys):
        found = frames_so_far(camera.model.compression, tmp_path, None, **keys)
        return [(source, int(pixels[-1])) for source, pixels, _ in found]

    for number in (1, 2, 3, 5):
        write(tmp_path / f"frame{number}.tif", np.full((16, 25), number, "u2"))
    assert so_far(skip={0}) == [(1, 2), (2, 3)]
    content = (tmp_path / "frame3.tif").read_bytes()
    (tmp_path / "frame4.tif").write_bytes(content[:-2])
    assert len(so_far()) == 3
    (tmp_path / "frame4.tif").write_bytes(content)
    assert len(so_far()) == 5


@seeded
@given(st.permutations(range(6)), st.floats(0.01, 1e4), st.floats(-1e5, 1e5))
@pytest.mark.filterwarnings("ignore:.*stage_axes")
def test_positions_in_any_order_unit_and_origin_read_back(tmp_path_factory, order, unit, origin):
    folder = tmp_path_factory.mktemp("positions")
    stage = [{"XPositionUm": x, "YPositionUm": y} for x, y in (unit * GRID + origin)[order]]
    write_tagged(folder / "a.tif", EMISSION[order], stage)
    assert_frames(stack_scan(folder, Expected(SHAPE, FRAME, beams=GRID)).readings)


@seeded
@given(st.data())
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_mangled_metadata_give_a_scan_or_a_refusal(tmp_path_factory, data):
    path = tmp_path_factory.mktemp("mangled") / "a.tif"
    TWO_CHANNELS["OME, channels fastest"](path, EXCITATION, EMISSION, ["ex", "em"])
    parts = tifffile.tiffcomment(path).split('"')
    values = st.sampled_from(["", "-1", "0", "9" * 30, "1e999", "nan", "XYC", "<", "../x"])
    for place in data.draw(
        st.sets(st.sampled_from(range(5, len(parts), 2)), min_size=1, max_size=3)
    ):
        parts[place] = data.draw(values)
    tifffile.tiffcomment(path, '"'.join(parts))
    with suppress(FluostreamError):
        assert read(path).readings.shape == SHAPE


def test_the_axes_of_a_mirrored_stage_can_be_configured():
    settings = config(CAMERA, readings={"stage_axes": ["-y", "x"]})
    beams = reading_rules(settings, make_problem(settings)).beams
    np.testing.assert_allclose(beams[[0, 1, 5]], [[-4, 4], [-4, 8], [-8, 4]])
