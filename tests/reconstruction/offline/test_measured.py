"""The route that reduces in float32 and measures the error by Lanczos iteration."""

import numpy as np
import pytest

from reconstruction import build_model
from reconstruction.building import routes
from reconstruction.core.memory import Memory
from reconstruction.forward import fields
from reconstruction.offline import landmarks, measured
from tests.cases import BOX, config
from tests.dense import Dense
from tests.reconstruction.offline import oracle


def grid(z, count):
    return {"kind": "grid", "start": [3, 3, z], "stop": [21, 17, z], "count": [*count, 1]}


def slab(tolerance=1e-2, **sections):
    usual = {"sources": grid(0, (6, 5)), "detectors": grid(12, (16, 14))}
    return config(BOX, **(usual | {"reduction": {"relative_tolerance": tolerance}} | sections))


def was_measured(model):
    return model.certificate.failure_probability >= 1e-9


@pytest.fixture(autouse=True)
def small_problems_too(monkeypatch):
    monkeypatch.setattr(routes, "_FEWEST_PAIRS", 0)
    monkeypatch.setattr(routes, "_FEWEST_NODES", 0)


TWO_MEDIA = {"excitation": {"mua": 0.03, "musp": 1.0}, "emission": {"mua": 0.01, "musp": 0.8}}
CASES = {
    "transmission": {},
    "fine": {"tolerance": 1e-3},
    "reflection": {"detectors": grid(0, (16, 14))},
    "more sources": {"sources": grid(0, (16, 14)), "detectors": grid(12, (6, 5))},
    "two media, no weighting": {"optics": TWO_MEDIA, "support": {"weighting": "none"}},
    "absolute": {"reduction": {"tolerance": 3e-4}},
    "opaque": {"optics": {"excitation": {"mua": 0.3, "musp": 1.0}}},
}


@pytest.mark.filterwarnings("ignore:The modelled light is negative")
@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_the_bound_holds_at_nearly_the_optimal_rank(name):
    assert was_measured(oracle.check(slab(**CASES[name]), excess=1.08))


@pytest.mark.parametrize("sections", [{}, CASES["more sources"]])
def test_the_bound_holds_when_one_side_is_never_solved_for_whole(monkeypatch, sections):
    monkeypatch.setattr(routes, "_MOST_WHOLE", 0)
    assert was_measured(oracle.check(slab(5e-2, **sections), excess=1.08))


def test_the_bound_holds_when_landmarks_come_from_a_sample(monkeypatch):
    monkeypatch.setattr(landmarks, "_SAMPLE", 100)
    assert was_measured(oracle.check(slab(1e-1), excess=1.1))


def test_the_projection_is_orthogonal_in_float64_and_the_basis_fits_it():
    settings = slab()
    model = build_model(settings)
    rules, reduced = model.compression, model.reduced
    matrices = [reduced.expand(unit) for unit in np.eye(reduced.rank)]
    left = np.array(
        [(rules.space.detector_modes @ m @ rules.space.source_modes.T).ravel() for m in matrices]
    )
    assert left @ left.T == pytest.approx(np.eye(reduced.rank), abs=1e-9)
    right = left @ Dense(settings).operator(model.norm_weights) / reduced.singular_values[:, None]
    assert np.linalg.norm(right - reduced.synthesis_basis * np.sqrt(model.norm_weights), 2) < 1e-3
    assert right @ right.T == pytest.approx(np.eye(reduced.rank), abs=1e-3)


def test_the_penalty_is_that_of_the_other_route(monkeypatch):
    quick = build_model(slab())
    monkeypatch.setattr(routes, "_FEWEST_PAIRS", np.inf)
    assert quick.norm_weights == pytest.approx(build_model(slab()).norm_weights, rel=1e-3)


def test_too_few_landmarks_are_noticed_and_more_are_taken(monkeypatch):
    monkeypatch.setattr(measured, "_ATTEMPTS", ((300, 0.1), (0.3, 0.1)))
    assert oracle.check(slab(), excess=1.08).certificate.failure_probability == 2e-9


def test_too_few_modes_are_noticed_and_the_other_route_is_taken(monkeypatch):
    monkeypatch.setattr(measured, "MODES_SHARE", 10)
    assert not was_measured(oracle.check(slab()))


def test_a_tolerance_beyond_float32_takes_the_other_route():
    assert not was_measured(oracle.check(slab(2e-5)))


def test_the_allowance_covers_the_rounding_of_the_operator():
    settings = slab()
    model, dense = build_model(settings), Dense(settings)
    problem = dense.problem
    factor = fields.factorise(problem, Memory())[0].in_single_precision()
    sources = fields.OptodeFields(factor, problem.sources, model.support)
    detectors = fields.OptodeFields(factor, problem.detectors, model.support)
    whole = measured.WholeOperator(sources.apply(np.eye(sources.count)), True, detectors)
    exact = dense.operator(model.norm_weights)
    roots = dense.mass / np.sqrt(model.norm_weights)
    strongest = np.linalg.eigh(exact.T @ exact)[1][:, -1]
    slip = np.linalg.norm(whole(roots * strongest)[0].ravel() - exact @ strongest)
    certificate = model.certificate
    assert 0 < 10 * slip < certificate.rounding_error**2 / (2 * certificate.error_bound)
    parts = certificate.selection_error, certificate.truncation_error, certificate.rounding_error
    assert np.linalg.norm(parts) == pytest.approx(certificate.error_bound, rel=1e-9)


def test_pixels_beside_the_body_have_no_part_in_the_modes():
    camera = {"kind": "camera", "direction": [0, 0, -1], "count": [16, 14, 1]}
    settings = slab(detectors=camera | {"start": [-5, 3, 20], "stop": [21, 17, 20]}, version=2)
    rules = build_model(settings).compression
    assert not rules.live_detectors.all()
    assert not rules.space.detector_modes[~rules.live_detectors].any()
    assert rules.space.detector_modes[rules.live_detectors].any(axis=1).all()
