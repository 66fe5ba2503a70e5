"""The fit of autofluorescence and leak, on readings from the dense reference."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from reconstruction import (
    FluostreamError,
    Method,
    Solver,
    build_model,
    load_model,
    load_result,
    save_result,
)
from reconstruction.geometry.hats import HatBasis
from reconstruction.online import background
from reconstruction.online import sparse as sparse_prior
from reconstruction.online.analyser import Analyser
from reconstruction.online.graph import support_graph
from reconstruction.setup.config import SupportConfig
from simulator import SimulatedScanner
from tests import cases
from tests.convex import minimiser
from tests.dense import Dense, distance
from tests.reconstruction.test_views import posed, staged

LEVEL, LEAK = 1e-3, 2e-3
BACKGROUND = Method(background=True)


def glow(case):
    """The readings of an even concentration of 1 in the whole body, and the excitation."""
    whole = case.config.support.model_copy(update={"margin": 0.0})
    dense = Dense(case.config.model_copy(update={"support": whole}))
    assert len(dense.support) == len(case.model.scene.mesh.points)
    return dense.readings(np.ones(len(dense.support))), dense.excitation


@pytest.fixture(scope="module")
def murky(box):
    """The true target, its readings, and those with a background."""
    truth = 0.01 * (np.linalg.norm(box.model.scene.mesh.points - [16, 6, 6], axis=1) < 3)
    even, light = glow(box)
    clean = box.dense.readings(truth)
    return truth, clean, clean + LEVEL * even + LEAK * light


def amount(case, image):
    return case.model.scene.mesh.lumped_mass @ image


@pytest.mark.parametrize("name", ["weighted_fibres", "disc"])
def test_the_stored_columns_are_those_of_a_glowing_body_and_of_the_light(name, request):
    case = request.getfixturevalue(name)
    model = load_model(case.model_path)
    even, light = glow(case)
    assert distance(model.background.even, model.compress(even)) < 1e-5
    assert distance(model.background.leak, model.compress(light)) < 1e-5
    hats = HatBasis.on(model.scene.mesh, model.background.spacing)
    field = np.cos(hats.knots.sum(axis=1))
    expected = model.compress(case.dense.readings(hats.values @ field))
    assert distance(field @ model.background.smooth, expected) < 2e-2


@pytest.mark.parametrize("gaps", [False, True])
def test_amount_level_and_leak_come_out_without_a_blank(box, murky, gaps):
    truth, _, readings = murky
    readings = readings.copy()
    if gaps:
        readings[:, 3] = readings[::7, 5:9] = np.nan
    plain = Solver(box.model, Method(nonnegative=True)).solve(readings)
    assert amount(box, plain.concentration) > 3 * amount(box, truth)
    result = Solver(box.model, BACKGROUND).redo(plain)
    assert amount(box, result.concentration) == pytest.approx(amount(box, truth), rel=0.15)
    assert result.fit.background_level == pytest.approx(LEVEL, rel=0.1)
    assert result.fit.leak == pytest.approx(LEAK, rel=0.2)
    assert np.median(result.background) == pytest.approx(LEVEL, rel=0.1)
    assert result.concentration.min() == 0 and result.fit.residual < 0.01
    model = box.model
    density = model.norm_weights * result.concentration[model.support]
    targets = model.singular_values * (model.reduced.synthesis_basis @ density)
    predicted = targets + background.background_coordinates(model, result)
    assert distance(predicted, model.compress(murky[2])) < 0.01


def test_a_scan_without_a_background_keeps_its_amount(box, murky):
    truth, clean, _ = murky
    result = Solver(box.model, BACKGROUND).solve(clean)
    assert amount(box, result.concentration) == pytest.approx(amount(box, truth), rel=0.05)
    assert result.fit.background_level < 0.02 * LEVEL


@pytest.mark.slow
def test_the_minimiser_is_that_of_a_convex_solver(box, murky, monkeypatch):
    """The background's unknowns stay in the problem here, and the shrinkage is not undone."""
    monkeypatch.setattr(sparse_prior, "_rescaled", lambda misfit, graph, alpha, x: (x, 0.0))
    model, readings = box.model, murky[2]
    solver = Solver(model, replace(BACKGROUND, alpha=box.alpha / 100, strength=0.02))
    result = solver.solve(readings)
    separator = background.Separator(model)
    spectrum = Analyser(model)(result.compressed).exact()
    level = background._level(model, spectrum, 0.5)
    separation = background.Separation(separator, spectrum, result.fit, level, np.ones(2, bool))

    weights, data = model.norm_weights, model.compress(readings)
    blotches = separation.unevenness * separator.columns[2:]
    targets = model.singular_values[:, None] * model.reduced.synthesis_basis * weights
    matrix = np.column_stack([targets, *separator.columns[:2], *blotches])
    ridge = np.concatenate([result.fit.alpha * weights, [0, 0], np.ones(len(blotches))])
    normal, pull, count = matrix.T @ matrix + np.diag(ridge), matrix.T @ data, len(weights)
    alone = np.linalg.solve(normal[count:, count:], pull[count:])
    lambda_max = ((pull[:count] - normal[:count, count:] @ alone) / weights).max()
    scales, unit = 1 / np.sqrt(np.diag(normal)), 1e-2 * np.linalg.norm(data)

    def lasso(shares):
        penalty = np.pad(0.02 * lambda_max * weights * shares, (0, len(pull) - count))
        scaled = scales * normal * scales[:, None], scales * (penalty - pull) / unit
        return unit * scales * minimiser(*scaled, sparse.eye(count, len(scales)))

    edges = abs(support_graph(model).difference_matrix())
    neighbours = (edges.T @ edges).toarray() > 0
    means = neighbours / neighbours.sum(axis=1, keepdims=True)
    found = means @ means @ lasso(1.0)[:count]
    best = lasso(1 / (1 + found / (0.06 * found.max())))

    assert distance(result.concentration[model.support], best[:count]) < 1e-3
    assert result.fit.leak == pytest.approx(best[count + 1], rel=1e-3)
    uneven = separation.unevenness * separator.smoothing @ best[count + 2 :]
    glow = np.maximum(separator.hats.values @ (best[count] + uneven), 0)
    assert distance(result.background, glow) < 1e-3


def test_only_a_glowing_body_is_said_to_have_a_background(box, murky, weighted_fibres, disc):
    def is_told(case, readings):
        spectrum = Analyser(case.model)(case.model.compress_scan(readings)).exact()
        return background.has_background(case.model, spectrum)

    assert is_told(box, murky[2])
    assert not is_told(box, murky[1]) and not is_told(box, 0 * murky[1])
    assert not any(is_told(case, case.scan.readings) for case in (box, weighted_fibres, disc))


def test_the_background_is_stored_and_an_older_model_must_be_built_again(box, murky, tmp_path):
    result = Solver(box.model, BACKGROUND).solve(murky[2])
    save_result(result, tmp_path / "result.h5")
    stored = load_result(tmp_path / "result.h5")
    assert stored.fit == result.fit
    assert np.array_equal(stored.background, result.background)
    assert Solver(box.model).redo(stored).background is None
    with pytest.raises(FluostreamError, match="Build it again"):
        Solver(replace(box.model, background=None, errors=None), BACKGROUND)


def test_a_prior_for_wide_targets_is_refused():
    with pytest.raises(FluostreamError, match="wide target"):
        Method(background=True, prior="tv")


def test_many_targets_are_not_taken_for_a_glow(box):
    centres = np.array([[6, 6, 6], [18, 6, 6], [6, 14, 6], [18, 14, 6]])
    distances = np.linalg.norm(box.model.scene.mesh.points[:, None] - centres, axis=2)
    truth = 0.01 * (distances.min(axis=1) < 2.1)
    solver = Solver(box.model, replace(BACKGROUND, alpha=box.alpha / 100))
    result = solver.solve(box.dense.readings(truth))
    assert amount(box, result.concentration) == pytest.approx(amount(box, truth), rel=0.05)


def test_a_dark_scan_has_neither_targets_nor_background(box):
    result = Solver(box.model, BACKGROUND).solve(np.zeros(box.model.shape))
    assert not result.concentration.any() and not result.background.any()


@pytest.mark.filterwarnings("ignore:.*look past the mesh")
def test_the_columns_of_a_stage_are_those_of_each_view():
    model = build_model(staged(angles=[0.0, 70.0], support={"margin": 3.0}))
    whole = {"support": SupportConfig(margin=0.0)}
    views = [Dense(posed(angle).model_copy(update=whole)) for angle in (0.0, 70.0)]
    even = np.hstack([view.readings(np.ones(len(view.support))) for view in views])
    assert distance(model.background.even, model.compress(even)) < 1e-4
    # Deep in a calibrated body, an amount goes as the true scattering over the assumed one.
    knots = HatBasis.on(model.scene.mesh, model.errors.spacing).knots
    middle = np.linalg.norm(knots - [12, 10, 6], axis=1).argmin()
    assert model.errors.normalised.scattering[0, middle] == pytest.approx(0.2, rel=0.3)


def test_the_glow_does_not_take_a_target_if_the_model_is_rough(camera):
    """The model's error makes the automatic α large here, and targets dear."""
    large = [{"center": [15.0, 8.0, 6.0], "radius": 4.5, "value": 0.01}]
    config = cases.config(cases.CAMERA, noise={"camera": {}}, phantom=large)
    scan = SimulatedScanner(config).record()
    solvers = [Solver(camera.model, method) for method in (Method(nonnegative=True), BACKGROUND)]
    frames = scan.readings - 100.0, scan.excitation - 100.0
    plain, found = (solver.solve(*frames) for solver in solvers)
    assert plain.fit.alpha > 1e-3 * camera.model.singular_values[0] ** 2
    expected = amount(camera, plain.concentration)
    assert amount(camera, found.concentration) == pytest.approx(expected, rel=0.1)
