"""What names, stage positions and headings say about a scan's frames."""

from pathlib import Path

import numpy as np
import pytest

from reconstruction.readers.expected import Expected
from reconstruction.readers.exposures import given_exposures
from reconstruction.readers.frame_files import in_natural_order
from reconstruction.readers.stacks import stack_scan
from tests.reconstruction.readers.test_camera_files import (
    FRAME,
    GRID,
    SHAPE,
    assert_both,
    write_positions,
)


@pytest.mark.parametrize(
    "names",
    [
        ["T_-70C_frame-1", "T_-70C_frame-2", "T_-70C_frame-10"],
        ["cam_-70_1.9", "cam_-70_1.10", "cam_-70_2.1"],
        ["12-00-58_x-6", "12-00-59_x0", "12-01-00_x6"],
        ["-0001", "-0002", "-0010"],
        ["scan_-1", "scan_-2", "scan_-3"],
        ["40x-1", "40x-2", "40x-10"],
        ["x0", "x0.25", "x0.5", "x1"],
        ["y-12_x-6", "y-12_x6", "y-3_x-6", "y-3_x6"],
    ],
)
def test_each_number_in_a_name_is_a_counter_or_a_coordinate_by_itself(names):
    files = [Path(f"{name}.tif") for name in names]
    assert in_natural_order(files[::-1]) == files


def test_positions_that_are_not_the_sources_leave_the_order_with_a_warning(tmp_path):
    write_positions(tmp_path, range(6), 1000.0 * np.indices((6, 1)).reshape(2, -1).T)
    with pytest.warns(UserWarning, match="not laid out like the sources"):
        assert_both(stack_scan(tmp_path, Expected(SHAPE, FRAME, beams=GRID)))


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("Exposure (s)\n0.5\n1\n2\n", 500),
        ("source,exposure_us\n1,0.5\n2,1\n3,2\n", 0.0005),
        ("source;exposure\n;[µs]\n1;0,5\n2;1\n3;2\n", 0.0005),
        ("# exposures in seconds\n0.5\n1\n2\n", 500),
        ("exposure/s,0.5,1,2\n", 500),
        ("exposure [ms]\n0.5\n1\n2\n", 0.5),
        ("exposure \uff08s\uff09 by frame\n0.5\n1\n2\n", 500),
        ("s,exposure\n1,0.5\n2,1\n3,2\n", 0.5),
        ("Scan after 30 s\nexposures\n0.5\n1\n2\n", 0.5),
    ],
)
def test_exposures_are_in_the_unit_of_their_heading(tmp_path, text, first):
    (tmp_path / "a.csv").write_text(text, "utf-8")
    assert given_exposures(tmp_path / "a.csv", 3) == pytest.approx(first * np.array([1, 2, 4]))
