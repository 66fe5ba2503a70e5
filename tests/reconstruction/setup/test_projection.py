"""Poses, lenses, stages and patterns, against geometry that is worked out by hand."""

import numpy as np
import pytest
import tifffile

from reconstruction import FluostreamError
from reconstruction.setup.problem import make_problem
from reconstruction.setup.projection import projection_of
from simulator import SimulatedScanner
from tests import cases

# The box is 24 × 20 × 12. This camera's plane lies 4 below its top, and the lens 36 above.
CAMERA = {
    "kind": "camera",
    "start": [2.0, 5.0, 8.0],
    "stop": [22.0, 15.0, 8.0],
    "count": [5, 3, 1],
    "direction": [0.0, 0.0, -2.0],
    "distance": 40.0,
    "bin": 1,
}
BEAMS = {"kind": "laser", "positions": [[6.0, 7.0, 0.0], [15.0, 11.0, 0.0]], "direction": [0, 0, 1]}


def problem_of(**sections):
    return make_problem(cases.config(cases.CAMERA, **sections))


def test_a_lens_magnifies_what_is_near():
    config = cases.config(cases.CAMERA, detectors=CAMERA)
    problem = make_problem(config)
    places = problem.detectors.positions
    assert places[0] == pytest.approx([12 - 0.9 * 10, 10 - 0.9 * 5, 12])
    assert places[8] == pytest.approx([12 + 0.9 * 5, 10, 12])
    rows, columns = projection_of("detectors", config.detectors, problem.mesh).pixels(places)
    assert 5 * rows + columns == pytest.approx(np.arange(15))


def test_a_lens_sees_a_slanted_face_in_perspective():
    # Turned by 45° about y through its top's middle, the top is the plane z = 12 - (x - 12).
    pose = {"turn": [0.0, 45.0, 0.0], "center": [12.0, 10.0, 12.0]}
    place = problem_of(detectors=CAMERA, pose=pose).detectors.positions[8]
    # The ray (12, 10, 48) + t (5, 0, -40) meets it at t = 36 / 35.
    assert place == pytest.approx([12 + 2**0.5 * 5 * 36 / 35, 10, 12])


def test_a_lens_inside_the_body_is_refused():
    with pytest.raises(FluostreamError, match="behind a lens"):
        problem_of(detectors=CAMERA | {"distance": 3.0})


def test_a_pose_turns_and_then_shifts():
    pose = {"turn": [0.0, 0.0, 90.0], "center": [12.0, 10.0, 0.0], "shift": [1.0, 2.0, 0.0]}
    sources = problem_of(sources=BEAMS | {"offset": [0.5, 0.0, 0.0]}, pose=pose).sources
    # The anatomy's (12 + a, 10 + b) comes to lie at (13 - b, 12 + a).
    assert sources.positions == pytest.approx(np.array([[7, 16.5, 1], [11, 7.5, 1]]))


def test_fibres_follow_the_pose():
    fibres = {"positions": [[7.0, 9.0, 3.0]]}
    sources = problem_of(sources=fibres, pose={"shift": [1.0, 2.0, 3.0]}).sources
    assert sources.positions[0] == pytest.approx([6, 7, 1])


def test_a_stage_turns_right_handed_and_leaves_out_beams_that_miss():
    stage = {"axis": [0.0, 2.0, 0.0], "center": [12.0, 10.0, 6.0], "angles": [0.0, 90.0]}
    beams = BEAMS | {"positions": [[15.0, 11.0, 0.0], [3.0, 7.0, 0.0]]}
    problem = problem_of(sources=beams, stage=stage)
    # A quarter turn about y takes +x to -z, into the beams, and +z to +x.
    assert problem.views[1].sources.positions[0] == pytest.approx([23, 11, 9])
    assert problem.sources.live.tolist() == [True, True, True, False]
    assert problem.shape[0] == 4


def projector(folder, pictures):
    tifffile.imwrite(folder / "patterns.tif", pictures, photometric="minisblack")
    keys = {key: value for key, value in CAMERA.items() if key != "bin"}
    return keys | {"kind": "pattern", "file": str(folder / "patterns.tif")}


def test_a_pattern_is_the_sum_of_its_beams(tmp_path):
    pictures = np.zeros((2, 3, 5), np.uint8)
    pictures[0, 1, 3] = 200
    pictures[1, 0, :2] = 10, 30
    laser = {key: value for key, value in CAMERA.items() if key != "bin"} | {"kind": "laser"}
    beams = problem_of(sources=laser).sources.loads.toarray()
    patterns = problem_of(sources=projector(tmp_path, pictures)).sources.loads.toarray()
    assert patterns[:, 0] == pytest.approx(beams[:, 8])
    assert patterns[:, 1] == pytest.approx(beams[:, 0] / 4 + 3 * beams[:, 1] / 4)


@pytest.mark.parametrize(
    ("pictures", "complaint"),
    [
        (np.full((1, 3, 5), -1.0), "Pattern 0.*negative values.*positive and its negative half"),
        (np.zeros((2, 3, 5)), "dark all over"),
        (np.ones((2, 5, 3)), "5 rows of 3 pixels"),
    ],
)
def test_impossible_patterns_are_refused(tmp_path, pictures, complaint):
    with pytest.raises(FluostreamError, match=complaint):
        problem_of(sources=projector(tmp_path, pictures.astype(np.float32)))


def test_the_simulated_bench_is_the_configuration_with_its_errors():
    bench = {"shift": [1.0, 0.5, 0.0], "turn": [0.0, 0.0, 5.0], "mua_factor": 1.5}
    wrong = cases.config(cases.CAMERA, noise={"bench": bench})
    pose = {"shift": bench["shift"], "turn": bench["turn"]}
    true = cases.config(cases.CAMERA, pose=pose, mua_factor=1.5)
    found, expected = (SimulatedScanner(config).record() for config in (wrong, true))
    assert found.readings == pytest.approx(expected.readings, nan_ok=True)
    blotched = cases.config(cases.CAMERA, noise={"bench": bench | {"mua_blotches": 0.35}})
    ratios = SimulatedScanner(blotched).record().excitation / expected.excitation
    assert 0.05 < np.nanstd(np.log(ratios)) < 1
