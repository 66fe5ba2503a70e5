from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import nnls

from reconstruction import (
    FluostreamError,
    Method,
    Solver,
    build_model,
    load_result,
    save_result,
)
from simulator import SimulatedScanner
from tests.alpha_cases import cases, excess_error
from tests.cases import FIBRES, config
from tests.dense import distance


def image(case, readings, excitation=None, **method):
    method = Method(**{"alpha": case.alpha} | method)
    return Solver(case.model, method).solve(readings, excitation).concentration


@pytest.mark.parametrize("name", ["disc", "fibres", "box"])
def test_equals_dense_tikhonov(name, request):
    case = request.getfixturevalue(name)
    expected = case.dense.tikhonov(case.model, case.scan.readings, case.alpha)
    assert distance(image(case, case.scan.readings), expected) < 2e-4


def test_truncation_equals_the_dense_truncated_svd(fibres):
    weights = fibres.model.norm_weights
    left, values, right = np.linalg.svd(fibres.dense.operator(weights), full_matrices=False)
    kept = values**2 >= fibres.alpha
    expected = right[kept].T @ (left[:, kept].T @ fibres.scan.readings.ravel() / values[kept])
    found = image(fibres, fibres.scan.readings, filter="tsvd")
    assert distance(found, fibres.dense.on_mesh(expected / np.sqrt(weights))) < 1e-4


@pytest.mark.parametrize("share", [0.2, 0.7])
@pytest.mark.parametrize("name", ["fibres", "box"])
def test_missing_pairs_are_left_out_of_the_fit(name, share, request):
    case = request.getfixturevalue(name)
    missing = np.random.default_rng(1).random(case.model.shape) < share
    readings = np.where(missing, np.nan, case.scan.readings)
    expected = case.dense.tikhonov(case.model, readings, case.alpha)
    assert distance(image(case, readings), expected) < 1e-3
    assert distance(image(case, np.nan_to_num(readings)), expected) > 0.1


def test_half_the_sources_give_their_dense_solution(fibres):
    readings = fibres.scan.readings.copy()
    readings[:, 8:] = np.nan
    result = Solver(fibres.model, Method(alpha=fibres.alpha)).solve(readings)
    assert (
        distance(result.concentration, fibres.dense.tikhonov(fibres.model, readings, fibres.alpha))
        < 1e-3
    )
    assert not result.complete
    assert result.missing_sources.tolist() == list(range(8, 16))


def test_with_boundary_optodes_more_sources_approach_the_final_image(disc):
    final, errors = image(disc, disc.scan.readings, alpha=1e-9), []
    for seen in (6, 12, 24, 36, 47):
        readings = np.where(np.arange(48) < seen, disc.scan.readings, np.nan)
        errors.append(distance(image(disc, readings, alpha=1e-9), final))
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 0.05


def test_the_born_ratio_cancels_gains(fibres):
    rng, scan = np.random.default_rng(2), fibres.scan
    gains = np.outer(rng.uniform(0.7, 1.3, 20), rng.uniform(0.7, 1.3, 16))
    plain = image(fibres, scan.readings, scan.excitation)
    assert distance(image(fibres, gains * scan.readings, gains * scan.excitation), plain) < 1e-6
    assert distance(image(fibres, gains * scan.readings), plain) > 0.1


def test_born_weights_fit_the_ratio_itself(fibres):
    model = build_model(
        config(FIBRES, readings={"pair_weights": "born"}, reduction={"relative_tolerance": 1e-6})
    )
    scan, light = fibres.scan, fibres.dense.excitation
    result = Solver(model, Method(alpha=1.0)).solve(scan.readings, scan.excitation)
    expected = fibres.dense.tikhonov(model, scan.readings / scan.excitation * light, 1.0, 1 / light)
    assert distance(result.concentration, expected) < 1e-3


def test_dead_saturated_and_unlinked_channels_and_dark_offsets(fibres):
    ceiling = float(np.quantile(fibres.scan.readings, 0.9)) + 0.5
    settings = config(
        FIBRES,
        readings={"dark": 0.5, "saturation": ceiling, "min_distance": 6.0},
        detectors={"kind": "ring", "count": 20, "angle": 9.0, "dead": [3]},
    )
    model, raw = build_model(settings), np.minimum(fibres.scan.readings + 0.5, ceiling)
    places = model.scene.detector_positions[:, None] - model.scene.source_positions
    unusable = (raw >= ceiling) | (np.linalg.norm(places, axis=2) < 6)
    raw[3], raw[7], raw[5, 5] = 0.6, 0, np.inf
    unusable[3] = unusable[7] = unusable[5, 5] = True
    result = Solver(model, Method(alpha=fibres.alpha)).solve(raw)
    clean = np.where(unusable, np.nan, fibres.scan.readings)
    assert distance(result.concentration, fibres.dense.tikhonov(model, clean, fibres.alpha)) < 1e-3
    assert result.fit.pairs == (~unusable).sum()


@pytest.mark.parametrize("gaps", [False, True])
def test_the_nonnegative_image_matches_scipy(fibres, gaps):
    readings, weights = fibres.scan.readings.copy(), fibres.model.norm_weights
    readings[::3, ::2] += np.nan if gaps else 0
    known = np.isfinite(readings).ravel()
    matrix = np.vstack(
        [fibres.dense.operator(weights)[known], np.sqrt(fibres.alpha) * np.eye(len(weights))]
    )
    data = np.concatenate([readings.ravel()[known], np.zeros(len(weights))])
    expected = fibres.dense.on_mesh(nnls(matrix, data)[0] / np.sqrt(weights))
    assert distance(image(fibres, readings, nonnegative=True), expected) < 1e-3
    assert distance(np.maximum(image(fibres, readings), 0), expected) > 0.02


@pytest.mark.parametrize("name", ["disc", "fibres", "box"])
def test_the_noise_is_estimated(name, request):
    case = request.getfixturevalue(name)
    clean = case.dense.readings(case.scanner.truth())
    noise = 0.03 * clean.std()
    readings = clean + noise * np.random.default_rng(3).standard_normal(clean.shape)
    for rule in ("auto", "discrepancy"):
        result = Solver(case.model, Method(alpha=rule)).solve(readings)
        assert result.fit.noise == pytest.approx(noise, rel=0.15)
        assert distance(result.concentration, case.scanner.truth()) < 0.8
        assert not result.warnings


def test_gcv_minimises_the_dense_score(fibres):
    matrix, clean = fibres.dense.operator(fibres.model.norm_weights), fibres.scan.readings
    readings = clean + 0.03 * clean.std() * np.random.default_rng(5).standard_normal(clean.shape)

    def score(alpha):
        rest = alpha * np.linalg.inv(matrix @ matrix.T + alpha * np.eye(len(matrix)))
        return np.linalg.norm(rest @ readings.ravel()) / np.trace(rest)

    alpha = Solver(fibres.model, Method(alpha="gcv")).solve(readings).fit.alpha
    assert score(alpha) < min(score(alpha * factor) for factor in (0.01, 0.5, 2, 100))


@pytest.mark.slow
def test_the_automatic_alpha_is_nearly_the_best():
    ratios = [excess_error(*case[1:], ["auto"])[0] for case in cases(7, ["fibres"])]
    assert np.median(ratios) < 1.1
    assert max(ratios) < 1.5


def test_a_wrong_order_of_detectors_is_noticed(fibres):
    shuffled = np.random.default_rng(4).permutation(fibres.scan.readings)
    assert "fit the model badly" in Solver(fibres.model).solve(shuffled).warnings[0]


def test_a_stored_result_can_be_redone_without_its_readings(fibres, box, tmp_path):
    readings = fibres.scan.readings.copy()
    readings[2, 3] = np.nan
    save_result(Solver(fibres.model).solve(readings), tmp_path / "result.h5")
    stored = load_result(tmp_path / "result.h5")
    redone = Solver(fibres.model, Method(alpha=fibres.alpha)).redo(stored)
    assert distance(redone.concentration, image(fibres, readings)) < 1e-12
    with pytest.raises(FluostreamError, match="another model"):
        Solver(box.model).redo(stored)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_unit_of_the_readings_only_scales_the_image(fibres, scale):
    solve = Solver(fibres.model).solve
    expected = scale * solve(fibres.scan.readings).concentration
    assert distance(solve(scale * fibres.scan.readings).concentration, expected) < 1e-6


def test_sensitivity_weighting_finds_the_depth(box):
    scan = SimulatedScanner(box.config).record()
    peak = Solver(box.model).solve(scan.readings, scan.excitation).peak
    assert peak == pytest.approx([16, 6, 6], abs=0.1)


def test_a_warning_about_the_inputs_travels_through_redo(box, tmp_path):
    result = Solver(box.model).solve(box.scan.readings, box.scan.excitation)
    result = replace(result, warnings=("Only of this image.",)).with_warnings("Of the files.")
    save_result(result, tmp_path / "result.h5")
    again = Solver(box.model, Method(nonnegative=True)).redo(load_result(tmp_path / "result.h5"))
    assert "Of the files." in again.warnings and "Only of this image." not in again.warnings
