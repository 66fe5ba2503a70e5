import re

import numpy as np
import pytest

from reconstruction import Method, Solver, build_model
from reconstruction.online.frames import compare_frames
from simulator import SimulatedScanner
from tests.cases import FIBRES, config

pytestmark = pytest.mark.filterwarnings("ignore:The brightest pairs")
WIDE_DISC = {
    "mesh": {"shape": "disc", "radius": 25.0, "spacing": 1.5},
    "support": {},
    "detectors": {"kind": "ring", "count": 16},
    "phantom": [{"center": [6.0, 3.0], "radius": 4.0, "value": 0.01}],
}


def solved(tolerance, method=None, **sections):
    settings = config(FIBRES, **WIDE_DISC, **sections, reduction={"relative_tolerance": tolerance})
    scan = SimulatedScanner(settings).record()
    return Solver(build_model(settings), method).solve(scan.readings, scan.excitation)


def named_tolerance(warning):
    return float(re.search(r"relative_tolerance = (\de-\d)", warning)[1])


def test_a_coarse_model_is_blamed_and_the_named_tolerance_mends_it():
    coarse = solved(1e-2)
    (warning,) = coarse.warnings
    assert "too coarse" in warning
    assert "version = 2" in warning
    fine = solved(named_tolerance(warning))
    assert not fine.warnings
    assert np.linalg.norm(fine.peak - [6, 3]) < 2.5 < np.linalg.norm(coarse.peak - [6, 3])


def test_born_weights_are_blamed_only_on_a_coarse_model():
    born = {"readings": {"pair_weights": "born"}, "noise": {"relative": 0.01}}
    assert not solved(1e-6, **born).warnings
    assert "too coarse" in solved(1e-2, **born).warnings[0]


def test_an_alpha_far_under_the_bound_is_reported():
    bound = solved(2e-2, version=2).certificate.error_bound
    assert not solved(2e-2, Method(alpha=bound**2), version=2).warnings
    (warning,) = solved(2e-2, Method(alpha=1e-4 * bound**2), version=2).warnings
    assert named_tolerance(warning) == pytest.approx(2e-4)


@pytest.mark.parametrize("name", ["fibres", "weighted_fibres", "camera"])
def test_a_wrong_order_in_both_channels_is_not_hidden_by_the_ratio(name, request):
    case = request.getfixturevalue(name)
    scan, solver = case.scan, Solver(case.model)
    assert not solver.solve(scan.readings, scan.excitation).warnings
    (warning,) = solver.solve(scan.readings[:, ::-1], scan.excitation[:, ::-1]).warnings
    assert "excitation readings fit the model badly" in warning


@pytest.mark.parametrize("name", ["fibres", "weighted_fibres", "camera"])
def test_predicted_frames_are_the_full_models_readings_of_the_image(name, request):
    case = request.getfixturevalue(name)
    scan = case.scan
    result = Solver(case.model).solve(3 * scan.readings, 3 * scan.excitation)
    frames = compare_frames(case.model, result, 3 * scan.readings, 3 * scan.excitation)
    fitted = np.isfinite(frames.measured)
    assert fitted.sum() == result.fit.pairs
    for found, image in ((frames.predicted, result.concentration), (frames.measured, None)):
        expected = case.dense.readings(case.scanner.truth() if image is None else image).T
        assert np.median(np.abs(found / np.where(fitted, expected, 1) - 1)[fitted]) < 0.02
