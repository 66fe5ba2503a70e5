import numpy as np
import pytest

from reconstruction.core.progress import silent
from reconstruction.offline.lanczos import Hint, stays_below_one

SIZE = 400
NO_HINT = Hint(np.empty(0), np.empty((0, SIZE)))


def trial(values, hint=NO_HINT, risk=1e-9, seed=0):
    """The verdict on the diagonal operator with these values, and the products that it took."""
    products = []

    def operator(x):
        products.append(x)
        return values * x

    return stays_below_one(operator, hint, risk, np.random.default_rng(seed), silent), len(products)


def bulk_and(top, edge=0.5):
    return np.append(np.linspace(0, edge, SIZE - 1), top)


@pytest.mark.parametrize("top", [1.0001, 1.1, 50])
def test_one_eigenvalue_above_the_limit_is_found(top):
    assert not any(trial(bulk_and(top), seed=seed)[0] for seed in range(20))


@pytest.mark.parametrize("values", [bulk_and(0.99), bulk_and(0.9, 0.9), np.zeros(SIZE)])
def test_an_operator_below_the_limit_passes(values):
    assert trial(values)[0]


def test_a_false_claim_passes_about_as_often_as_the_risk_says_and_no_more():
    values = bulk_and(1 + 1e-9, 0.95)
    passed = np.mean([trial(values, risk=0.2, seed=seed)[0] for seed in range(400)])
    assert 0.08 < passed <= 0.2


def test_a_true_hint_saves_half_of_the_steps():
    values = np.linspace(0, 0.9, SIZE)
    hinted = values > 0.3
    verdict, steps = trial(values, Hint(values[hinted], np.eye(SIZE)[hinted]))
    assert verdict
    assert steps < trial(values)[1] / 2


@pytest.mark.parametrize("seed", range(5))
def test_a_wrong_hint_lets_no_false_claim_pass(seed):
    vectors = np.vstack([np.eye(SIZE)[-1], np.random.default_rng(seed).normal(size=(5, SIZE)) / 9])
    assert not trial(bulk_and(1.01), Hint(np.full(6, 0.9), vectors), seed=seed)[0]
