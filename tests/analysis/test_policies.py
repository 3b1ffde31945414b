"""Randomised policies and solutions in place of actions, against dense linear algebra."""

import jax
import numpy as np
import pytest
from scipy import sparse

import jaxmdp as jm

HALF, KEY = jm.Discounted(0.5), jax.random.key(0)


def example(seed=0, n=5, width=3):
    rng = np.random.default_rng(seed)
    law, policy = rng.dirichlet(np.ones(n), (n, width)), rng.dirichlet(np.ones(width), n)
    return law, rng.normal(size=(n, width)), policy


def value(law, rewards, policy, discount):
    kernel = (policy[..., None] * discount * law).sum(1)
    return np.linalg.solve(np.eye(len(law)) - kernel, (policy * rewards).sum(1))


def test_value_of_a_randomised_policy():
    mdp = jm.from_dense(np.ones((1, 2, 1)), [[1, 3]])
    assert np.isclose(jm.evaluate(mdp, HALF, np.array([[0.5, 0.5]])).value[0], 4)


def test_a_solution_serves_as_a_policy():
    mdp = jm.from_dense(np.ones((1, 2, 1)), [[1, 3]])
    assert np.isclose(jm.evaluate(mdp, HALF, jm.solve(mdp, HALF)).value[0], 6)


@pytest.mark.parametrize("shape", [(5, 3), (5, 3, 5)])
def test_each_action_keeps_its_own_discount(shape):
    law, rewards, policy = example()
    discount = np.random.default_rng(1).uniform(0.1, 0.9, shape)
    mdp, criterion = jm.from_dense(law, rewards, sense="min"), jm.Discounted(discount)
    expected = value(law, rewards, policy, discount.reshape(5, 3, -1))
    np.testing.assert_allclose(jm.evaluate(mdp, criterion, policy).value, expected, atol=1e-6)
    visits = jm.occupancy(mdp, criterion, policy, 2)
    assert np.isclose((visits.pairs * rewards).sum(), expected[2])


@pytest.mark.thorough
def test_a_soft_solution_is_worth_its_value_with_the_entropy():
    law, rewards, _ = example()
    mdp, soft = jm.from_dense(law, rewards), jm.Discounted(0.8, temperature=0.7)
    solution = jm.solve(mdp, soft)
    np.testing.assert_allclose(jm.evaluate(mdp, soft, solution).value, solution.value, atol=2e-6)
    plain = jm.evaluate(mdp, jm.Discounted(0.8), solution)
    expected = value(law, rewards, solution.probabilities, 0.8)
    np.testing.assert_allclose(plain.value, expected, atol=1e-6)
    np.testing.assert_allclose(plain.probabilities, solution.probabilities)
    assert plain.policy_loss >= (jm.solve(mdp, jm.Discounted(0.8)).lower - expected).max()


def test_a_soft_solution_without_its_probabilities_is_refused():
    mdp = jm.from_dense(*example()[:2])
    result = jm.sweep(lambda t: (mdp, jm.Discounted(0.5, temperature=t)), {"t": [1.0]})
    with pytest.raises(jm.ModelError, match="randomised"):
        jm.simulate(mdp, result[0], KEY, 3)


@pytest.mark.parametrize("criterion", [HALF, jm.FiniteHorizon(60, 0.5)])
@pytest.mark.thorough
def test_policy_gradient(x64, criterion):
    law, rewards, policy = example()
    mdp, move = jm.from_dense(law, rewards), policy - example(1)[2]
    slope = jax.jit(jax.grad(lambda p: jm.evaluate(mdp, criterion, p).value[0]))(policy)
    ends = [value(law, rewards, policy + step * move, 0.5)[0] for step in (1e-6, -1e-6)]
    assert np.isclose((slope * move).sum(), (ends[0] - ends[1]) / 2e-6, rtol=1e-6)


@pytest.mark.thorough
def test_a_policy_with_zeros_closed_over_under_jit(x64):
    mdp = jm.from_dense([[[0.5, 0.5], [0, 1], [1, 0]], [[0, 1]] * 3], [[1, 4, 0], [0, 0, 0]])
    policy, total = np.array([[0.5, 0.5, 0], [1, 0, 0]]), jm.Total(np.array([False, True]))
    assert np.isclose(jax.jit(lambda: jm.evaluate(mdp, total, policy).value[0])(), 2.5 / 0.75)


@pytest.mark.thorough
def test_ragged_pairs_in_any_order():
    """One state has far more actions than the others, so its pairs fill several rows."""
    rng, n = np.random.default_rng(0), 3000
    states = np.r_[np.arange(n), np.zeros(200, int)]
    actions = np.r_[np.full(n, 7), 10 + np.arange(200)]
    order = rng.permutation(len(states))
    states, actions, ends = states[order], actions[order], rng.integers(0, 3, len(states))
    rows = sparse.csr_array((np.ones(len(ends)), (np.arange(len(ends)), ends)), (len(ends), n))
    mdp = jm.from_pairs(states, actions, rows, 1.0 * actions)
    policy = np.where(states > 0, 1, 0.25 * (actions == 10) + 0.75 * (actions == 209))
    mixing = sparse.csr_array((policy, (states, np.arange(len(ends)))))
    np.testing.assert_allclose(
        jm.PolicyChain(mdp, policy).matrix[:9].toarray(), (mixing @ rows)[:9].toarray()
    )
    expected = np.linalg.solve(np.eye(3) - (mixing @ rows)[:3, :3] / 2, (mixing @ actions)[:3])
    np.testing.assert_allclose(jm.evaluate(mdp, HALF, policy).value[:3], expected, atol=1e-6)
    assert np.isclose(jm.occupancy(mdp, HALF, policy).pairs @ actions, expected[0])
    runs = jm.simulate(mdp, policy, KEY, 1, runs=4000)
    assert set(runs.actions[:, 0]) == {10, 209} and (runs.rewards == runs.actions).all()
    assert abs((runs.actions == 10).mean() - 0.25) < 0.03


def test_the_chain_weighs_each_action_by_its_duration():
    mdp = jm.from_dense([[[0, 1], [0, 1]], [[1, 0], [1, 0]]], np.zeros((2, 2)))
    chain = jm.PolicyChain(mdp, [[0.5, 0.5], [1, 0]], durations=[[1, 5], [1, 9]])
    np.testing.assert_allclose(chain.stationary, [0.75, 0.25])


def test_a_square_array_keeps_its_old_meaning():
    mdp = jm.from_dense([[[1, 0], [1, 0]], [[0, 1], [0, 1]]], [[1, 2], [4, 8]])
    horizon, policy = jm.FiniteHorizon(2), np.eye(2, dtype=int)
    assert jm.evaluate(mdp, horizon, policy).value.tolist() == [3, 12]
    assert jm.evaluate(mdp, horizon, jm.Randomized(policy)).value.tolist() == [2, 16]
    with pytest.warns(UserWarning, match="Randomized"):
        jm.evaluate(mdp, horizon, 1.0 * policy)
    with pytest.raises(jm.ModelError, match="shape"):
        jm.evaluate(mdp, HALF, jm.solve(mdp, horizon))
    by_step = jm.Randomized([np.full((2, 2), 0.5), policy])
    assert jm.evaluate(mdp, horizon, by_step).value.tolist() == [2.5, 14]


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        ([[0.5, 0.4], [1, 0]], "state 0: .* sum to 0.9"),
        ([[1.5, -0.5], [1, 0]], "state 0, action 1"),
        ([[1, 0], [0.5, 0.5]], "state 1, action 1: .* not admissible"),
        (np.ones((2, 3)) / 3, r"\(2, 2\) for probabilities"),
    ],
)
def test_bad_probabilities_are_named(policy, words):
    mdp = jm.from_dense(np.full((2, 2, 2), 0.5), [[0, 1], [0, -np.inf]])
    with pytest.raises(jm.ModelError, match=words):
        jm.evaluate(mdp, HALF, policy)


@pytest.mark.thorough
def test_bad_traced_probabilities_prove_nothing():
    mdp = jm.from_dense(np.full((2, 2, 2), 0.5), np.ones((2, 2)))
    both = jax.jit(lambda p: (jm.evaluate(mdp, HALF, p), jm.occupancy(mdp, HALF, p)))
    solution, visits = both(np.full((2, 2), 0.4))
    assert solution.status == jm.Status.INVALID and (solution.upper == np.inf).all()
    assert np.isnan(visits.states).all() and visits.error == np.inf


def test_a_subnormal_reward_keeps_its_sign_in_the_mixture():
    mdp = jm.from_dense(np.ones((1, 2, 1), np.float32), np.float32([[-4e-45, 0]]))
    assert jm.evaluate(mdp, jm.Total(), [[0.5, 0.5]]).upper[0] == -np.inf
