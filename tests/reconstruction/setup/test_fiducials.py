"""The first pose from fiducials, and the picture of a posed set-up."""

import json

import numpy as np
import pytest

from reconstruction.core.errors import FluostreamError
from reconstruction.export.setup_picture import describe, describe_pose, setup_png
from reconstruction.geometry import shapes
from reconstruction.readers.fiducials import read_fiducials
from reconstruction.setup.config import Config
from reconstruction.setup.pose import pose_of
from reconstruction.setup.survey import survey

BOX = shapes.box((20.0, 10.0, 10.0), 5.0)
ANATOMY = np.array([[0.0, 0, 0], [20, 1, 0], [2, 12, 0], [5, 3, 9]])


def in_scanner(points):
    """A quarter turn about z, and 100 along x."""
    return np.column_stack([100 - points[:, 1], points[:, 0], points[:, 2]])


def rows(points, pattern="{1},{2},{3}"):
    return "".join(pattern.format(n, *point) + "\n" for n, point in enumerate(points.tolist()))


def markups(points, system, unit="mm"):
    controls = [{"label": "F", "position": point} for point in points.tolist()]
    markup = {"coordinateSystem": system, "coordinateUnits": unit, "controlPoints": controls}
    return json.dumps({"markups": [markup]})


LPS = ANATOMY * [-1, -1, 1]
FCSV_ROW = 'node_{0},{1},{2},{3},0,0,0,1,1,1,0,"F, {0}",,'
FILES = {
    "bare.txt": rows(ANATOMY, "{1} {2} {3}"),
    "named.csv": "name;x;y;z\n" + rows(ANATOMY, "bead {0};{1};{2};{3}"),
    "slicer.csv": "label,l,p,s,defined\n" + rows(LPS, "F-{0},{1},{2},{3},1"),
    "lps.mrk.json": markups(LPS, "LPS"),
    "ras.mrk.json": markups(1000 * ANATOMY, "RAS", "um"),
    "lps.fcsv": "# CoordinateSystem = LPS\n# columns = id,x,y,z\n" + rows(LPS, FCSV_ROW),
    "old.fcsv": "# CoordinateSystem = 0\n" + rows(ANATOMY, FCSV_ROW),
}


@pytest.mark.parametrize("name", FILES)
def test_fiducials_are_read_in_ras_and_a_cut_file_is_read_or_refused(tmp_path, name):
    path, content = tmp_path / name, FILES[name].replace("\n", "\r\n").encode("utf-8-sig")
    path.write_bytes(content)
    assert read_fiducials(path, 3) == pytest.approx(ANATOMY)
    for length in range(0, len(content), 7):
        path.write_bytes(content[:length])
        try:
            assert np.isfinite(read_fiducials(path, 3)).all()
        except FluostreamError as error:
            assert name in str(error)


def configured(folder, anatomy, scanner, sections=None, **pose):
    for name, points in (("anatomy_fiducials", anatomy), ("scanner_fiducials", scanner)):
        pose[name] = folder / f"{name}.csv"
        pose[name].write_text("x,y,z\n" + rows(points))
    mesh = {"shape": "box", "size": [20.0, 10.0, 10.0], "spacing": 2.5}
    return Config.model_validate({"mesh": mesh, "pose": pose} | (sections or {}))


def test_shift_and_turn_act_on_top_of_the_fiducials(tmp_path):
    three = tmp_path, ANATOMY[:3], in_scanner(ANATOMY[:3])
    assert pose_of(configured(*three), BOX)(BOX.points) == pytest.approx(in_scanner(BOX.points))
    pose = pose_of(configured(*three, shift=[1.0, 2.0, 3.0], turn=[0.0, 0.0, -90.0]), BOX)
    # The turns cancel, and the middle (10, 5, 5) goes to (95, 10, 5) before the shift.
    assert pose(BOX.points) - BOX.points == pytest.approx(np.tile([86, 7, 3], (len(BOX.points), 1)))


@pytest.mark.parametrize(
    ("anatomy", "cause"),
    [
        (ANATOMY[:3], "has 3 fiducials and .* has 4"),
        (np.outer([0, 1, 2, 4], [3, 2, 1]) + 0.1 * np.eye(4, 3), "collinear"),
        (ANATOMY * [1, -1, 1], "mirror image"),
        (ANATOMY[[0, 2, 1, 3]], "in the order 1, 3, 2, 4"),
        (ANATOMY / 10, "0.1 times as far apart"),
        (ANATOMY + 8 * np.eye(4, 3), "do not match.*the same points"),
    ],
)
def test_fiducials_that_give_no_pose_are_refused_with_the_cause(tmp_path, anatomy, cause):
    with pytest.raises(FluostreamError, match=cause):
        pose_of(configured(tmp_path, anatomy, in_scanner(ANATOMY)), BOX)


@pytest.mark.slow
def test_the_set_up_shows_beams_where_pose_and_stage_put_them(tmp_path):
    camera = {"kind": "camera", "start": [91.0, 2.0, 5.0], "stop": [99.0, 18.0, 5.0]}
    sections = {
        "optics": {"excitation": {"mua": 0.01, "musp": 1.0}},
        "sources": {"kind": "laser", "positions": [[97.0, 4.0, 0.0]], "direction": [0.0, 0.0, 1.0]},
        "detectors": camera | {"count": [3, 3, 1], "direction": [0.0, 0.0, -1.0], "distance": 50.0},
        "stage": {"axis": [0.0, 1.0, 0.0], "center": [95.0, 10.0, 5.0], "angles": [0.0, 180.0]},
    }
    found = survey(configured(tmp_path, ANATOMY, in_scanner(ANATOMY), sections))
    beams, pixels = found.groups
    assert beams.places == pytest.approx(np.array([[4, 3, 0], [4, 7, 10]]))
    # The top is a tenth of the way to the lens, which looks at (10, 5).
    assert pixels.places[0] == pytest.approx([2.8, 8.6, 10])
    assert describe(beams) == "2 sources in 2 views, all on the body"
    assert "by 90.0° and shifts it by (85, 5, 0); 4 fiducials agree to 0.00" in describe_pose(found)
    assert setup_png(found).startswith(b"\x89PNG")
