"""Each part of the bound by steps, where it alone stands between the claim and the truth."""

import weakref

import numpy as np
import pytest

from reconstruction import build_model
from reconstruction.core.memory import Memory
from reconstruction.core.progress import silent
from reconstruction.offline import landmarks, patches, reduction, sketch
from reconstruction.offline.modes import _grown, find_modes
from reconstruction.offline.sketch import Sketch
from reconstruction.offline.tolerance import Tolerance
from reconstruction.setup.config import ReductionConfig
from tests.cases import DISC, FIBRES, config
from tests.reconstruction.offline.oracle import measured

LOOSE = {"relative_tolerance": 3e-2}
NODES = 150
MASS = np.ones(NODES)


def fields_with(values, count, seed):
    """Fields (nodes, count) with these singular values."""
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(n, len(values))))[0] for n in (NODES, count))
    return left * values @ right.T


class StoredFields:
    def __init__(self, fields):
        self.fields, self.count = fields, fields.shape[1]

    def apply(self, mixtures):
        return self.fields @ mixtures

    def adjoint(self, densities, scale):
        return self.fields.T @ (scale[:, None] * densities)


def sketch_of(fields, seed=0):
    return Sketch(StoredFields(fields), NODES, np.random.default_rng(seed), Memory())


def modes_and_their_error(u, v, share, seed=0):
    """The modes for an absolute tolerance of 1e-3, and the true ‖T - T_KK‖²."""
    goal = Tolerance(ReductionConfig(tolerance=1e-3))
    sketches = sketch_of(u, seed), sketch_of(v, seed + 1)
    modes = find_modes([sketches], MASS, False, goal, share, silent)
    kept_u, kept_v = u @ modes.sources[0], v @ modes.detectors[0]
    lost = (u @ u.T) * (v @ v.T) - (kept_u @ kept_u.T) * (kept_v @ kept_v.T)
    return modes, np.linalg.eigvalsh(lost)[-1]


@pytest.mark.parametrize("side", [0, 1])
def test_the_modes_that_are_cut_off_count(side):
    """With one optode on the other side, Schur's inequality is an equality."""
    sides = [np.ones((NODES, 1))] * 2
    sides[side] = fields_with([1, 0.1, 5e-4, 1e-4], 20, seed=0)
    modes, error = modes_and_their_error(*sides, share=0.5)
    assert error == pytest.approx(5e-4**2)
    assert modes.squared_error == pytest.approx(error)
    assert modes.risk == 0


@pytest.mark.parametrize("side", [0, 1])
def test_what_is_never_solved_for_counts(side):
    sides = [np.ones((NODES, 1))] * 2
    sides[side] = fields_with([1] * 32 + [1e-5], 400, seed=0)
    modes, error = modes_and_their_error(*sides, share=0.5)
    assert error == pytest.approx(1e-10, rel=0.01)
    assert error <= modes.squared_error < 50 * error
    assert modes.risk == 2e-12


@pytest.mark.parametrize("side", [0, 1])
def test_a_side_that_is_done_frees_its_solver_and_its_error_still_counts(side):
    sides = [fields_with(0.8 ** np.arange(NODES), 900, seed=0)] * 2
    sides[side] = fields_with([1] * 33 + [1e-5] * 32, 900, seed=1)
    sketches = [sketch_of(fields, seed) for seed, fields in enumerate(sides)]
    solver, alive = weakref.ref(sketches[side]._fields), []
    goal = Tolerance(ReductionConfig(tolerance=1e-3))
    modes = find_modes([sketches], MASS, False, goal, 0.5, lambda *_: alive.append(bool(solver())))
    assert alive[0]
    assert not alive[-1]
    (u, v), kept_u, kept_v = sides, sides[0] @ modes.sources[0], sides[1] @ modes.detectors[0]
    lost = (u @ u.T) * (v @ v.T) - (kept_u @ kept_u.T) * (kept_v @ kept_v.T)
    assert np.linalg.eigvalsh(lost)[-1] <= modes.squared_error <= 1e-6


def test_sides_that_grow_together_get_the_mixtures_of_growing_in_turn():
    """Stored results are matched by the modes. The first side takes its last mixtures whole."""
    sides = [fields_with(0.9 ** np.arange(NODES), count, count) for count in (180, 900)]
    together, in_turn = ([sketch_of(fields) for fields in sides] for _ in range(2))
    for one in (*together, *in_turn):
        one.append(one.aim(MASS))
        one.probe()
    list(_grown([together, together[::-1]], MASS))
    for one, other in (in_turn, in_turn[::-1]):
        one.append(one.aim(other.captured))
        one.probe()
    assert [one.complete for one in together] == [True, False]
    assert np.array_equal(together[1].mixtures, in_turn[1].mixtures)


@pytest.mark.parametrize("fewer_are_sources", [True, False])
def test_patches_keep_to_their_error_and_have_their_adjoint(monkeypatch, fewer_are_sources):
    monkeypatch.setattr(patches, "_NODES", 40)
    rng = np.random.default_rng(0)
    points, weights = rng.random((300, 3)), 10 ** rng.uniform(-3, 3, 300)
    fewer = np.exp(-5 * np.linalg.norm(points[:, None] - rng.random((12, 3)) - [0, 0, 1], axis=2))
    # With one optode on the other side, Schur's inequality is an equality in each patch.
    more = rng.uniform(1, 100, (300, 1))
    operator = patches.PatchedOperator(fewer, more, fewer_are_sources, points, weights, 1e-2)
    found = np.array([operator(density)[0].ravel() for density in np.diag(np.sqrt(weights))])
    exact = np.sqrt(weights)[:, None] * more * fewer
    assert 1e-3 < np.linalg.norm(found - exact, 2) / np.linalg.norm(exact) <= 1e-2
    data = rng.normal(size=(1, 12) if fewer_are_sources else (12, 1))
    assert operator(weights)[0].shape == data.shape
    assert np.sqrt(weights) * operator.adjoint([data]) == pytest.approx(found @ data.ravel())


def test_probes_fall_short_as_often_as_the_risk_says(monkeypatch):
    monkeypatch.setattr(sketch, "RISK", 0.1)
    fields = fields_with([1.0], 200, seed=0)
    bounds = np.array([sketch_of(fields, seed).squared_residual(MASS) for seed in range(300)])
    assert np.mean(bounds < 1) == pytest.approx(0.1, abs=0.05)


def test_probes_bound_what_is_missed_at_every_node_at_once(monkeypatch):
    monkeypatch.setattr(sketch, "RISK", 0.1)
    fields = fields_with(np.ones(NODES), 200, seed=0)
    truth = np.square(fields).sum(axis=1)
    short = [(sketch_of(fields, seed).missed < truth).any() for seed in range(200)]
    assert np.mean(short) == pytest.approx(0.1, abs=0.06)


def test_what_both_sides_miss_together_counts():
    """A node that neither sketch sees has no weight in either side's captured light."""
    u, v = (fields_with([1] * 32, 400, seed) for seed in (0, 1))
    for fields in (u, v):
        fields[0] = 0
        fields[0] = 1e-5 * np.linalg.svd(fields)[2][-1]
    modes = modes_and_their_error(u, v, share=0.5)[0]
    both = [f[0] - q @ (q.T @ f[0]) for f, q in ((u, *modes.sources), (v, *modes.detectors))]
    assert 0.9e-20 < np.prod(np.square(both).sum(axis=1)) <= modes.squared_error


def stated(model, without):
    """The bound if that part of it were left out."""
    certificate = model.certificate
    return np.sqrt(certificate.error_bound**2 - getattr(certificate, without) ** 2)


def test_the_bound_needs_the_error_of_the_modes(monkeypatch):
    monkeypatch.setattr(reduction, "_SELECTION_SHARES", (1e-4,))
    # With one source, a cut of the detector modes is the best truncation, and leaves none to do.
    monkeypatch.setattr(reduction, "MODES_SHARE", 0.99)
    settings = config(FIBRES, sources={"kind": "ring", "count": 1}, reduction=LOOSE)
    model = build_model(settings)
    error = measured(settings, model)[1]
    assert stated(model, "modes_error") < error <= 1.0001 * model.certificate.error_bound


@pytest.mark.parametrize("sample", [20_000, 20])
def test_the_bound_needs_the_error_of_the_landmarks(monkeypatch, sample):
    monkeypatch.setattr(landmarks, "_SAMPLE", sample)
    monkeypatch.setattr(reduction, "MODES_SHARE", 1e-6)
    monkeypatch.setattr(reduction, "_SELECTION_SHARES", (0.99,))
    settings = config(DISC, mesh={"shape": "disc", "spacing": 0.07}, reduction=LOOSE)
    model = build_model(settings)
    error = measured(settings, model)[1]
    assert stated(model, "selection_error") < error <= model.certificate.error_bound


def test_the_bound_needs_the_truncation(disc):
    error = measured(disc.config, disc.model)[1]
    assert stated(disc.model, "truncation_error") < error <= disc.model.certificate.error_bound


def test_the_bound_needs_the_rounding_when_nothing_is_dropped():
    rings = {"sources": {"kind": "ring", "count": 2}, "detectors": {"kind": "ring", "count": 3}}
    model = build_model(settings := config(FIBRES, **rings))
    assert model.reduced.rank == 6
    assert model.certificate.rounding_error > 1e-8 * model.certificate.operator_norm
    assert measured(settings, model)[1] <= model.certificate.error_bound
    assert model.certificate.error_bound >= model.certificate.rounding_error
