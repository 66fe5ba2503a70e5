import numpy as np
import pytest

from reconstruction import FluostreamError, build_model, verify_model
from reconstruction.offline import landmarks
from tests.cases import BOX, DISC, FIBRES, config
from tests.problems import disc
from tests.reconstruction.offline.oracle import check, measured

CYLINDER = {
    "mesh": {"shape": "cylinder", "radius": 10.0, "height": 14.0, "spacing": 2.0},
    "sources": {"kind": "ring", "count": 8, "heights": [4.0, 10.0]},
    "detectors": {"kind": "ring", "count": 9, "heights": [3.0, 7.0, 11.0]},
}
# More optodes than are ever solved for, so that the bound rests on the random probes.
MANY = {"sources": {"kind": "ring", "count": 300}, "detectors": {"kind": "ring", "count": 260}}
GEOMETRIES = {
    "disc": (DISC, {}),
    "whole disc": (DISC, {"support": {}}),
    "weighted disc": (DISC, {"support": {"margin": 0.3, "weighting": "sensitivity"}}),
    "fibres": (FIBRES, {}),
    "many fibres": (FIBRES, MANY),
    "box": (BOX, {}),
    "whole box": (BOX, {"support": {"weighting": "none"}}),
    "cylinder": (BOX, CYLINDER),
}


@pytest.mark.parametrize("tolerance", [3e-2, 1e-3, 2e-5])
@pytest.mark.parametrize("name", GEOMETRIES)
@pytest.mark.slow
def test_the_bound_holds_at_nearly_the_optimal_rank(name, tolerance):
    text, sections = GEOMETRIES[name]
    model = check(config(text, **sections, reduction={"relative_tolerance": tolerance}))
    assert (model.certificate.failure_probability > 0) == (name == "many fibres")


def test_the_bound_holds_against_a_dense_svd(disc):
    operator = disc.dense.operator(disc.model.norm_weights)
    units = np.eye(operator.shape[0]).reshape(-1, *disc.model.shape)
    to_readings = np.linalg.inv(disc.dense.source_basis)
    rows = np.array([disc.model.compress(to_readings.T @ unit @ to_readings) for unit in units])
    assert rows.T @ rows == pytest.approx(np.eye(rows.shape[1]), abs=1e-5)
    error = np.linalg.norm(operator - rows @ (rows.T @ operator), 2)
    assert error <= disc.model.certificate.error_bound <= 1e-6
    assert verify_model(disc.model_path).error == pytest.approx(error, rel=1e-3)


def test_the_bound_holds_when_landmarks_come_from_a_sample(monkeypatch):
    monkeypatch.setattr(landmarks, "_SAMPLE", 100)
    check(disc(0, reduction={"tolerance": 1e-3}))


@pytest.mark.parametrize("name", ["disc", "fibres", "box"])
def test_the_cross_is_widened_until_the_bound_holds(name):
    reduction = {"relative_tolerance": 1e-3, "method": "hyperbolic-cross"}
    check(config(GEOMETRIES[name][0], reduction=reduction))


def test_a_cross_of_fixed_width_reports_its_true_bound():
    settings = config(
        DISC, reduction={"tolerance": 1e-5, "method": "hyperbolic-cross", "width": 48}
    )
    with pytest.warns(UserWarning, match="above the tolerance"):
        model = build_model(settings)
    assert 1e-4 < measured(settings, model)[1] <= model.certificate.error_bound


@pytest.mark.parametrize(("level", "rank"), [(0, 231), (1, 303)])
@pytest.mark.slow
def test_the_published_norm_and_ranks(level, rank):
    model = build_model(disc(level, published=True))
    assert model.certificate.operator_norm == pytest.approx(0.2804, rel=0.005)
    assert model.reduced.rank == pytest.approx(rank, rel=0.06)


@pytest.mark.parametrize(
    ("reduction", "words"),
    [
        ({"tolerance": 1e-12}, "cannot be certified.*Raise"),
        ({"tolerance": 10.0}, "would hold nothing"),
        ({"memory_gb": 0.01}, "Not enough memory.*coarser"),
    ],
)
def test_an_impossible_build_is_refused_with_a_remedy(reduction, words):
    with pytest.raises(FluostreamError, match=words):
        build_model(config(DISC, reduction=reduction))


def test_a_mesh_beyond_any_memory_is_refused_at_once():
    with pytest.raises(FluostreamError, match="Not enough memory.*refinement"):
        build_model(disc(14))
