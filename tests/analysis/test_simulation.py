"""Simulated runs against the laws and values that they should follow."""

import jax
import numpy as np
import pytest
from helpers.tables import FORMS

import jaxmdp as jm

KEY = jax.random.key(0)


def assert_mean(returns, expected):
    assert abs(returns.mean() - expected) < 4.5 * returns.std() / len(returns) ** 0.5 + 1e-4


@pytest.mark.parametrize("form", ["ragged", "shared", "generated"])
@pytest.mark.thorough
def test_returns_agree_with_the_value(form):
    mdp = jm.problems.perishable() if form == "generated" else FORMS[form]().model(sense="min")
    solution = jm.solve(mdp, jm.Discounted(0.8))
    runs = jm.simulate(mdp, solution, KEY, 80, runs=4000, start=7)
    assert runs.states.shape == (4000, 81) and runs.rewards.dtype == np.float64
    np.testing.assert_array_equal(runs.actions, solution.policy[runs.states[:, :-1]])
    assert_mean(runs.returns(0.8), solution.value[7])


@pytest.mark.parametrize("traced", [False, True])
def test_a_row_is_drawn_with_its_own_rewards_and_its_chance_to_stop(traced):
    law = np.array([[[0.2, 0.0, 0.5]]] * 3)
    mdp = jm.from_dense(law, np.broadcast_to([1.0, 9.0, 3.0], law.shape), substochastic=True)

    def simulate(mdp):
        return jm.simulate(mdp, np.zeros(3, int), KEY, 3, runs=20_000, start=1)

    runs = jax.tree.map(np.asarray, (jax.jit(simulate) if traced else simulate)(mdp))
    shares = np.bincount(runs.states[:, 1]) / 20_000
    np.testing.assert_allclose(shares, [0.2, 0.3, 0.5], atol=0.015)
    np.testing.assert_array_equal(runs.rewards[:, 0], np.array([1, 0, 3])[runs.states[:, 1]])
    np.testing.assert_array_equal(runs.running[:, 1], runs.states[:, 1] != 1)
    assert not runs.rewards[~runs.running].any()


def test_a_policy_for_each_step_and_a_discount_for_each_state():
    mdp = jm.from_successors([[[0], [1]]] * 2, np.ones((2, 2, 1)), [[1, 2], [4, 8]])
    runs = jm.simulate(mdp, [[1, 0], [0, 1], [0, 0]], KEY, start=[0, 1])
    assert runs.states.tolist() == [[0, 1, 1, 0], [1, 0, 0, 0]]
    assert runs.returns([0.5, 0.25]).tolist() == [2 + 4 + 0.5, 4 + 0.25 + 0.125]


@pytest.mark.parametrize(
    ("policy", "start", "words"), [([0, 5], 0, "state 1, action 5"), ([0, 0], 2, "start is 2")]
)
def test_bad_arguments_are_named(policy, start, words):
    mdp = jm.from_dense(np.eye(2)[:, None], [[0], [1]])
    with pytest.raises(jm.ModelError, match=words):
        jm.simulate(mdp, policy, KEY, 5, start=start)


def test_simulating_a_soft_solution_draws_from_its_probabilities():
    mdp = jm.from_dense(np.ones((1, 2, 1)), [[1.0, 1.1]])
    solution = jm.solve(mdp, jm.Discounted(0.9, temperature=1.0))
    runs = jm.simulate(mdp, solution, KEY, steps=10, runs=500)
    assert abs(np.mean(runs.actions) - 0.525) < 0.02


def test_a_randomised_policy_for_each_step_under_jit():
    mdp = jm.from_function(1, 3, 1, lambda s, a, e, p: (s, 1.0, 1.0 * a))
    policy = jm.Randomized(np.array([[[0, 0, 1]], [[0.5, 0.5, 0]]]))
    runs = jax.jit(lambda policy, seed: jm.simulate(mdp, policy, seed, runs=900))(policy, 3)
    np.testing.assert_allclose(np.mean(runs.rewards, 0), [2, 0.5], atol=0.06)


@pytest.mark.thorough
def test_simulating_from_a_mask_or_a_distribution():
    mdp = jm.from_dense(np.eye(3)[:, None], np.zeros((3, 1)))

    def starts(start, **options):
        return jm.simulate(mdp, [0, 0, 0], KEY, 1, start=start, **options).states[:, 0]

    with pytest.raises(jm.ModelError, match="start is a mask"):
        starts(np.array([False, False, True]))
    assert starts(np.array([0.0, 0.0, 1.0])).tolist() == [2]
    shares = np.bincount(starts([0.25, 0, 0.75], runs=2000)) / 2000
    np.testing.assert_allclose(shares, [0.25, 0, 0.75], atol=0.04)
    with pytest.warns(UserWarning, match="floats"):
        assert starts([0, 0, 1]).tolist() == [0, 0, 1]


def test_simulating_with_a_seed_in_place_of_a_key():
    mdp = jm.from_dense(np.full((2, 1, 2), 0.5), [[1.0], [1.0]])
    keys = (KEY, 0, jax.random.PRNGKey(0), np.random.default_rng(0))
    runs = [jm.simulate(mdp, [0, 0], key, steps=20) for key in keys]
    assert all(run.returns() == 20 for run in runs)
    assert runs[0].states.tolist() == runs[1].states.tolist() == runs[2].states.tolist()
    with pytest.raises(jm.ModelError, match=r"jax\.random\.key"):
        jm.simulate(mdp, [0, 0], 0.5, steps=2)
