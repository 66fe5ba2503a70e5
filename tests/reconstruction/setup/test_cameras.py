import numpy as np
import pytest

from reconstruction import FluostreamError
from reconstruction.core.binning import Binning
from reconstruction.setup.problem import make_problem, pixel_detectors
from tests.cases import CAMERA, config

CAMERA_KEYS = config(CAMERA).detectors.model_dump(exclude_unset=True)


def test_bins_are_summed_up_to_the_frames_edge():
    frames = np.random.default_rng(0).random((3, 7, 10))
    expected = [
        [
            frame[row : row + 3, column : column + 4].sum()
            for row in (0, 3, 6)
            for column in (0, 4, 8)
        ]
        for frame in frames
    ]
    assert Binning((7, 10), (3, 4)).sums(frames.reshape(3, -1)) == pytest.approx(np.array(expected))


@pytest.mark.parametrize("size", [(255, 2), (256, 2), (300, 1)])
def test_flags_are_counted_in_bins_of_any_size(size):
    flags = np.ones((1, size[0] * size[1]), bool)
    assert Binning(size, size).sums(flags).tolist() == [[flags.size]]


def test_a_bin_is_the_mean_of_its_pixels_and_wholly_on_the_body():
    settings = config(CAMERA)
    problem = make_problem(settings)
    pixels, binning = pixel_detectors(settings, problem), problem.binning
    assert (binning.frame, binning.size, problem.signature.detectors) == ((16, 25), (2, 2), 400)
    whole = binning.means(pixels.live[None])[0] == 1
    assert np.array_equal(problem.detectors.live, whole)
    assert 0 < whole.sum() < len(whole)
    expected = binning.means(pixels.loads.toarray()) * whole
    assert problem.detectors.loads.toarray() == pytest.approx(expected, abs=1e-12)


def test_more_pixels_give_no_more_bins():
    fine = make_problem(config(CAMERA, detectors=CAMERA_KEYS | {"count": [1000, 640, 1]}))
    assert len(fine.detectors) < 1.2 * len(make_problem(config(CAMERA)).detectors)


@pytest.mark.filterwarnings("ignore:.*look past the mesh")
def test_without_a_version_pixels_are_binned_only_on_request():
    assert len(make_problem(config(CAMERA, version=1)).detectors) == 400
    binned = config(CAMERA, version=1, detectors=CAMERA_KEYS | {"bin": 4})
    assert len(make_problem(binned).detectors) == 4 * 7


def test_a_laser_acts_along_its_beam():
    beams = {"start": [2, 10, -6], "stop": [8, 10, -6], "count": [2, 1, 1], "direction": [3, 0, 4]}
    sources = make_problem(config(CAMERA, sources={"kind": "laser", **beams})).sources
    assert sources.positions == pytest.approx(np.array([[7.1, 10, 0.8], [13.1, 10, 0.8]]))


def test_a_camera_may_be_tilted_and_turned():
    across, down = np.array([0, 0.8, -0.6]), np.array([1.0, 0, 0])
    direction, start = np.array([0, -0.6, -0.8]), np.array([8.0, 12.0, 20.0])
    keys = {"start": start, "stop": start + 4 * across + 6 * down, "across": 2 * across}
    keys = {key: value.tolist() for key, value in (keys | {"direction": direction}).items()}
    problem = make_problem(
        config(CAMERA, detectors={"kind": "camera", "count": [5, 3], "bin": 1, **keys})
    )
    origins = np.array([start + i * across + 3 * j * down for j in range(3) for i in range(5)])
    expected = origins + (origins[:, 2:] - 12) / 0.8 * direction
    assert problem.binning.frame == (3, 5)
    assert problem.detectors.positions == pytest.approx(expected)


def test_a_camera_from_the_side_has_its_first_axis_along_the_rows():
    side = {"start": [50, 2, 2], "stop": [50, 18, 10], "count": [1, 5, 3], "direction": [-1, 0, 0]}
    problem = make_problem(config(CAMERA, detectors={"kind": "camera", **side}))
    assert problem.binning.frame == (3, 5)
    assert problem.detectors.positions[1] == pytest.approx([24, 6, 2])


def test_a_camera_that_looks_past_the_body_is_explained():
    away = CAMERA_KEYS | {"start": [100, 2, 30], "stop": [120, 17, 30]}
    with pytest.raises(FluostreamError, match="No pixel of .detectors. sees the mesh"):
        make_problem(config(CAMERA, detectors=away))


def test_too_many_pixels_are_refused_by_name():
    with pytest.raises(ValueError, match="10,000,000,000 optodes, and the limit is"):
        config(CAMERA, detectors=CAMERA_KEYS | {"count": [10**5, 10**5, 1]})
