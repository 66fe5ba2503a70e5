"""The objectives of docs/priors.md, written out for the full operator and given to Clarabel."""

from collections import defaultdict
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.csgraph import connected_components

from reconstruction import FluostreamError, Method, Solver, build_model
from reconstruction.analysis.scores import score_image, shape_target
from reconstruction.geometry import shapes
from reconstruction.online import variation
from reconstruction.online.graph import support_graph
from reconstruction.online.misfit import Basis
from reconstruction.online.refinement import Stopped
from reconstruction.setup.simulation_config import Inclusion
from simulator import SimulatedScanner
from simulator.phantom import Body
from tests import cases
from tests.convex import minimiser
from tests.dense import distance

METHODS = [
    {"nonnegative": True},
    {"prior": "sparse"},
    {"prior": "tv"},
    {"prior": "regions"},
    {"prior": "regions", "nonnegative": True},
]
every_method = pytest.mark.parametrize(
    "method", METHODS, ids=lambda m: "-".join(map(str, m.values()))
)


def with_regions(model):
    """An organ off the centre, a far corner, and the rest."""
    mesh = model.scene.mesh
    low, high = mesh.bounds
    places = ((mesh.points[mesh.cells].mean(axis=1) - low) / (high - low))[:, :2]
    regions = np.where(places[:, 1] > 0.8, 7, 1)
    regions[np.linalg.norm(places - [0.35, 0.5], axis=1) < 0.18] = 4
    return replace(model, scene=replace(model.scene, regions=regions))


def noisy(case, truth=None, level=0.01, seed=0):
    clean = case.dense.readings(case.scanner.truth() if truth is None else truth)
    return clean + level * clean.std() * np.random.default_rng(seed).standard_normal(clean.shape)


def ball(case, center, radius):
    return 1.0 * (np.linalg.norm(case.model.scene.mesh.points - center, axis=1) <= radius)


class Objective:
    """‖matrix c - data‖² and the weights of the norm, scaled to near 1 for Clarabel."""

    def __init__(self, case, model, readings, fit):
        self.model, self.mesh, self.weights = model, model.scene.mesh, model.norm_weights
        known = np.isfinite(readings).ravel()
        matrix = case.dense.operator(np.ones(len(self.weights)))[known]
        data = case.dense.orthonormal(np.nan_to_num(readings))[known]
        if self.mesh.dimension == 3:
            # This model is too coarse to stand for the full operator.
            matrix = model.singular_values[:, None] * model.reduced.synthesis_basis * self.weights
            data = model.compress(readings)
        size = np.linalg.norm(matrix, 2)
        self.unit = np.linalg.norm(data) / size
        self.matrix, self.data = matrix / size, data / np.linalg.norm(data)
        self.alpha, self.strength = fit.alpha / size**2, fit.strength
        self.normal, self.pull = self.matrix.T @ self.matrix, self.matrix.T @ self.data
        self.g, self.positive = (self.pull / self.weights).max(), sparse.eye(len(self.weights))

    def edges(self):
        """The matrix of differences along the edges within the support, and their weights."""
        mesh, place = self.mesh, {node: k for k, node in enumerate(self.model.support)}
        volumes = defaultdict(float)
        for cell, volume in zip(mesh.cells, mesh.volumes, strict=True):
            pairs = list(combinations(sorted(cell), 2))
            for pair in pairs:
                volumes[pair] += volume / len(pairs)
        s = self.weights / mesh.lumped_mass[self.model.support]
        inside = [(i, j) for i, j in volumes if i in place and j in place]
        differences, weights = sparse.lil_array((len(inside), len(place))), []
        for row, (i, j) in enumerate(inside):
            differences[row, [place[i], place[j]]] = 1, -1
            length = np.linalg.norm(mesh.points[i] - mesh.points[j])
            weights.append((s[place[i]] + s[place[j]]) * volumes[i, j] / length)
        return differences.tocsr(), np.array(weights)

    def sparse(self, nonnegative):
        quadratic = self.normal + np.diag(self.alpha * self.weights)
        c = minimiser(quadratic, self.strength * self.g * self.weights - self.pull, self.positive)
        active, ends = c > 1e-6 * c.max(), self.edges()[0]
        labels = np.full(len(c), -1)
        labels[active] = connected_components((ends.T @ ends)[active][:, active])[1]
        islands = (labels == np.arange(labels.max() + 1)[:, None]) * c
        norms = np.diag(np.sqrt(self.alpha * islands**2 @ self.weights))
        stacked = np.vstack([self.matrix @ islands.T, norms])
        return nnls(stacked, np.pad(self.data, (0, len(norms))))[0] @ islands

    def tv(self, nonnegative):
        differences, weights = self.edges()
        ones = sparse.eye(len(weights))
        rows = sparse.bmat([[self.positive, None], [differences, ones], [-differences, ones]])
        quadratic = sparse.block_diag(
            [self.normal + np.diag(self.alpha / 100 * self.weights), 0 * ones]
        )
        linear = np.concatenate([-self.pull, self.strength * self.g * weights])
        return minimiser(quadratic, linear, rows)[: len(self.weights)]

    def regions(self, nonnegative):
        mesh, regions, count = self.mesh, self.model.scene.regions, len(self.weights)
        shares = np.zeros((len(mesh.points), 3))
        for cell, volume, k in zip(
            mesh.cells, mesh.volumes, np.unique(regions, return_inverse=True)[1], strict=True
        ):
            shares[cell, k] += volume
        shares = shares[self.model.support]
        shares /= shares.sum(axis=1, keepdims=True)
        image, levels = np.eye(count, count + 3), np.pad(shares, ((0, 0), (count, 0)))
        quadratic = image.T @ self.normal @ image
        for factor, part in (self.strength, image - levels), (0.01, levels):
            quadratic += self.alpha * factor * part.T @ (self.weights[:, None] * part)
        return minimiser(quadratic, -self.pull @ image, image[: count * nonnegative])[:count]


@pytest.mark.parametrize("method", METHODS[1:], ids=str)
@pytest.mark.parametrize(
    ("name", "gaps", "automatic"),
    [
        ("fibres", False, True),
        ("fibres", True, False),
        ("box", False, True),
        ("disc", False, False),
    ],
)
@pytest.mark.slow
def test_the_minimiser_is_clarabels(name, gaps, automatic, method, request):
    case = request.getfixturevalue(name)
    model, readings = with_regions(case.model), noisy(case)
    readings[::3, ::2] += np.nan if gaps else 0
    given = {"sparse": 0.01, "tv": 1e-3 if name == "fibres" else 1e-5, "regions": 30.0}
    strength = None if automatic else given[method["prior"]]
    result = Solver(model, Method(alpha=case.alpha, strength=strength, **method)).solve(readings)
    assert (result.fit.prior, result.fit.nonnegative) == (method["prior"], method != METHODS[3])
    assert automatic or result.fit.strength == strength
    objective = Objective(case, model, readings, result.fit)
    expected = objective.unit * getattr(objective, method["prior"])(result.fit.nonnegative)
    assert distance(result.concentration, case.dense.on_mesh(expected)) < 1e-3


@pytest.mark.parametrize("background", [0.0, 0.002, 0.1])
@pytest.mark.parametrize("alpha", [1e-2, 1e-5, 1e-8, 1e-11])
@pytest.mark.slow
def test_the_nonnegative_image_is_exact_for_any_alpha_and_any_number_of_nodes(
    fine, alpha, background
):
    model, readings = fine
    alpha *= model.singular_values[0] ** 2
    data = model.compress(readings[0] + background * readings[1])
    roots = np.sqrt(model.norm_weights)
    matrix = model.singular_values[:, None] * model.reduced.synthesis_basis * roots
    solver = Solver(model, Method(alpha=alpha, nonnegative=True))
    x = roots * solver.solve(readings[0] + background * readings[1]).concentration[model.support]
    # By strong convexity, what is left of the optimality conditions bounds the error.
    gradient = (matrix @ x - data) @ matrix + alpha * x
    violation = np.where(x > 0, gradient, np.minimum(gradient, 0))
    assert x.min() >= 0
    assert np.linalg.norm(violation) / alpha < 1e-4 * np.linalg.norm(x)


@pytest.fixture(scope="module")
def fine():
    """A model with far more nodes than data, and readings of a ball and of an even glow."""
    mesh = {"shape": "disc", "radius": 15.0, "spacing": 0.5}
    config = cases.config(cases.FIBRES, mesh=mesh, reduction={"relative_tolerance": 1e-4})
    scanner = SimulatedScanner(config)
    forms = (lambda points: 1.0 * (np.linalg.norm(points - [4, 3], axis=1) < 3), lambda _: 1.0)
    return build_model(config), [scanner.record(0, form).readings for form in forms]


@every_method
@pytest.mark.slow
def test_the_image_does_not_depend_on_the_scans_before(fine, method):
    model, (target, glow) = with_regions(fine[0]), fine[1]
    solver = Solver(model, Method(**method))
    for readings in (target, target + 0.1 * glow, -target, target + 0.002 * glow, target):
        alone = Solver(model, Method(**method)).solve(readings).concentration
        difference = solver.solve(readings).concentration - alone
        assert np.linalg.norm(difference) <= 1e-5 * np.linalg.norm(alone)


@every_method
@pytest.mark.slow
def test_units_do_not_matter_and_the_recorded_strength_repeats_the_image(fibres, method):
    model, readings = with_regions(fibres.model), noisy(fibres)
    readings[2, 5:9] = np.nan
    result = Solver(model, Method(**method)).solve(readings)
    for unit in (1e-40, 1e40):
        scaled = Solver(model, Method(**method)).solve(unit * readings)
        assert scaled.fit.strength == pytest.approx(result.fit.strength)
        assert distance(scaled.concentration / unit, result.concentration) < 1e-5
    again = Method(alpha=result.fit.alpha, strength=result.fit.strength or None, **method)
    assert distance(Solver(model, again).redo(result).concentration, result.concentration) < 1e-5


@every_method
def test_no_light_gives_no_image(fibres, method):
    solver = Solver(with_regions(fibres.model), Method(**method))
    assert not solver.solve(0 * fibres.scan.readings).concentration.any()
    if method != METHODS[3]:
        assert np.abs(solver.solve(-fibres.scan.readings).concentration).max() < 1e-9


def test_sparse_keeps_the_amount_of_a_weak_target_beside_a_strong_one(fibres):
    mesh, balls = fibres.model.scene.mesh, [([6, 3], 1.0), ([-6, -3], 0.1)]
    parts = [value * ball(fibres, center, 2) for center, value in balls]
    targets = [
        shape_target(mesh, center, 2, value, amount=mesh.lumped_mass @ part)
        for (center, value), part in zip(balls, parts, strict=True)
    ]
    for strength in (None, 0.01):
        method = Method(prior="sparse", strength=strength)
        image = Solver(fibres.model, method).solve(noisy(fibres, sum(parts))).concentration
        for score in score_image(mesh, image, targets):
            assert score.miss < 1
            assert score.amount == pytest.approx(1, abs=0.1)


def test_each_prior_beats_the_nonnegative_image_on_what_it_is_for(fibres):
    model = with_regions(fibres.model)
    truths = {
        "sparse": ball(fibres, [3, 3], 1.6),
        "tv": ball(fibres, [2, 1], 7),
        "regions": Body(model.scene.mesh, model.scene.regions, True).form(Inclusion(region=4)),
    }
    for prior, truth in truths.items():
        readings = noisy(fibres, truth)
        plain, better = (
            distance(Solver(model, method).solve(readings).concentration, truth)
            for method in (Method(nonnegative=True), Method(prior=prior))
        )
        assert better < 0.9 * plain, prior


def test_the_variation_of_a_ball_is_near_its_surface(box):
    mesh = shapes.box((12.0, 12.0, 12.0), 0.5)
    everywhere = np.arange(len(mesh.points))
    scene = replace(box.model.scene, mesh=mesh)
    model = replace(box.model, scene=scene, support=everywhere, norm_weights=mesh.lumped_mass)
    inside = 1.0 * (np.linalg.norm(mesh.points - 6, axis=1) < 4)
    assert support_graph(model).variation(inside) == pytest.approx(4 * np.pi * 4**2, rel=0.05)


def test_too_many_pieces_raise_an_automatic_strength_and_refuse_a_given_one(fibres, monkeypatch):
    readings = noisy(fibres)
    free = Solver(fibres.model, Method(prior="tv")).solve(readings)
    pieces = len(np.unique(free.concentration)) - 2
    monkeypatch.setattr(variation, "_MOST_AUTOMATIC_PIECES", pieces)
    monkeypatch.setattr(variation, "_MOST_PIECES", pieces)
    assert Solver(fibres.model, Method(prior="tv")).redo(free).fit.strength > free.fit.strength
    with pytest.raises(FluostreamError, match="Raise the strength"):
        Solver(fibres.model, Method(prior="tv", strength=free.fit.strength)).redo(free)


@every_method
def test_a_running_fit_can_be_stopped(fibres, method, monkeypatch):
    solver, check, calls = Solver(with_regions(fibres.model), Method(**method)), Basis.check, []

    def stop_on_the_way(basis):
        calls.append(basis)
        if len(calls) == 2:
            solver.stop()
        check(basis)

    monkeypatch.setattr(Basis, "check", stop_on_the_way)
    for _ in range(2):
        with pytest.raises(Stopped):
            solver.solve(fibres.scan.readings)
    assert len(calls) == 3


def test_regions_needs_a_model_with_regions(fibres):
    with pytest.raises(FluostreamError, match="needs a model with regions"):
        Solver(fibres.model, Method(prior="regions"))


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"prior": "region"}, "Did you mean 'regions'"),
        ({"prior": "TV"}, "Did you mean 'tv'"),
        ({"prior": "tv", "filter": "tsvd"}, "needs the filter tikhonov"),
        ({"strength": 0.1}, "needs a prior"),
        ({"prior": "sparse", "strength": 1}, "below 1"),
        *(
            ({"prior": "tv", "strength": s}, "positive number")
            for s in (0, -1, np.nan, np.inf, "1")
        ),
    ],
)
def test_a_wrong_prior_is_refused(choices, message):
    with pytest.raises(FluostreamError, match=message):
        Method(**choices)
