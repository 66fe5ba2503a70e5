import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from reconstruction import Method, Solver, build_model
from reconstruction.online.frames import compare_frames
from reconstruction.readers.readings import Scan
from simulator import SimulatedScanner
from tests.cases import CAMERA, FIBRES, config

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


@pytest.mark.parametrize("error", [{"shift": [0, 2, 0]}, {"beam_offset": [2, 0, 0]}])
def test_an_animal_or_beams_2_mm_off_call_for_a_calibration(camera, error):
    scan = SimulatedScanner(config(CAMERA, noise={"bench": error})).record()
    (warning,) = Solver(camera.model).solve(scan.readings, scan.excitation).warnings
    assert "fluostream calibrate" in warning
    rough = replace(camera.model, excitation_misfit=0.25)
    assert not Solver(rough).solve(scan.readings, scan.excitation).warnings


def test_vignetting_laser_powers_and_correlated_noise_do_not(camera):
    rng, (rows, columns) = np.random.default_rng(0), np.indices((16, 25))
    gains = (1 - ((rows - 7.5) ** 2 + (columns - 12) ** 2) / 500) * rng.uniform(1, 9, (20, 1, 1))
    frames = []
    for readings in (camera.scan.readings, camera.scan.excitation):
        noise = gaussian_filter(rng.standard_normal(gains.shape), (0, 2, 2), mode="wrap")
        frames.append(readings * (gains * (1 + 0.04 * noise / noise.std())).reshape(20, -1).T)
    assert not Solver(camera.model).solve(*frames).warnings


@pytest.mark.parametrize("name", ["box", "weighted_fibres", "camera"])
@pytest.mark.parametrize("factors", [{7: 0.25}, {2: 2, 12: 0.5}])
def test_frames_of_another_exposure_are_named_with_their_factors(name, factors, request):
    case = request.getfixturevalue(name)
    readings = case.scan.readings.copy()
    readings[:, list(factors)] *= list(factors.values())
    readings[:, 5] = readings[13, 7] = np.nan
    _, warning = Solver(case.model).solve(readings, case.scan.excitation).warnings
    named = {int(s): float(f) for s, f in re.findall(r"frame (\d+) is about (\S+) times", warning)}
    assert named == pytest.approx(factors, rel=0.35)


@pytest.mark.parametrize("name", ["weighted_fibres", "camera"])
def test_unequal_exposures_and_a_wrong_order_are_not_blamed_on_the_model(name, request):
    case = request.getfixturevalue(name)
    scan, solver = case.scan, Solver(case.model)
    exposures = 2.0 ** np.random.default_rng(0).integers(0, 5, case.model.shape[1])
    (warning,) = solver.solve(scan.readings * exposures, scan.excitation).warnings
    assert "each by a factor" in warning
    (warning,) = solver.solve(scan.readings[:, ::-1], scan.excitation).warnings
    assert "order of the sources" in warning


def test_a_swapped_blank_is_named(weighted_fibres):
    model, readings = weighted_fibres.model, weighted_fibres.scan.readings
    method = Method(nonnegative=True)
    assert not Solver(model, method, blank=Scan(readings / 3)).solve(readings).warnings
    (warning,) = Solver(model, method, blank=Scan(readings)).solve(readings / 3).warnings
    assert "blank is brighter" in warning
    # Without a blank it is only a bad fit, which no finer model would mend.
    (warning,) = Solver(model, method).solve(-readings).warnings
    assert "dark level" in warning


def test_counts_without_their_excitation_are_pointed_out(camera):
    solver = Solver(camera.model)
    assert not solver.solve(camera.scan.readings).warnings
    (warning,) = solver.solve(1e6 * camera.scan.readings).warnings
    assert "--excitation" in warning


def test_a_glowing_body_is_told_of_the_background_option(camera):
    scan = camera.scanner.record(concentration=lambda points: np.full(len(points), 1e-3))
    (warning,) = Solver(camera.model).solve(scan.readings, scan.excitation).warnings
    assert "--background" in warning
    told = Solver(camera.model, Method(background=True))
    assert not told.solve(scan.readings, scan.excitation).warnings
