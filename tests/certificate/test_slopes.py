"""Derivatives that could be plausible and wrong. Each is right, or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmdp as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")


def right_or_nan(found, truth, rtol):
    return np.isnan(found).all() or np.allclose(found, truth, rtol=rtol, atol=0)


@pytest.mark.thorough
def test_the_gain_of_a_slow_walk_by_its_rewards():
    states = np.arange(600)
    moves = np.stack([np.minimum(states + 1, 599), np.maximum(states - 1, 0)], 1)[:, None]
    mdp = jm.from_successors(moves, np.full((600, 1, 2), 0.5), np.zeros((600, 1)))

    def gain(rewards):
        return jm.solve(mdp.replace(rewards=rewards), jm.Average(), max_iterations=20000).value[0]

    assert right_or_nan(jax.jit(jax.grad(gain))((states / 600)[:, None]), 1 / 600, 1e-2)


@pytest.mark.thorough
def test_the_gain_by_a_probability_of_zero(x64):
    """The gain is (5 + 7 p) / (1 + p). State 2 has nothing to do with it."""

    def rows(p):
        return jnp.array([[1 - p, p, 0], [1, 0, 0], [0, 0, 1]])[:, None]

    mdp = jm.from_dense(np.asarray(rows(0.0)), np.array([[5.0], [7], [0]]))
    slope = jax.grad(lambda p: jm.solve(mdp.replace(probabilities=rows(p)), jm.Average()).value[0])
    assert np.isclose(slope(0.0), 2)


def test_reaching_by_a_probability_of_zero(x64):
    def rows(p):
        return jnp.eye(3).at[0].set(jnp.array([0, p, 1 - p]))[:, None]

    mdp = jm.from_dense(np.asarray(rows(0.0)), np.zeros((3, 1)))
    goal = jm.Reach(np.array([False, True, False]))
    slope = jax.grad(lambda p: jm.solve(mdp.replace(probabilities=rows(p)), goal).value[0])
    assert np.isclose(slope(0.0), 1)


@pytest.mark.thorough
def test_a_rare_win_with_states_in_any_order(x64):
    """The probability is 1e-18."""
    states, label = np.arange(200), np.random.default_rng(0).permutation(200)
    moves = np.empty((200, 1, 2), int)
    moves[label, 0] = label[np.stack([np.minimum(states + 1, 199), np.maximum(states - 1, 0)], 1)]

    def rows(p):
        return jnp.broadcast_to(jnp.stack([p, 1 - p]), (200, 1, 2))

    mdp = jm.from_successors(moves, np.asarray(rows(0.45)), np.zeros((200, 1)))
    win = jm.Reach(states == label[-1], states == label[0])

    def log_chance(p):
        return jnp.log(jm.solve(mdp.replace(probabilities=rows(p)), win, rtol=1e-8).value[label[1]])

    assert np.isclose(jax.jit(jax.grad(log_chance))(0.45), 781.8181818, rtol=1e-6)


@pytest.mark.thorough
def test_a_barred_pair_with_a_temperature_and_nothing_stored(x64):

    def step(state, action, event, p):
        return jnp.clip(state - action + event, 0, 4), 0.5, (state - action + p) ** 0.5

    mdp = jm.from_function(
        5, 3, 2, step, params=0.5, admissible=lambda s, a, p: a <= s, tabulate=False
    )
    soft = jm.Discounted(0.9, temperature=1.0)
    slope = jax.grad(lambda p: jm.solve(mdp.replace(params=p), soft, tol=1e-10).value[0])
    assert np.isclose(jax.jit(slope)(0.5), 3.93989, rtol=1e-5)


@pytest.mark.thorough
def test_a_zero_that_would_join_two_gains_has_no_slope(x64):
    """State 0 gains 5 until it leaks at all, and 7 from then on."""

    def rows(p):
        return jnp.array([[1 - p, p], [0, 1]])[:, None]

    mdp = jm.from_dense(np.asarray(rows(0.0)), np.array([[5.0], [7]]))

    def gain(p):
        return jm.solve(
            mdp.replace(probabilities=rows(p)), jm.Average(), jm.ValueIteration()
        ).value[0]

    forward, backward = jax.jit(lambda p: (jax.jacfwd(gain)(p), jax.grad(gain)(p)))(0.0)
    assert np.isnan(forward) and abs(backward) > 1e300


def test_zeros_that_stay_zero_spoil_no_slope(x64):
    """From the middle of three states the chance to win is p."""
    up, down, ends = np.zeros((3, 3, 1, 3))
    up[1, 0, 2] = down[1, 0, 0] = ends[0, 0, 0] = ends[2, 0, 2] = 1
    mdp, win = jm.from_dense((up + down) / 2 + ends, np.zeros((3, 1))), jm.Reach(np.arange(3) == 2)

    def chance(p):
        return jm.solve(mdp.replace(probabilities=p * up + (1 - p) * down + ends), win).value.sum()

    assert jax.jit(jax.grad(chance))(0.3) == pytest.approx(1)


def test_the_slope_by_a_leak_of_zero(x64):
    """The value is 1 / (1 - (1 - q) / 2)."""
    mdp = jm.from_dense([[[1.0]]], [[1.0]], substochastic=True)

    def value(q):
        return jm.solve(
            mdp.replace(probabilities=jnp.full((1, 1, 1), 1 - q)), jm.Discounted(0.5)
        ).value[0]

    assert jax.jit(jax.grad(value))(0.0) == pytest.approx(-2)


@pytest.mark.thorough
def test_a_tiny_discounted_value_has_its_own_digits(x64):
    """A reward n steps away is worth b^n."""
    n = 200
    ahead = np.minimum(np.arange(n + 2) + 1, n + 1)[:, None, None]
    mdp = jm.from_successors(ahead, np.ones(ahead.shape), 1.0 * (np.arange(n + 2) == n)[:, None])
    slope = jax.jit(jax.grad(lambda b: jm.solve(mdp, jm.Discounted(b)).value[0]))(0.7)
    assert slope == pytest.approx(n * 0.7 ** (n - 1), rel=1e-6, abs=0)


def test_a_solve_that_ends_far_from_its_answer_has_no_slope(x64):
    mdp = jm.from_successors([[[0], [0]], [[1], [1]]], np.ones((2, 2, 1)), np.zeros((2, 2)))

    def value(rewards):
        return jm.solve(mdp.replace(rewards=rewards), jm.Discounted(0.5), tol=1e-20).value[0]

    slope = jax.jit(jax.grad(value))
    assert np.isnan(slope(np.array([[1, 2], [-1e30, -1e30]]))).all()
    np.testing.assert_allclose(slope(np.array([[1.0, 2], [3, 3]])), [[0, 2], [0, 0]], atol=1e-12)


def leaning(p, n):
    """Every state leads to state 1 with probability p, and otherwise to state 0."""
    return jnp.zeros((n, 1, n)).at[:, 0, 0].set(1 - p).at[:, 0, 1].set(p)


@pytest.mark.parametrize("far", [-1e7, 5e4])
def test_a_large_value_elsewhere_does_not_round_a_slope_away(far):
    """The value of state 0 is 100 + (100 + p / 8) b / (1 - b)."""

    def rows(p):
        return leaning(p, 3).at[2, 0].set(jnp.array([0.0, 0, 1]))

    mdp = jm.from_dense(np.asarray(rows(0.5)), np.float32([[100], [100.125], [far]]))
    slope = jax.grad(
        lambda p: jm.solve(mdp.replace(probabilities=rows(p)), jm.Discounted(0.9)).value[0]
    )
    assert jax.jit(slope)(0.5) == pytest.approx(9 / 8, rel=0.01)


def test_a_long_horizon_keeps_the_differences_between_its_values():
    mdp = jm.from_dense(np.asarray(leaning(0.5, 2)), np.float32([[1000], [1000.125]]))
    horizon = jm.FiniteHorizon(2001)
    slope = jax.grad(lambda p: jm.solve(mdp.replace(probabilities=leaning(p, 2)), horizon).value[0])
    assert jax.jit(slope)(0.5) == pytest.approx(250, rel=0.01)


@pytest.mark.parametrize(("wide", "penalty"), [(True, -1e11), (False, -1e5)])
@pytest.mark.thorough
def test_a_transient_penalty_does_not_change_the_slope_of_the_gain(wide, penalty):
    with jax.enable_x64(wide):
        rewards = np.r_[0, 1, np.random.default_rng(0).random(197), penalty][:, None]
        mdp = jm.from_dense(np.asarray(leaning(0.5, 200)), rewards)
        slope = jax.grad(
            lambda p: jm.solve(mdp.replace(probabilities=leaning(p, 200)), jm.Average()).value[0]
        )
        assert jax.jit(slope)(0.5) == pytest.approx(1, rel=1e-6 if wide else 5e-3)
