import h5py
import numpy as np
import pytest

from reconstruction import FluostreamError, build_model, verify, verify_model
from reconstruction.forward.multifrontal import Factor
from tests.cases import BOX, FIBRES, config
from tests.dense import Dense
from tests.reconstruction.offline.oracle import measured

CAMERA = {
    "kind": "camera",
    "start": [3.0, 3.0, 20.0],
    "stop": [21.0, 17.0, 20.0],
    "count": [13, 10, 1],
    "direction": [0.0, 0.0, -1.0],
    "bin": 2,
}
LOOSE = {"relative_tolerance": 2e-2}
WEIGHTED = {
    "frames": config(BOX, version=2, detectors=CAMERA, reduction=LOOSE),
    "pairs": config(FIBRES, version=2, reduction=LOOSE),
    "born": config(FIBRES, version=2, reduction=LOOSE, readings={"pair_weights": "born"}),
}


@pytest.fixture(scope="module")
def weighted(tmp_path_factory):
    """Each kind of weights: the model and its file."""
    folder = tmp_path_factory.mktemp("weighted")
    paths = {kind: folder / f"{kind}.hdf5" for kind in WEIGHTED}
    return {kind: (build_model(WEIGHTED[kind], path), path) for kind, path in paths.items()}


def spoilt(original, folder, name, factor=1.5, where=...):
    path = folder / "spoilt.hdf5"
    path.write_bytes(original.read_bytes())
    with h5py.File(path, "r+") as file:
        if name in file.attrs:
            file.attrs[name] *= factor
        else:
            file[name][where] *= factor
    return path


@pytest.mark.parametrize("kind", WEIGHTED)
def test_the_error_is_that_of_the_weighted_operator(weighted, kind):
    model, path = weighted[kind]
    rules, reduced = model.compression, model.reduced
    assert rules.space.weighting == kind
    weights = rules.space.weights(np.arange(model.shape[1])).T.reshape(-1, 1)
    operator = weights * Dense(WEIGHTED[kind]).operator(model.norm_weights)
    matrices = [reduced.expand(unit) for unit in np.eye(reduced.rank)]
    left = np.array(
        [(rules.space.detector_modes @ m @ rules.space.source_modes.T).ravel() for m in matrices]
    )
    error = np.linalg.norm(operator - left.T @ (left @ operator), 2)
    found = verify_model(path)
    assert found.holds
    assert found.error == pytest.approx(error, rel=1e-3)


@pytest.mark.parametrize("many", ["sources", "detectors"])
def test_a_large_model_is_measured_exactly_by_solves(monkeypatch, tmp_path, many):
    ring = {many: {"kind": "ring", "count": 90}}
    build_model(config(FIBRES, **ring, version=1, reduction=LOOSE), path := tmp_path / "m.hdf5")
    expected = verify_model(path).error
    monkeypatch.setattr(verify, "_EXACT_WORK", 0)
    found = verify_model(path)
    assert found.holds
    assert found.exact
    assert found.error == pytest.approx(expected, rel=1e-3)


def test_sampling_sees_what_lies_beyond_the_modes(monkeypatch, tmp_path):
    rings = {name: {"kind": "ring", "count": 120} for name in ("sources", "detectors")}
    settings = config(FIBRES, **rings, reduction=LOOSE)
    model = build_model(settings, path := tmp_path / "model.hdf5")
    monkeypatch.setattr(verify, "_EXACT_WORK", 0)
    monkeypatch.setattr(verify, "_MOST_SOLVES", 0)
    monkeypatch.setattr(
        np.random, "default_rng", lambda *_: np.random.Generator(np.random.PCG64(0))
    )
    found = verify_model(path)
    assert found.holds
    assert not found.exact
    assert found.error == pytest.approx(measured(settings, model)[1], rel=0.02)

    # One detector that is far too bright errs mostly outside the modes, which are smooth.
    with h5py.File(path, "r+") as file:
        loads = file["optodes/detector_loads"]
        loads["data"][: loads["indptr"][1]] *= 30
    sampled = verify_model(path).error
    monkeypatch.setattr(verify, "_EXACT_WORK", np.inf)
    assert sampled == pytest.approx(verify_model(path).error, rel=0.4)


@pytest.mark.parametrize(
    ("kind", "name", "factor", "where", "words"),
    [
        ("frames", "error_bound", 0.5, ..., "exceeds the bound"),
        ("frames", "reduced/synthesis_basis", 1.5, ..., "bases"),
        ("frames", "support/norm_weights", 1.5, ..., "bases"),
        ("frames", "compression/detector_modes", 1.1, (..., -1), "bases"),
        ("pairs", "optics/emission/mu", 1.5, ..., "bases"),
        ("frames", "compression/excitation", 1.01, (0, -1), "excitation"),
        ("pairs", "compression/excitation", 1.01, (3, 13), "excitation"),
        ("frames", "compression/source_weights", 1.001, 2, "weights"),
        ("frames", "compression/detector_weights", 1.001, 2, "weights"),
        ("pairs", "compression/pair_weights", 1.001, (3, 4), "weights"),
        ("born", "compression/pair_weights", 1.001, (3, 4), "weights"),
    ],
)
@pytest.mark.slow
def test_a_false_claim_is_named(weighted, tmp_path, kind, name, factor, where, words):
    found = verify_model(spoilt(weighted[kind][1], tmp_path, name, factor, where))
    assert not found.holds
    assert any(words in fault for fault in found.faults)


def test_a_faulty_solver_is_not_believed(weighted, monkeypatch):
    solve = Factor.solve
    monkeypatch.setattr(Factor, "solve", lambda *arguments: 1.001 * solve(*arguments))
    with pytest.raises(FluostreamError, match="cannot be solved accurately"):
        verify_model(weighted["pairs"][1])
