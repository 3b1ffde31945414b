"""Cancellation, narrowing and unused penalties, each with the right result."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmdp as jm
from jaxmdp.backend.signs import lifted, signs_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")


@pytest.mark.parametrize(("dtype", "bonus"), [(np.float32, 0.01), (np.float64, 1e-11)])
def test_a_bet_whose_mean_rounds_to_zero(dtype, bonus):
    law, prizes = np.array([0.1, 0.9], dtype), np.array([9e6, -1e6], dtype)
    steps = [
        jm.Decision(lambda state, action, p: (action, p["pay"][action]), to=2),
        jm.Chance(lambda bets, event, p: (0 * bets, p["law"][event], bets * p["prizes"][event]), 2),
    ]
    params = {"law": law, "prizes": prizes, "pay": np.array([bonus, 0], dtype)}
    solution = jm.solve(jm.from_afterstates(1, 2, steps, params=params), jm.Discounted(0.5))
    exact = [Fraction(float(p)) for p in law]
    truth = 2 * sum(p * Fraction(float(x)) for p, x in zip(exact, prizes, strict=True)) / sum(exact)
    assert float(solution.lower[0]) <= truth <= float(solution.upper[0])
    assert solution.active[0, 1]


def test_a_float64_leak_under_a_float32_jit():
    """The process stops with probability 1e-8 a step, so its gain is 0."""
    rows = np.array([[[1 - 1e-8]]])
    mdp = jm.from_dense(rows, [[1.0]], substochastic=True)
    solve = jax.jit(lambda r: jm.solve(mdp.replace(rewards=r, probabilities=rows), jm.Average()))
    solution = solve(np.ones((1, 1)))
    assert solution.lower[0] <= 0 <= solution.upper[0]


def test_a_subnormal_loop_reward_under_jit():
    mdp = jm.from_dense(np.ones((1, 1, 1)), [[1.0]])
    solve = jax.jit(lambda r: jm.solve(mdp.replace(rewards=r), jm.Total()))
    solution = solve(np.full((1, 1), 1e-40, np.float32))
    assert solution.upper[0] == np.inf


@pytest.mark.parametrize(("steps", "tol"), [(300, None), (5000, 1e-6)])
def test_a_long_horizon_with_one_discount_above_one(steps, tol):
    """It contracts in a weighted norm, so one error for all states would grow without need."""
    mdp = jm.from_dense([[[0.5, 0.5]], [[0.5, 0.5]]], [[1.0], [2.0]])
    solution = jm.solve(mdp, jm.FiniteHorizon(steps, np.array([1.2, 0.6])), tol=tol)
    assert solution.converged and np.all(solution.upper - solution.lower <= 1e-6)


def test_an_unused_penalty_per_transition_under_jit(x64):
    rng = np.random.default_rng(0)
    law, rewards = rng.random((20, 3, 4)), rng.random((20, 3, 4))
    law /= law.sum(-1, keepdims=True)
    rewards[:, 2] = -1e30
    mdp = jm.from_successors(rng.integers(0, 20, law.shape), law, rewards)
    traced = jax.jit(lambda r: jm.solve(mdp.replace(rewards=r), jm.Discounted(0.95)))(rewards)
    assert traced.policy_loss <= 1e-6
    assert np.array_equal(traced.policy, jm.solve(mdp, jm.Discounted(0.95)).policy)


def test_an_unused_penalty_in_a_generated_model_under_jit():

    def day(stock, order, demand, p):
        shelf = jnp.minimum(stock + order, 5)
        sold = jnp.minimum(shelf, demand)
        profit = jnp.where(stock + order > 5, p["penalty"], 3.0 * sold - order - 0.1 * shelf)
        return shelf - sold, p["law"][demand], profit

    law = np.array([0.2, 0.5, 0.3])
    mdp = jm.from_function(6, 4, 3, day, params={"law": law, "penalty": -1e30})

    def solve(penalty):
        return jm.solve(mdp.replace(params={"law": law, "penalty": penalty}), jm.Discounted(0.95))

    solution = jax.jit(solve)(-1e30)
    assert solution.policy.tolist() == [2, 1, 0, 0, 0, 0] and solution.policy_loss < 0.01


def bet(form, law, prizes, dtype=np.float64):
    """One state, which takes the same bet for ever."""
    law, prizes = np.array(law, dtype), np.array(prizes, dtype)
    if form == "table":
        return jm.from_successors(
            np.zeros((1, 1, len(law)), int), law[None, None], prizes[None, None]
        )
    params = {"law": law, "prizes": prizes}
    return jm.from_function(
        1, 1, len(law), lambda s, a, e, p: (s, p["law"][e], p["prizes"][e]), params=params
    )


@pytest.mark.parametrize("form", ["table", "function"])
def test_a_loop_is_free_only_if_its_bet_is_exactly_fair(form):
    for law, prizes in ([[0.5, 0.5], [0.1, -0.1]], [[1 / 3] * 3, [9.7, 0, -9.7]]):
        fair = jm.solve(bet(form, law, prizes), jm.Total())
        assert fair.lower == fair.upper == 0
    assert 0.1 * 9 - 0.9 == 0 < Fraction(0.1) * 9 - Fraction(0.9)
    with pytest.raises(jm.ModelError, match="zero within rounding"):
        jm.solve(bet(form, [0.1, 0.9], [9, -1]), jm.Total())
    assert jm.solve(bet(form, [0.5, 0.5], [5e-324, 0]), jm.Total()).lower == np.inf


def test_narrowing_does_not_make_a_bet_fair():
    def total(law):
        mdp = bet("table", law, [0, 0])
        return jax.jit(lambda r: jm.solve(mdp.replace(rewards=r), jm.Total()))(
            np.float32([[[1, -1]]])
        )

    assert total([0.5, 0.5]).converged and total([0.5 + 1e-10, 0.5 - 1e-10]).upper == np.inf


def test_the_zeros_of_a_generated_total_are_exact():
    def step(state, action, event, _):
        return jnp.maximum(state - event, 0), 0.5, jnp.where(state > 1, 3.0 * event - 2.5, 0)

    solution = jm.solve(jm.from_function(4, 1, 2, step), jm.Total())
    assert (solution.lower[:2] == 0).all() and (solution.upper[:2] == 0).all()
    assert solution.lower[3] <= -4 <= solution.upper[3]


def trap():
    """State 0 can earn 1 or 2 for ever, and need never enter state 1."""
    return jm.from_successors(
        [[[0], [0], [1]], [[1]] * 3], np.ones((2, 3, 1)), [[1, 2, 0], [-1e30] * 3]
    )


def test_one_huge_value_does_not_excuse_bounds_that_say_nothing_of_the_others():
    solution = jm.solve(trap(), jm.Discounted(0.5))
    assert solution.status == jm.Status.PRECISION and solution.lower[0] <= 4 <= solution.upper[0]


def test_a_finite_horizon_keeps_a_huge_value_from_the_states_that_avoid_it():
    solution = jm.solve(trap(), jm.FiniteHorizon(5))
    assert (
        solution.converged
        and 10 - 1e-12 <= solution.lower[0] <= 10 <= solution.upper[0] <= 10 + 1e-12
    )


def test_the_bias_takes_no_scale_from_an_unused_penalty():
    """Both ways to state 1 have the same gain, and the second pays 1 more."""
    rewards = np.array([[0, 1, -1e30], [0, 0, 0]])
    mdp = jm.from_successors(np.ones((2, 3, 1), int), np.ones((2, 3, 1)), rewards)
    traced = jax.jit(lambda r: jm.solve(mdp.replace(rewards=r), jm.BiasOptimal()))(rewards)
    for solution in (jm.solve(mdp, jm.BiasOptimal()), traced):
        assert solution.converged and np.allclose(solution.bias, [1, 0], atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_compiled_code_sees_the_sign_of_every_subnormal(dtype, x64):
    info = np.finfo(dtype)
    sizes = np.array([0, info.smallest_subnormal, info.tiny / 2, info.tiny, 1, np.inf], dtype)
    values = np.tile(np.r_[sizes, -sizes], 50)
    np.testing.assert_array_equal(jax.jit(signs_of)(values), [values > 0, values < 0])
    np.testing.assert_array_equal(np.sign(np.asarray(jax.jit(lifted)(values))), np.sign(values))
