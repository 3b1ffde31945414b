"""Numbers that play no part in a finite horizon must have no effect on it."""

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
