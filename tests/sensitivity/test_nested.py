"""Nested optimality equations against a worked table and exact Laurent terms."""

import numpy as np
import pytest
from helpers.exact_average import LADDER, PATTERNS, ExactAverage, ladder, patterned_model

import jaxmdp as jm
from jaxmdp.sensitivity import solve_nested


def laurent(rewards, count):
    return [lambda _: rewards] + [lambda earlier: -earlier[-1].bias[:, None]] * count


@pytest.mark.parametrize("sign", [1, -1])
def test_each_level_decides_a_state(sign):
    transitions, rewards = ladder()
    mdp = jm.from_dense(transitions, sign * rewards, sense="max" if sign > 0 else "min")
    levels = solve_nested(mdp, laurent(sign * rewards, 2))
    table = sign * np.array([row[2] for row in LADDER]).T
    np.testing.assert_allclose([level.bias for level in levels], table[1:], atol=1e-9)
    for level, gain in zip(levels, [table[0], 0, 0], strict=True):
        assert level.converged and (level.lower - 1e-12 <= gain).all()
        assert (gain <= level.upper + 1e-12).all()
    assert levels[-1].policy.tolist() == [row[1] for row in LADDER]
    assert [level.attains[[8, 3, 4, 9]].sum() for level in levels] == [6, 5, 4]


def test_a_second_objective_breaks_ties_and_a_level_may_name_its_actions():
    mdp = jm.from_dense(np.ones((1, 3, 1)), np.zeros((1, 3)))
    first, second = [[1.0, 1, 0]], [[2.0, 3, 9]]
    levels = [lambda _: first, lambda _: second, lambda done: (second, ~done[0].attains)]
    found = solve_nested(mdp, levels)
    np.testing.assert_allclose([level.value[0] for level in found], [1, 3, 9], atol=1e-6)


def test_a_time_limit_ends_with_the_levels_so_far():
    mdp = jm.from_dense(*ladder())
    with pytest.warns(jm.ConvergenceWarning, match="time limit"):
        (level,) = solve_nested(mdp, laurent(ladder()[1], 2), time_limit=0)
    gain = [row[2][0] for row in LADDER]
    assert (level.lower <= gain).all() and (gain <= level.upper).all()


@pytest.mark.parametrize(
    ("given", "fault"),
    [(np.zeros(12), "shape"), ((0.0, False), "state 0"), (np.nan, "state 0"), ((0.0, 1), "bool")],
)
def test_a_bad_level_is_named(given, fault):
    with pytest.raises(jm.ModelError, match=f"level 0.*{fault}"):
        solve_nested(jm.from_dense(*ladder()), [lambda _: given])


@pytest.mark.parametrize("pattern", PATTERNS)
def test_the_terms_are_the_exact_best(pattern):
    for seed in range(3):
        transitions, rewards = patterned_model(np.random.default_rng(seed), pattern)[:2]
        rewards = np.round(rewards)
        exact = ExactAverage(transitions, rewards, np.isfinite(rewards))
        levels = solve_nested(jm.from_dense(transitions, rewards), laurent(rewards, 1))
        found = [levels[0].value, *(level.bias for level in levels)]
        np.testing.assert_allclose(found, exact.best_terms(1).astype(float), atol=1e-6)
