"""The weighted operator against dense matrices, and what the weights do for an image."""

import numpy as np
import pytest

from reconstruction import Method, Solver, build_model
from reconstruction.analysis.scores import score_result
from reconstruction.model.result import ScanInfo
from reconstruction.offline import pairs
from reconstruction.online import analyser
from simulator import SimulatedScanner
from tests.cases import CAMERA, FIBRES, config
from tests.dense import Dense, distance

RINGS = {"kind": "ring", "count": 12, "heights": [10.0, 15.0, 20.0]}
CO_LOCATED = {
    "mesh": {"shape": "cylinder", "radius": 12.5, "height": 30.0, "spacing": 2.2},
    "optics": {"excitation": {"mua": 0.02, "musp": 1.0}},
    "sources": RINGS,
    "detectors": RINGS,
}
FROM_ABOVE = {
    "start": [4, 4, 30],
    "stop": [20, 16, 30],
    "count": [4, 3, 1],
    "direction": [0, 0, -1],
}
SCANNERS = {
    "transmission": ("frames", CAMERA, {}),
    "reflection": ("pairs", CAMERA, {"sources": {"kind": "laser", **FROM_ABOVE}}),
    "ring": ("pairs", FIBRES, {"reduction": {}, "readings": {"min_distance": 5.0}}),
    "ring by landmarks": ("pairs", FIBRES, {"reduction": {"relative_tolerance": 1e-2}}),
    "born": ("born", FIBRES, {"reduction": {}, "readings": {"pair_weights": "born"}}),
}


def weighted(model, dense):
    """W ∘ T between orthonormal bases, with a row for each detector and source."""
    weights = model.compression.space.weights(np.arange(model.shape[1])).T
    return weights, weights.reshape(-1, 1) * dense.operator(model.norm_weights)


def as_pixels(model, binned):
    """Readings whose bins have these means."""
    if (binning := model.compression.preprocessing.cleaning.binning) is None:
        return binned
    rows, columns = np.indices(binning.frame)
    bins = rows // binning.size[0] * binning.shape[1] + columns // binning.size[1]
    return binned[bins.ravel()]


@pytest.mark.parametrize("name", SCANNERS)
@pytest.mark.slow
def test_the_bound_holds_for_the_weighted_operator(name, monkeypatch):
    kind, text, sections = SCANNERS[name]
    if "landmarks" in name:
        monkeypatch.setattr(pairs, "_WHOLE_PAIRS", 0)
    settings = config(text, version=2, **sections)
    model, dense = build_model(settings), Dense(settings)
    weights, operator = weighted(model, dense)
    scale = dense.mass / np.sqrt(model.norm_weights)
    nodes = zip(dense.v, scale[:, None] * dense.u, strict=True)
    kept = np.array([model.compress(as_pixels(model, np.outer(*light))) for light in nodes])
    lost = np.linalg.eigvalsh(operator.T @ operator - kept @ kept.T)
    certificate = model.certificate
    assert model.compression.space.weighting == kind
    assert np.ptp(weights[weights > 0]) > 0
    assert lost[0] > -1e-9 * certificate.operator_norm**2, "Q_N is no orthogonal projection"
    assert np.sqrt(lost[-1]) <= certificate.error_bound <= certificate.tolerance
    assert np.sqrt(lost[-1]) > 0.5 * certificate.tolerance
    assert certificate.operator_norm == pytest.approx(np.linalg.norm(operator, 2), rel=1e-3)


@pytest.mark.parametrize("fill", [False, True])
@pytest.mark.parametrize("name", ["transmission", "ring"])
@pytest.mark.slow
def test_the_image_is_that_of_a_dense_weighted_solve(name, fill, monkeypatch):
    monkeypatch.setattr(analyser, "_LEAST_RANK_TO_FILL", 0 if fill else 10**6)
    _, text, sections = SCANNERS[name]
    settings = config(text, version=2, **sections | {"reduction": {"relative_tolerance": 1e-4}})
    model, dense = build_model(settings), Dense(settings)
    weights = weighted(model, dense)[0]
    readings = dense.readings(SimulatedScanner(settings).truth())
    readings *= 1 + 0.01 * np.random.default_rng(0).standard_normal(readings.shape)
    readings.flat[np.argsort(weights * readings, axis=None)[-10:]] = np.nan
    readings[:, 2] = np.nan
    alpha = (0.02 * model.certificate.operator_norm) ** 2
    solver = Solver(model, Method(alpha=alpha))
    result = solver.solve(as_pixels(model, readings))
    assert distance(result.concentration, dense.tikhonov(model, readings, alpha, weights)) < 1e-3
    assert result.fit.pairs == np.count_nonzero(np.isfinite(readings) & (weights > 0))
    misfit = solver.draft(result.compressed, result.scan).data
    assert (misfit.holes is not None or misfit.absent is not None) == fill
    exact = misfit.exact()
    coefficients = exact.rotated(exact.values * exact.data / (exact.values**2 + alpha))
    assert distance(model.synthesise(coefficients), result.concentration) < 1e-5


def miss(settings, model):
    scan = SimulatedScanner(settings).record()
    result = Solver(model).solve(
        scan.readings, scan.excitation, scan=ScanInfo(metadata=scan.metadata)
    )
    (score,) = score_result(result)
    return score.miss, result.warnings


@pytest.mark.slow
def test_co_located_optodes_find_their_target():
    ball = {"center": [4.0, 2.0, 15.0], "radius": 3.0, "value": 0.01}
    settings = config("version = 2", **CO_LOCATED, phantom=[ball])
    distance_mm, warnings = miss(settings, build_model(settings))
    assert distance_mm < 1
    assert not warnings


@pytest.mark.filterwarnings("ignore:Moved")
@pytest.mark.parametrize("noise", [{"relative": 0.01}, {"relative": 0.01, "read": 1e-6}])
@pytest.mark.slow
def test_balls_are_found_throughout_nirfasts_circle(third_party, noise):
    mesh = {"file": str(third_party / "circle/circle2000_86_fl.node")}
    model = build_model(config("version = 2", mesh=mesh))
    for center in ([0, 0], [8, 6], [-12, 12], [0, -25]):
        ball = {"center": center, "radius": 6.0, "value": 0.01}
        settings = config("version = 2", mesh=mesh, phantom=[ball], noise=noise)
        distance_mm, warnings = miss(settings, model)
        assert distance_mm < 1
        assert not warnings


def test_a_configuration_that_needs_weights_is_told_what_to_add(recwarn):
    build_model(config(FIBRES))
    assert not recwarn
    with pytest.warns(UserWarning, match="misplace targets. Add version = 2"):
        build_model(config("", **CO_LOCATED))


def test_negative_light_is_reported():
    optics = {"excitation": {"mua": 0.35, "musp": 2.0}}
    mesh = {"shape": "disc", "radius": 15.0, "spacing": 3.0}
    with pytest.warns(UserWarning, match="negative or zero for.*refinement"):
        build_model(config(FIBRES, mesh=mesh, optics=optics, version=2))
