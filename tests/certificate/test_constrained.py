"""A seeded slice of the checker of constrained optima and fronts."""

from fractions import Fraction

import numpy as np
import pytest
from checker.constrained import check
from helpers.exact import rational

from jaxmdp.constrained.payoffs import Payoff, weighted


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 7])
def test_nothing_is_found(seed):
    assert check(seed)["solutions"] > 0


@pytest.mark.thorough
def test_nothing_is_found_in_more_models():
    assert sum(check(seed)["solutions"] for seed in range(8, 20)) > 30


@pytest.mark.thorough
@pytest.mark.parametrize(("seed", "form"), [(1, "function"), (2, "afterstates")])
def test_nothing_is_found_in_generated_models(seed, form):
    assert check(seed, form)["solutions"] > 0


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_weighted_sum_is_never_below_the_exact_one(dtype):
    rng, unit = np.random.default_rng(0), Fraction(float(np.finfo(dtype).eps)) / 2
    weights, exact_weights = np.array([1, 1 / 3]), [1, Fraction(1, 3)]
    rewards = (rng.normal(size=400) * 10.0 ** rng.integers(-44, 30, 400)).astype(dtype)
    costs = -3 * rewards.astype(float) * rng.choice([1, 1 + 1e-15, 0.5, 0], 400)
    for roundings in (0, 9):
        found = weighted([Payoff(rewards, roundings, 0.25), Payoff(costs, 0, 0.5)], weights, dtype)
        most = rational(rewards) + roundings * unit * abs(rational(rewards))
        assert (rational(found.data) >= np.dot(exact_weights, [most, rational(costs)])).all()
        assert found.error >= Fraction(1, 4) + Fraction(1, 6)
        assert ((found.data == 0) == (rewards == 0)).all()
