"""Backward induction against exact arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.exact import check_bounds, normalised, rational
from helpers.exact_average import check_horizon_seed

import jaxmdp as jm

TRANSITIONS = np.array([[[1.0, 0], [0, 1]], [[1, 0], [1, 0]]])
REWARDS = np.array([[1.0, 0], [3, 3]])


def now_or_later():
    """Take 1 now, or 3 a step later."""
    return jm.from_dense(TRANSITIONS, REWARDS)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_promises_hold(dtype):
    for seed in range(40):
        assert all(solution.converged for solution in check_horizon_seed(seed, dtype))


def test_the_policy_depends_on_the_steps_left():
    assert jm.solve(now_or_later(), jm.FiniteHorizon(1)).policy[:, 0].tolist() == [0]
    assert jm.solve(now_or_later(), jm.FiniteHorizon(2)).policy[:, 0].tolist() == [1, 0]
    long = jm.solve(now_or_later(), jm.FiniteHorizon(600))
    assert long.value[0] == 900 and long.policy[:, 0].tolist() == [1, 0] * 300


def test_a_stationary_policy_and_a_discount_per_pair():
    staying = jm.evaluate(now_or_later(), jm.FiniteHorizon(600), np.array([0, 0]))
    assert staying.value.tolist() == [600, 602] and 300 <= staying.policy_loss < 301
    discount = np.array([[1, 0.25], [1, 1]])
    assert jm.solve(now_or_later(), jm.FiniteHorizon(2, discount)).value.tolist() == [2, 4]


@pytest.mark.parametrize("limit", [{"max_iterations": 0}, {"max_iterations": 3}, {"time_limit": 0}])
def test_a_run_that_is_cut_short_claims_nothing(limit):
    with pytest.warns(jm.ConvergenceWarning):
        solution = jm.solve(now_or_later(), jm.FiniteHorizon(600), **limit)
    assert (solution.lower == -np.inf).all() and (solution.upper == np.inf).all()
    assert solution.policy.shape == (600, 2) and np.isin(solution.policy, (0, 1)).all()


def test_a_tolerance_below_the_floor_is_reported():
    with pytest.warns(jm.ConvergenceWarning, match="floor"):
        jm.solve(now_or_later(), jm.FiniteHorizon(2), tol=1e-20)


@pytest.mark.thorough
def test_derivatives_of_the_first_two_orders():
    def value(rewards, discount, terminal):
        criterion = jm.FiniteHorizon(3, discount, terminal)
        return jm.solve(now_or_later().replace(rewards=rewards), criterion).value[0]

    # The best plan waits, takes 3, and takes 1: 3 d + d^2 + d^3 terminal[0].
    point = (REWARDS, 0.9, jnp.zeros(2))
    rewards, discount, terminal = jax.grad(value, (0, 1, 2))(*point)
    np.testing.assert_allclose(rewards, [[0.81, 1], [0.9, 0]], rtol=1e-6)
    np.testing.assert_allclose([discount, *terminal], [4.8, 0.729, 0], rtol=1e-6)
    np.testing.assert_allclose(jax.hessian(value, 1)(*point), 2, rtol=1e-6)


@pytest.mark.thorough
def test_vmap_reports_bad_numbers_and_policies():
    def both(terminal, policy):
        criterion = jm.FiniteHorizon(2, terminal=terminal)
        return jm.solve(now_or_later(), criterion), jm.evaluate(now_or_later(), criterion, policy)

    terminals, policies = jnp.array([[0, 5], [0, jnp.nan], [0, 0]]), jnp.array([0, 0, 7])
    best, own = jax.jit(jax.vmap(both))(terminals, jnp.stack([policies, policies], 1))
    assert best.converged.tolist() == [True, False, True] and best.value[0].tolist() == [6, 8]
    assert own.converged.tolist() == [True, False, False] and own.value[0].tolist() == [2, 4]


@pytest.mark.thorough
def test_a_generated_model_agrees_with_its_table():
    mdp = jm.problems.forest()
    generated, table = (jm.solve(m, jm.FiniteHorizon(3, 0.9)) for m in (mdp, mdp.to_table()))
    np.testing.assert_allclose(generated.value, [2.6973, 5.9373, 9.9373])
    assert (generated.policy == table.policy).all()


def test_bad_input_is_named():
    for criterion, message in [
        (lambda: jm.FiniteHorizon(1.5), "whole number"),
        (lambda: jm.FiniteHorizon(2, -1.0), "discount"),
        (lambda: jm.FiniteHorizon(2, terminal=[0, np.nan]), "state 1"),
        (lambda: jm.FiniteHorizon(2, terminal=[0]), "shape"),
    ]:
        with pytest.raises(jm.ModelError, match=message):
            jm.solve(now_or_later(), criterion())
    with pytest.raises(jm.ModelError, match="step 1, state 0, action 2"):
        jm.evaluate(now_or_later(), jm.FiniteHorizon(2), np.array([[0, 0], [2, 0]]))


@pytest.mark.thorough
def test_the_bounds_move_with_the_value_and_a_failed_run_has_no_derivative():
    def fields(reward, limit, action):
        mdp = jm.from_dense(np.ones((1, 1, 1)), np.ones((1, 1)))
        mdp = mdp.replace(rewards=reward * jnp.ones((1, 1)))
        found = jm.evaluate(mdp, jm.FiniteHorizon(3), action[None], max_iterations=limit)
        return jnp.stack([found.value[0], found.lower[0], found.upper[0], found.policy_loss])

    slopes = jax.jit(jax.jacfwd(fields))
    assert slopes(1.0, 3, 0).tolist() == [3, 3, 3, 0]
    assert np.isnan(slopes(1.0, 2, 0)[:3]).all() and np.isnan(slopes(1.0, 3, 7)[:3]).all()


def _with_forbidden_ends(law, rewards, terminal, steps, policy=None):
    value = terminal
    for step in reversed(range(steps)):
        ruined = value == -np.inf
        q = np.where((law != 0) @ ruined, -np.inf, rewards + law @ np.where(ruined, 0, value))
        value = q.max(1) if policy is None else q[np.arange(len(q)), policy[step]]
    return value


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.thorough
def test_a_terminal_value_of_minus_infinity(x64, traced):
    def solve(mdp, terminal):
        return jm.solve(mdp, jm.FiniteHorizon(3, terminal=terminal))

    solve, ruined = jax.jit(solve) if traced else solve, 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        law = np.eye(4)[rng.integers(0, 4, (4, 2, 2))] * np.array([1, 1e-310])[:, None]
        law, rewards = law.sum(2), rng.normal(size=(4, 2))
        terminal = np.where(rng.random(4) < 0.3, -np.inf, rng.normal(size=4))
        solution = jax.device_get(solve(jm.from_dense(law, rewards), terminal))
        ends = np.where(terminal == -np.inf, terminal, rational(np.nan_to_num(terminal)))
        exact = (normalised(law), rational(rewards), ends, 3)
        check_bounds(solution, _with_forbidden_ends(*exact))
        check_bounds(solution, _with_forbidden_ends(*exact, solution.policy))
        assert solution.converged
        ruined += np.isinf(solution.value).sum()
    assert 0 < ruined < 40


def test_a_forbidden_end_when_minimising(x64):
    """Waiting in state 0 costs 1 and leaving it 5, but the process must have left by the end."""
    mdp = jm.from_dense([np.eye(2), [[0, 1], [0, 1]]], [[1, 5], [2, 2]], sense="min")
    horizon = jm.FiniteHorizon(3, terminal=[np.inf, 0])
    solution = jm.solve(mdp, horizon)
    assert solution.value[0] == 7 and solution.policy[:, 0].tolist() == [0, 0, 1]
    assert jm.evaluate(mdp, horizon, [0, 0]).value.tolist() == [np.inf, 6]
    slope = jax.grad(lambda costs: jm.solve(mdp.replace(rewards=costs), horizon).value[0])
    assert jax.jit(slope)(np.array([[1.0, 5], [2, 2]])).tolist() == [[2, 1], [0, 0]]
    with pytest.raises(jm.ModelError, match="state 0: the terminal value is -inf"):
        jm.solve(mdp, jm.FiniteHorizon(3, terminal=[-np.inf, 0]))
