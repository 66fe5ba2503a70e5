from dataclasses import replace

import numpy as np
import pytest

from reconstruction import FluostreamError, Method, Solver, build_model, save_result
from reconstruction.analysis.deviations import Deviations
from reconstruction.analysis.meter import Meter
from reconstruction.analysis.regions import Ball
from reconstruction.study.measure import measure_results
from simulator import SimulatedScanner
from tests import cases

BALLS = [Ball((-7.0, 5.0), 5.0), Ball((2.0, 0.0), 3.0)]
RINGS = {
    "sources": {"kind": "ring", "count": 32},
    "detectors": {"kind": "ring", "count": 40, "angle": 4.5},
    "reduction": {"relative_tolerance": 1e-2},
}


def spread(meter, results):
    return np.std([[q.amount for q in meter(r.concentration)] for r in results], axis=0, ddof=1)


@pytest.mark.parametrize(
    ("sections", "noise"),
    [
        ({"version": 2}, {"relative": 0.0, "photons": 1e7, "read": 1e-7}),
        ({}, {"relative": 0.003, "dead_detectors": [3]}),
        ({"readings": {"pair_weights": "born"}}, {"relative": 0.01}),
    ],
)
@pytest.mark.slow
def test_stated_deviations_match_the_spread_of_repeats(sections, noise):
    # The scanner's finer mesh gives the model an error, which must not count as noise.
    config = cases.config(cases.FIBRES, **RINGS, **sections, noise=noise, scan={"refinement": 1})
    model, scanner = build_model(config), SimulatedScanner(config)
    scans = [scanner.record(number) for number in range(100)]
    alpha = Solver(model).solve(scans[0].readings, scans[0].excitation).fit.alpha
    solver, meter = Solver(model, Method(alpha=alpha)), Meter(model.scene, BALLS)
    results = [solver.solve(scan.readings, scan.excitation) for scan in scans]
    stated = [list(sd.values()) for sd in Deviations(model, meter.regions).of_series(results[:6])]
    assert np.mean(stated, axis=0) == pytest.approx(spread(meter, results), rel=0.25)


def test_the_scatter_of_an_automatic_alpha_is_included(disc):
    random, solver = np.random.default_rng(1), Solver(disc.model)
    meter = Meter(disc.model.scene, [Ball((0.0, 0.0), 0.3)])
    clean = disc.scan.readings
    noises = 0.01 * clean * random.standard_normal((100, *clean.shape))
    results = [solver.solve(clean + noise) for noise in noises]
    deviations = Deviations(disc.model, meter.regions)
    stated = [list(deviations(result).values()) for result in results[:6]]
    assert np.mean(stated, axis=0) == pytest.approx(spread(meter, results), rel=0.25)
    fixed = replace(results[0], fit=replace(results[0].fit, alpha_rule="given"))
    assert list(deviations(fixed).values()) != stated[0]


def test_measure_gives_deviations_to_linear_images_of_its_model(box, fibres, tmp_path):
    result = Solver(fibres.model).solve(fibres.scan.readings)
    save_result(result, tmp_path / "1.h5")
    (alone,) = measure_results(tmp_path, BALLS, model=fibres.model_path)
    # The same readings over again must not pass for a repeat without noise.
    save_result(result, tmp_path / "2.h5")
    save_result(Solver(fibres.model, Method(nonnegative=True)).redo(result), tmp_path / "3.h5")
    with pytest.warns(UserWarning, match="1 of 3 scans get no|different kinds"):
        first, _, constrained = measure_results(tmp_path, BALLS, model=fibres.model)
    assert first.regions["ball 2"].amount_sd == alone.regions["ball 2"].amount_sd > 0
    assert np.isnan(constrained.regions["ball 2"].amount_sd)
    with pytest.raises(FluostreamError, match="another model"):
        measure_results(tmp_path / "1.h5", model=box.model)
