"""Against NIRFAST's sample data and readings computed with redbirdpy."""

import numpy as np
import pytest
from scipy.sparse.linalg import splu

from reconstruction import build_model, read_scan
from reconstruction.setup.problem import make_problem
from tests.cases import config
from tests.dense import distance
from tests.pipeline import Pipeline
from tests.third_party import BACKGROUND, mouse, mouse_config, slab

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Moved")]


def test_the_slab_matches_redbird(third_party):
    error, millimetres = slab(third_party)
    assert error < 1e-3
    assert millimetres < 3


def test_the_mouse_heads_excitation_follows_the_measurement(third_party):
    assert mouse(third_party, optics=BACKGROUND)[0] > 0.95
    # The set's own second tissue fits the measurement less well, in redbirdpy too.
    assert mouse(third_party)[0] > 0.87


@pytest.mark.parametrize("pair_weights", ["uniform", "born"])
def test_the_mouse_head_streams_to_the_dense_solution(third_party, tmp_path, pair_weights):
    settings = mouse_config(third_party, pair_weights)
    model, data = (
        build_model(settings, tmp_path / "m.hdf5"),
        third_party / "mouse-head/Mouse_head_data.paa",
    )
    with Pipeline(tmp_path / "m.hdf5", tmp_path) as pipeline:
        pipeline.compressor(), pipeline.reconstructor()
        assert pipeline.start("replay", pipeline.model, data).wait() == 0
        (result,) = pipeline.results(1)

    problem, scan = make_problem(settings), read_scan(data, (8, 8))
    optodes = problem.sources, problem.detectors
    u, v = (
        splu(a.tocsc()).solve(o.loads.toarray())
        for a, o in zip(problem.matrices(), optodes, strict=True)
    )
    known, light = np.isfinite(scan.readings), problem.detectors.loads.T @ u
    scales = (1 / light if pair_weights == "born" else np.ones((8, 8)))[known]
    jacobian = scales[:, None] * np.einsum("xd,xs,x->dsx", v, u, problem.mesh.lumped_mass)[known]
    ratios = scales * (scan.readings / scan.excitation * light)[known]
    adjoint = jacobian.T / model.norm_weights[:, None]
    expected = adjoint @ np.linalg.solve(jacobian @ adjoint + result.fit.alpha * np.eye(56), ratios)
    assert distance(result.concentration, expected) < 0.01
    assert result.fit.residual == pytest.approx(distance(jacobian @ expected, ratios), rel=0.02)
    assert result.complete


@pytest.mark.parametrize("name", ["circle", "circle-ff"])
def test_both_circle_dialects_load(third_party, name):
    stem = third_party / name / "circle2000_86_fl"
    model = build_model(config("", mesh={"file": str(stem)}))
    assert model.scene.mesh.points.shape == (1785, 2)
    assert np.array_equal(model.compression.preprocessing.links, ~np.eye(16, dtype=bool))
    found = {".source": model.scene.source_positions, ".meas": model.scene.detector_positions}
    for ending, positions in found.items():
        listed = np.loadtxt(stem.with_suffix(ending), skiprows=1, usecols=(1, 2))
        assert positions == pytest.approx(listed, abs=0.03)
