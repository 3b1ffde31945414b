"""Enclosures of countable models, against reference values and closed forms."""

import dataclasses
from fractions import Fraction

import numpy as np
import pytest

import jaxmdp as jm
from jaxmdp.infinite import CountableModel, solve_countable

SQUARE, LINEAR = {}, {"holding_cost": 5, "power": 1}


@pytest.mark.parametrize(
    ("costs", "lower", "upper"),
    [(SQUARE, 230.2316663, 459.2657748), (LINEAR, 251.9909623, 326.4230444)],
)
def test_a_short_truncation_gives_the_reference_enclosure(costs, lower, upper):
    model = jm.problems.countable_queue(**costs)
    assert model.rate == pytest.approx(0.98408125, abs=1e-15)
    solution = solve_countable(model, 0, truncation=10, tol=1e-8)
    assert not solution.converged
    assert (solution.lower, solution.upper) == pytest.approx((lower, upper), abs=1e-7)


def test_the_truncation_grows_until_the_states_meet_the_tolerance():
    solution = solve_countable(jm.problems.countable_queue(), [0, 1, 5, 10], tol=1e-7)
    expected = np.array([267.1304125133, 307.300399357, 718.220272275, 1762.582983992])
    assert solution.converged and solution.truncation == 64
    assert (solution.lower <= expected + 1e-9).all() and (expected - 1e-9 <= solution.upper).all()
    assert (solution.upper - solution.lower).max() <= 1e-7 and solution.policy_loss < 1e-6
    assert solution.whole_policy[:25].tolist() == [0] * 2 + [1] * 4 + [2] * 19
    with pytest.warns(jm.ConvergenceWarning, match="max_states"):
        short = solve_countable(jm.problems.countable_queue(), 0, max_states=11)
    assert short.lower < expected[0] < short.upper


def test_one_action_has_a_closed_form():
    model = jm.problems.countable_queue(services=[0.4], service_costs=[0], power=1)
    states, (b, p, s) = np.arange(5), (0.95, 0.35, 0.4)
    z = np.roots([b * p, b * (1 - p - s) - 1, b * s]).min()
    factor = b * s / ((1 - b) * (1 - b + b * p * (1 - z)))
    exact = states / (1 - b) + b * (p - s) / (1 - b) ** 2 + factor * z**states
    solution = solve_countable(model, states, truncation=10)
    assert (solution.lower < exact).all() and (exact < solution.upper).all()
    # Around the potential the rewards are bounded, so constant weights will do.
    centred = dataclasses.replace(
        model,
        potential=lambda states: states / (1 - b),
        weights=lambda states: 1,
        rate=b,
        reward_bounds=(-1, 7),
    )
    sharper = solve_countable(centred, states, truncation=10)
    assert (sharper.lower < exact).all() and (exact < sharper.upper).all()
    assert (sharper.upper - sharper.lower < solution.upper - solution.lower).all()


def test_vector_states_with_rewards_of_both_signs():
    def dynamics(states):
        successors = states[:, None, None] + np.eye(2, dtype=int)[:, None]
        return successors, np.ones((2, 1)), (states @ [1, -1])[:, None]

    model = CountableModel(
        dynamics=dynamics,
        discount=lambda states: np.full(len(states), 0.125),
        weights=lambda states: states.sum(1) + 1,
        rate=0.25,
        reward_bounds=(-1, 1),
        dimensions=2,
    )
    solution = solve_countable(model, [[0, 0], [1, 3]], tol=1e-5)
    exact = np.array([0, -2]) * 8 / 7 + 8 / 49
    assert solution.converged and solution.policy.tolist() == [0, 0]
    assert (solution.lower <= exact).all() and (exact <= solution.upper).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rate": 0.98}, "state 0, action 0: a step multiplies the weights by 0.98408125"),
        ({"reward_bounds": (0, 0.01)}, "state 3: the best reward or cost"),
        ({"weights": lambda states: 5 - states}, "state 5: the weight is 0"),
        ({"dynamics": lambda i: (i[:, None, None] - 1, [[1]], 0)}, "state 0, action 0: a succ"),
        ({"dynamics": lambda i: (i[:, None, None], [[0.9]], 0)}, "state 0, action 0: the prob"),
    ],
)
def test_a_false_claim_is_refused(change, message):
    with pytest.raises(jm.ModelError, match=message):
        solve_countable(dataclasses.replace(jm.problems.countable_queue(), **change), 0)


@pytest.mark.parametrize("narrow", ["rate", "reward_bounds", "discount"])
def test_a_constant_in_float32_counts_at_its_exact_value(narrow):
    """Every step pays 1, and three quarters of the successors are not listed."""

    def dynamics(states):
        ones = np.ones((len(states), 1), np.float32)
        return states[:, None, None] + 1, ones[..., None] / 4, ones, 0.75 * ones

    given = {"rate": 103 / 128, "discount": 103 / 128, "reward_bounds": (0, 1)}
    given[narrow] = np.float32(given[narrow])
    model = CountableModel(dynamics=dynamics, weights=np.ones_like, **given)
    with pytest.warns(jm.ConvergenceWarning, match="tail"):
        found = solve_countable(model, 0)
    assert float(found.lower) <= Fraction(128, 25) <= float(found.upper)


def test_an_assumption_in_float32_counts_at_its_exact_value():
    terms = jm.infinite.Contracting(*np.float32([103 / 128, 0, 1])).terms(1)
    assert Fraction(128, 25) <= float(terms.high) < 5.12 + 1e-12
