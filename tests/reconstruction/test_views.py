"""A stage's views, against the dense operator of each view's own scanner."""

from dataclasses import replace

import numpy as np
import pytest

from reconstruction import Method, Solver, build_model, load_model, verify_model
from reconstruction.building import routes
from reconstruction.model.data_space import TableSpace
from reconstruction.model.result import ScanInfo
from simulator import SimulatedScanner
from tests import cases
from tests.dense import Dense, distance

CENTER = [12.0, 10.0, 6.0]
ANGLES = [0.0, 70.0, 180.0]
SECTIONS = {
    "sources": {
        "kind": "laser",
        "start": [1, 4, -9],
        "stop": [17, 16, -9],
        "count": [3, 2, 1],
        "direction": [0, 0, 1],
    },
    "detectors": {
        "kind": "camera",
        "start": [1.1, 2.2, 30],
        "stop": [22.7, 17.2, 30],
        "count": [10, 7, 1],
        "direction": [0, 0, -1],
        "bin": 1,
    },
    "noise": {"relative": 0.0},
}


def staged(angles=ANGLES, **sections):
    stage = {"axis": [0.0, 1.0, 0.0], "center": CENTER, "angles": angles}
    return cases.config(cases.CAMERA, **SECTIONS | {"stage": stage} | sections)


def posed(angle):
    pose = {"turn": [0.0, angle, 0.0], "center": CENTER}
    return cases.config(cases.CAMERA, **SECTIONS | {"pose": pose})


@pytest.fixture(scope="module")
def views():
    return [Dense(posed(angle)) for angle in ANGLES]


def dense_operator(views, model):
    """(sources, detectors, support), without weights."""
    scale = views[0].mass / np.sqrt(model.norm_weights)
    return np.vstack([np.einsum("xs,xd,x->sdx", view.u, view.v, scale) for view in views])


def dense_image(views, model, readings, alpha):
    weights = model.compression.space.weights() * np.isfinite(readings.T)
    matrix = (weights[..., None] * dense_operator(views, model)).reshape(weights.size, -1)
    data = (weights * np.nan_to_num(readings.T)).ravel()
    x = np.linalg.solve(matrix.T @ matrix + alpha * np.eye(matrix.shape[1]), matrix.T @ data)
    return views[0].on_mesh(x / np.sqrt(model.norm_weights))


@pytest.mark.parametrize("route", ["bounding", "measuring", "table"])
@pytest.mark.slow
def test_the_bound_holds_at_nearly_the_optimal_rank(views, route, monkeypatch, tmp_path):
    if route == "measuring":
        monkeypatch.setattr(routes, "_FEWEST_PAIRS", 0)
        monkeypatch.setattr(routes, "_FEWEST_NODES", 0)
    readings = {"pair_weights": "pairs" if route == "table" else "frames"}
    config = staged(readings=readings, reduction={"relative_tolerance": 1e-2})
    build_model(config, tmp_path / "model.hdf5")
    model = load_model(tmp_path / "model.hdf5")
    certificate, operator = model.certificate, dense_operator(views, model)
    assert (certificate.failure_probability >= 1e-9) == (route == "measuring")
    assert not model.compression.live_sources.all()
    kept = np.array([model.coordinates(table) for table in np.moveaxis(operator, 2, 0)])
    weighted = (model.compression.space.weights()[..., None] * operator).reshape(-1, len(kept))
    gram = weighted.T @ weighted
    lost = np.linalg.eigvalsh(gram - kept @ kept.T)
    assert lost[0] > -1e-12 * np.trace(gram)
    assert np.sqrt(lost[-1]) <= 1.000001 * certificate.error_bound
    assert certificate.error_bound <= certificate.tolerance
    optimal = np.count_nonzero(np.linalg.eigvalsh(gram) > certificate.tolerance**2)
    assert optimal <= model.reduced.rank <= 1.1 * optimal
    verified = verify_model(tmp_path / "model.hdf5")
    assert verified.holds
    assert verified.error == pytest.approx(np.sqrt(lost[-1]), rel=1e-2)


@pytest.fixture(scope="module")
def fine():
    config = staged(readings={"pair_weights": "frames"}, reduction={"relative_tolerance": 1e-5})
    return build_model(config), SimulatedScanner(config).record()


@pytest.mark.parametrize("gaps", ["none", "holes", "cut short"])
def test_the_image_is_that_of_a_dense_solve(views, fine, gaps):
    model, scan = fine
    readings = scan.readings.copy()
    if gaps != "none":
        readings[np.random.default_rng(0).random(readings.shape) < 0.05] = np.nan
    if gaps == "cut short":
        readings[:, 8:] = np.nan
    alpha = (1e-2 * model.certificate.operator_norm) ** 2
    result = Solver(model, Method(alpha=alpha)).solve(readings)
    assert distance(result.concentration, dense_image(views, model, readings, alpha)) < 1e-3
    assert result.complete == (gaps != "cut short")


def test_the_simulator_turns_the_body_and_the_ratio_cancels_gains(views, fine):
    model, scan = fine
    assert distance(np.nan_to_num(scan.excitation[:, 12:]), views[2].excitation) < 1e-9
    gains = np.random.default_rng(0).uniform(0.5, 2, scan.readings.shape[1])
    solver = Solver(model, Method(alpha=(1e-2 * model.certificate.operator_norm) ** 2))
    plain = solver.solve(scan.readings).concentration
    ratio = solver.solve(gains * scan.readings, gains * scan.excitation).concentration
    assert distance(ratio, plain) < 1e-6


def test_a_blank_with_other_gaps_is_subtracted(views, fine):
    model, scan = fine
    blank = replace(scan, readings=0.25 * scan.readings, excitation=None)
    blank.readings[30:33, 13] = np.nan
    alpha = (1e-2 * model.certificate.operator_norm) ** 2
    result = Solver(model, Method(alpha=alpha), blank=blank).solve(scan.readings)
    expected = dense_image(views, model, scan.readings - blank.readings, alpha)
    assert distance(result.concentration, expected) < 1e-3


def test_one_view_is_the_scanner_without_a_stage():
    one, plain = build_model(staged([70.0])), build_model(posed(70.0))
    assert one.compression.signature == plain.compression.signature
    assert one.singular_values == pytest.approx(plain.singular_values)


def test_a_view_that_no_beam_meets_is_left_out():
    beam = {"kind": "laser", "positions": [[3.0, 7.0, 0.0]], "direction": [0, 0, 1]}
    sections = {"sources": beam, "readings": {"pair_weights": "frames"}}
    both, lit = (build_model(staged(angles, **sections)) for angles in ([90.0, 0.0], [0.0]))
    assert both.compression.live_sources.tolist() == [False, True]
    assert both.singular_values == pytest.approx(lit.singular_values, rel=1e-3)


@pytest.mark.parametrize("cheap_work", [0, 1e9])
def test_pairs_that_are_never_measured_do_not_set_the_tolerance(monkeypatch, cheap_work):
    monkeypatch.setattr("reconstruction.building.plan._CHEAP_WORK", cheap_work)
    in_reflection = SECTIONS["sources"] | {"direction": [0, 0, -1]}
    readings = {"pair_weights": "frames", "min_distance": 8.0}
    sections = {"sources": in_reflection, "readings": readings}
    config = staged([0.0], reduction={"relative_tolerance": 1e-2}, **sections)
    model = build_model(config)
    space, rules = model.compression.space, model.compression.preprocessing
    assert isinstance(space, TableSpace) == bool(cheap_work)
    operator = space.weights()[..., None] * dense_operator([Dense(config)], model)
    norm = np.linalg.norm(operator[rules.measured], 2)
    assert model.certificate.tolerance == pytest.approx(1e-2 * norm, rel=0.02)


@pytest.mark.parametrize("tolerance", [1e-2, 4e-3])
def test_previews_that_build_on_each_other_are_those_of_a_decomposition(monkeypatch, tolerance):
    monkeypatch.setattr("reconstruction.online.analyser._LEAST_RANK_TO_FILL", 0)
    config = staged(
        readings={"pair_weights": "frames"}, reduction={"relative_tolerance": tolerance}
    )
    model, readings = build_model(config), SimulatedScanner(config).record().readings
    readings[33, 4] = np.nan
    method = Method(alpha=model.certificate.error_bound**2)
    running = Solver(model, method)
    for count in (14, 15, 17, 16):
        so_far = model.compress_scan(np.where(np.arange(18) < count, readings, np.nan))
        preview = running.draft(so_far, ScanInfo(status="running"))
        expected = Solver(model, method).draft(so_far, ScanInfo(status="aborted")).result
        assert preview.data.absent is not None
        assert distance(preview.result.concentration, expected.concentration) < 2e-3
