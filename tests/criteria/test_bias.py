"""Bias optimality against exact Laurent terms."""

import jax
import numpy as np
import pytest
from helpers.exact_average import LADDER, PATTERNS, ExactAverage, ladder, patterned_model

import jaxmdp as jm


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.thorough
def test_each_term_decides_a_state(traced, x64):
    transitions, rewards = ladder()
    mdp = jm.from_dense(transitions, rewards)

    def solve(rewards):
        return jm.solve(mdp.replace(rewards=rewards), jm.BiasOptimal(2))

    if traced:
        solution = jax.tree.map(lambda leaf: leaf[0], jax.jit(jax.vmap(solve))(rewards[None]))
    else:
        solution = solve(rewards)
    assert solution.converged and solution.policy_loss <= 1e-6
    assert solution.policy.tolist() == [row[1] for row in LADDER]
    found = np.vstack([solution.value, solution.bias, solution.terms])
    np.testing.assert_allclose(found.T, [row[2] for row in LADDER], atol=1e-5)


@pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")
@pytest.mark.parametrize("pattern", PATTERNS)
def test_terms_are_the_best_in_their_order(pattern):
    for seed in range(12):
        rng, sense = np.random.default_rng(seed), ("max", "min")[seed % 2]
        transitions, _, admissible = patterned_model(rng, pattern)
        transitions = (transitions > 0) / (transitions > 0).sum(-1, keepdims=True)
        rewards = rng.integers(0, 2, (4, 2)).astype(float)
        exact = ExactAverage(transitions, rewards, admissible, sense)
        mdp = jm.from_dense(transitions, rewards, sense=sense)
        for cap in (0, 2, 9, None):
            solution = jm.solve(mdp, jm.BiasOptimal(1), max_iterations=cap)
            exact.check(solution)
        best = exact.best_terms(1)
        assert solution.converged and (exact.terms(solution.policy, 1) == best).all()
        found = exact.sign * np.vstack([solution.value, solution.bias, solution.terms])
        np.testing.assert_allclose(found, best.astype(float), atol=1e-6)


def test_the_bias_of_a_given_policy():
    mdp = jm.from_dense(
        np.array([[[0.0, 1], [1, 0]], [[1, 0], [1, 0]]]), np.array([[2.0, 5], [0, 0]])
    )
    solution = jm.evaluate(mdp, jm.BiasOptimal(), np.array([0, 0]))
    np.testing.assert_allclose([solution.value, solution.bias], [[1, 1], [0.5, -0.5]], atol=1e-6)
    assert solution.policy_loss >= 4


def test_a_bad_order_is_refused():
    with pytest.raises(jm.ModelError, match="whole number"):
        jm.BiasOptimal(-1)
