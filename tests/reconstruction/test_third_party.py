"""Against NIRFAST's sample data and readings computed with redbirdpy."""

import numpy as np
import pytest
from scipy.sparse.linalg import splu

from benchmarks.pipeline import Pipeline
from reconstruction import Solver, build_model, read_scan
from reconstruction.forward.problem import make_problem
from tests.cases import config
from tests.dense import distance
from tests.reconstruction.test_meshes import write

pytestmark = pytest.mark.filterwarnings("ignore:Moved")


def mouse(folder, **sections):
    return config("", mesh={"file": str(folder / "mouse-head/Mouse_head_mesh.node")}, **sections)


def test_the_slab_matches_redbird(third_party, tmp_path):
    slab = np.load(third_party / "slab/redbird.npz")
    settings = config(
        'optics.excitation = { mua = 0.01, musp = 1.0, boundary = "haskell" }',
        mesh=write(tmp_path / "slab.vtu", slab["points"], slab["cells"]),
        **{
            s: {"positions": slab[s].tolist(), "placement": "as-given"}
            for s in ("sources", "detectors")
        },
    )
    model = build_model(settings)
    assert pytest.approx(slab["excitation"], rel=1e-3) == model.compression.excitation.T
    target = np.average(slab["points"], axis=0, weights=slab["concentration"])
    assert np.linalg.norm(Solver(model).solve(slab["emission"]).peak - target) < 3


@pytest.mark.parametrize(
    ("optics", "least"),
    [
        ({}, 0.87),
        ({"optics": {"excitation": {"mua": 0.01, "musp": 1.0, "refractive_index": 1.33}}}, 0.95),
    ],
    ids=["the set's two tissues", "its background tissue throughout"],
)
def test_the_mouse_heads_excitation_follows_the_measurement(third_party, optics, least):
    modelled = build_model(mouse(third_party, **optics)).compression.excitation.T
    measured = read_scan(third_party / "mouse-head/Mouse_head_data.paa", (8, 8)).excitation
    known = np.isfinite(measured)
    assert known.sum() == 56
    assert np.corrcoef(np.log(modelled[known]), np.log(measured[known]))[0, 1] > least


@pytest.mark.parametrize("pair_weights", ["uniform", "born"])
def test_the_mouse_head_streams_to_the_dense_solution(third_party, tmp_path, pair_weights):
    settings = mouse(
        third_party, readings={"pair_weights": pair_weights}, reduction={"relative_tolerance": 1e-5}
    )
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
    assert np.array_equal(model.compression.links, ~np.eye(16, dtype=bool))
    found = {".source": model.scene.source_positions, ".meas": model.scene.detector_positions}
    for ending, positions in found.items():
        listed = np.loadtxt(stem.with_suffix(ending), skiprows=1, usecols=(1, 2))
        assert positions == pytest.approx(listed, abs=0.03)
