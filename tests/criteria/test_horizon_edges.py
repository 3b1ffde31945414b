"""Numbers that play no part in a finite horizon must have no effect on it."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmdp as jm


@pytest.mark.parametrize("wrap", [lambda table: table, lambda table: jm.robust.l1(table, 0)])
def test_rewards_that_cancel_do_not_widen_a_probability(wrap):
    mdp = wrap(jm.from_dense(np.full((2, 1, 2), 0.5), np.array([[[1e14, 1 - 1e14]]] * 2)))
    solution = jm.solve(mdp, jm.Reach(np.arange(2) == 1, within=3), tol=1e-12)
    assert solution.converged and solution.lower[0] <= 7 / 8 <= solution.upper[0]


def test_a_pair_that_a_step_bars_may_have_any_discount():
    mdp = jm.from_dense(np.full((2, 2, 2), 0.5), np.zeros((2, 2)))
    rewards, discount = np.array([[[-np.inf, 1], [0, 0]]] * 2), np.array([[np.nan, 0.5], [0.5] * 2])
    criterion = jm.FiniteHorizon(2, discount, by_step={"rewards": rewards})
    assert jm.solve(mdp, criterion, engine="host").value.tolist() == [1.25, 0.25]


RARE = np.float32(1e-30)


def rarely_up(state, event, chance):
    return jnp.minimum(state + event, 2), jnp.where(event == 1, chance, 1), 0.0


def two_rare_draws(**options):
    steps = [jm.Decision(lambda state, *_: (state, 1.0)), *[jm.Chance(rarely_up, 2)] * 2]
    return jm.from_afterstates(3, 1, steps, params=RARE, **options), 1.0, None


def a_rare_draw_between_points():
    def step(x, action, event, chance):
        return x + jnp.where((event == 1) & (x == 0), chance, 0), rarely_up(0, event, chance)[1], 1

    points = jm.Interpolated([0.0, 1.0])
    return jm.from_function(points, 1, 2, step, params=RARE, tabulate=False), 1.0, None


def rare_table():
    law = np.float32([[[1, 0], [1, RARE]], [[0, 1], [0, 1]]])
    return jm.from_dense(law, np.float32([[1, 2], [0, 0]]))


def a_small_discount_function():
    def step(state, action, event, chance):
        return jnp.maximum(state, event), rarely_up(0, event, chance)[1], 1

    return jm.from_function(2, 1, 2, step, params=RARE), lambda *at: at[-1], None


@pytest.mark.parametrize(
    "pose",
    [
        two_rare_draws,
        pytest.param(lambda: two_rare_draws(tabulate=False), marks=pytest.mark.thorough),
        a_rare_draw_between_points,
        a_small_discount_function,
        lambda: (rare_table(), np.full((2, 2, 2), RARE), [1, 0]),
        lambda: (rare_table(), 1.0, jm.Randomized(np.float32([[1, RARE], [1, 0]]))),
    ],
)
def test_a_product_that_underflows_does_not_hide_a_forbidden_end(pose):
    mdp, discount, policy = pose()
    terminal = np.float32([0] * (mdp.n_states - 1) + [-np.inf])
    horizon = jm.FiniteHorizon(1, discount, terminal)
    found = jm.solve(mdp, horizon) if policy is None else jm.evaluate(mdp, horizon, policy)
    assert found.value.dtype == np.float32 and found.upper[0] == -np.inf
