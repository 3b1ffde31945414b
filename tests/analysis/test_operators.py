"""Q-values under every criterion."""

import numpy as np
import pytest

import jaxmdp as jm

LAST = np.array([False, False, False, True])
RNG = np.random.default_rng(0)
LAW, COSTS = RNG.dirichlet(np.ones(4), (4, 2)), RNG.uniform(1, 2, (4, 2))


def test_action_values_without_a_discount():
    mdp = jm.from_dense([[[0, 1], [0, 1]]] * 2, [[1, 3], [0, 0]])
    value = jm.solve(mdp, jm.Total()).value
    assert np.allclose(jm.q_values(mdp, jm.Total(), value)[0], [1, 3])


@pytest.mark.parametrize("sense", ["max", "min"])
@pytest.mark.parametrize(
    "criterion",
    [
        jm.Total(LAST),
        jm.Reach(LAST, LAST[::-1]),
        jm.Average(),
        jm.Average(COSTS**2),
        jm.BiasOptimal(),
    ],
)
def test_the_solution_is_a_fixed_point(criterion, sense):
    mdp = jm.from_dense(LAW, COSTS, sense=sense)
    solution = jm.solve(mdp, criterion)
    q, expected = jm.q_values(mdp, criterion, solution), solution.value
    expected = expected if solution.bias is None else expected + solution.bias
    np.testing.assert_allclose(getattr(q, sense)(1), expected, atol=1e-5)
    np.testing.assert_allclose(jm.bellman(mdp, criterion, solution), expected, atol=1e-5)
    greedy = jm.evaluate(mdp, criterion, jm.greedy_policy(mdp, criterion, solution))
    np.testing.assert_allclose(greedy.value, solution.value, atol=1e-5)


def test_one_step_of_a_horizon():
    later = np.arange(4.0)
    q = jm.q_values(jm.from_dense(LAW, COSTS), jm.FiniteHorizon(3, 1.5), later)
    np.testing.assert_allclose(q, COSTS + 1.5 * LAW @ later)


def test_infinite_values_reach_only_the_pairs_that_lead_to_them():
    law = [[[0, 0.5, 0.5], [0, 0, 1], [0, 0, 0.5]], [[0, 1, 0]] * 3, [[0, 0, 1]] * 3]
    mdp = jm.from_dense(law, np.ones((3, 3)), sense="min", substochastic=True)
    total = jm.Total(LAST[1:], missed=np.inf)
    q = jm.q_values(mdp, total, jm.solve(mdp, total))
    assert q.tolist() == [[np.inf, 1, np.inf], [np.inf] * 3, [0] * 3]
    q = jm.q_values(mdp, jm.FiniteHorizon(1), [0, np.inf, 2])
    assert q[0].tolist() == [np.inf, 3, 2]
    with pytest.raises(jm.ModelError, match="state 1: value is inf"):
        jm.q_values(mdp, jm.Discounted(0.5), [0, np.inf, 2])
