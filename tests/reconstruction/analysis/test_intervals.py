"""The parts of an interval, against scans that have those very errors."""

from dataclasses import astuple, replace

import numpy as np
import pytest

from reconstruction import Method, Solver, build_model, load_result, save_result
from reconstruction.analysis.intervals import ErrorBudget
from reconstruction.analysis.meter import Meter
from reconstruction.analysis.regions import Ball
from reconstruction.forward.coarse import CoarseMedium
from reconstruction.geometry.hats import HatBasis
from reconstruction.store.series_file import read_uncertainty
from tests import cases
from tests.dense import Dense

BALLS = [Ball((16, 6, 6), 6), Ball((7, 13, 6), 4)]
OPTICS = {"mua": 0.01, "musp": 1.0}


def measured(result):
    meter = Meter(result.scene, BALLS)
    return meter(result.concentration, None, result.uncertainty)[-len(BALLS) :]


def target(case):
    return 0.01 * (np.linalg.norm(case.model.scene.mesh.points - BALLS[0].centre, axis=1) < 3)


def in_optics(case, excitation, emission, *, normalised):
    """The measures of the target's non-negative image, if the true optics are these."""
    optics = {"excitation": OPTICS | excitation, "emission": OPTICS | emission}
    dense = Dense(cases.config(cases.BOX, optics=optics))
    light = dense.excitation if normalised else None
    solver = Solver(case.model, Method(nonnegative=True, alpha=case.alpha / 100))
    return measured(solver.solve(dense.readings(target(case)), light))[0]


def test_the_coarse_derivatives_are_those_of_its_own_readings(box):
    problem = box.dense.problem
    hats = HatBasis.on(problem.mesh, 6.0)
    medium = CoarseMedium.of(problem.excitation, problem.surface, hats)
    scattering, absorption = 1e-6 * np.random.default_rng(0).standard_normal((2, len(hats.knots)))
    changed = replace(
        medium,
        conductances=medium.conductances * np.exp(-abs(medium.differences) @ scattering / 2),
        absorption=medium.absorption * np.exp(absorption),
    )
    derivatives = medium.sensitivities(medium.green[:, [3]], medium.green[:, [40]])[..., 0]
    expected = changed.green[3, 40] - medium.green[3, 40]
    assert np.vdot(derivatives, [scattering, absorption]) == pytest.approx(expected, rel=1e-4)


def test_the_scattering_part_is_what_another_scattering_does(box):
    """Calibration would keep μa·μs′, and so the shape of the light, nearly as it is."""
    for normalised, mua, within in ((False, 0.01, 0.5), (True, 0.01 / 1.2, 0.15)):
        known = in_optics(box, {}, {}, normalised=normalised)
        other = {"mua": mua, "musp": 1.2}
        found = in_optics(box, other, other, normalised=normalised)
        moved = abs(np.log(found.amount / known.amount)) * 0.2 / np.log(1.2)
        assert known.budget.scattering / known.amount == pytest.approx(moved, rel=within)


def test_the_emission_part_is_what_other_optics_of_the_emission_do(box):
    known = in_optics(box, {}, {}, normalised=True)
    others = [in_optics(box, {}, x, normalised=True) for x in ({"mua": 0.011}, {"musp": 1.05})]
    moved = np.linalg.norm([other.amount - known.amount for other in others])
    assert known.budget.emission == pytest.approx(moved, rel=0.3)


def test_the_noise_part_is_the_scatter_of_repeated_scans(box):
    clean, rng = box.dense.readings(target(box)), np.random.default_rng(0)
    solver, meter = Solver(box.model, Method(alpha=box.alpha)), Meter(box.model.scene, BALLS)
    noises = 0.1 * clean.std() * rng.standard_normal((60, *clean.shape))
    results = [solver.solve(clean + noise) for noise in noises]
    amounts = [[q.amount for q in meter(result.concentration)[1:]] for result in results]
    stated = [q.budget.noise for q in measured(results[0])]
    assert stated == pytest.approx(np.std(amounts, axis=0), rel=0.45)


def test_optics_that_are_known_add_nothing(box):
    optics = {"excitation": OPTICS | {"musp_uncertainty": 0}, "emission": {"mua_ratio": 1.0}}
    model = build_model(cases.config(cases.BOX, optics=optics))
    found = measured(Solver(model).solve(box.scan.readings, box.scan.excitation))[0]
    assert found.budget == ErrorBudget(found.budget.noise, 0, 0, 0)
    assert found.amount_high - found.amount == pytest.approx(1.645 * found.budget.noise)


@pytest.mark.parametrize(
    "method", [{}, {"nonnegative": True}, {"prior": "tv"}, {"background": True}], ids=str
)
def test_every_kind_of_image_carries_its_interval_through_its_file(box, method, tmp_path):
    result = Solver(box.model, Method(**method)).solve(box.scan.readings, box.scan.excitation)
    save_result(result, tmp_path / "result.h5", series=True)
    bright, empty = measured(load_result(tmp_path / "result.h5"))
    truth = box.model.scene.mesh.lumped_mass @ box.scanner.truth()
    assert 0.5 * truth < bright.amount_low < truth < bright.amount_high < 2 * truth
    assert bright.amount_high == pytest.approx(measured(result)[0].amount_high, rel=3e-3)
    assert empty.amount_low <= empty.amount < empty.amount_high < 0.2 * truth
    assert empty.amount_low >= 0 or not method
    quick, full = read_uncertainty(tmp_path / "result.h5"), load_result(tmp_path / "result.h5")
    np.testing.assert_equal(astuple(quick), astuple(full.uncertainty))
    assert quick.spacing == result.uncertainty.spacing


def test_a_result_of_an_older_model_has_no_interval(box):
    model = replace(box.model, background=None, errors=None)
    found = measured(Solver(model).solve(box.scan.readings))[0]
    assert np.isnan([found.amount_low, found.amount_high]).all() and found.budget is None


def test_an_interval_holds_nine_in_ten_of_its_own_errors():
    budget, rng = (
        ErrorBudget(noise=0.2, scattering=0.4, blotches=0.2, emission=0.2),
        np.random.default_rng(0),
    )
    factors = np.exp(np.hypot(0.2, np.hypot(0.1, 0.1)) * rng.standard_normal(20_000))
    truths = 2 * factors + 0.2 * rng.standard_normal(20_000)
    low, high = budget.interval(2.0)
    assert [np.mean(truths < low), np.mean(truths > high)] == pytest.approx([0.05, 0.05], abs=0.015)
    assert budget.interval(-2.0) == (-high, -low)
