"""Pairs that are barred and admitted again, and models that a transformation returns."""

import jax
import numpy as np
import pytest
from helpers.assertions import assert_solved, unconverged

import jaxmdp as jm

STAY_OR_LEAVE = np.array([[[1.0, 0], [0, 1]], [[0, 1], [0, 1]]])
REWARDS = np.array([[1.0, 0], [0, 0]])
BARRED = np.array([[-np.inf, 0], [0, 0]])
SECOND = np.array([False, True])


def test_a_pair_that_is_admitted_again_has_its_row():
    mdp = jm.from_dense(STAY_OR_LEAVE, REWARDS).replace(rewards=BARRED, probabilities=STAY_OR_LEAVE)
    assert_solved(jm.solve(mdp.replace(rewards=REWARDS), jm.Discounted(0.5)), [2, 0])


def test_a_pair_with_an_invalid_row_is_not_admitted_again():
    broken = np.where(np.isinf(BARRED)[..., None], np.nan, STAY_OR_LEAVE)
    mdp = jm.from_dense(STAY_OR_LEAVE, REWARDS).replace(rewards=BARRED, probabilities=broken)
    assert_solved(jm.solve(mdp, jm.Discounted(0.5)), [0, 0])
    with pytest.raises(jm.ModelError, match="state 0, action 0"):
        mdp.replace(rewards=REWARDS)
    mended = mdp.replace(rewards=REWARDS, probabilities=STAY_OR_LEAVE)
    assert_solved(jm.solve(mended, jm.Discounted(0.5)), [2, 0])


def test_a_model_returned_from_jit_stops_where_its_numbers_say():
    mdp = jm.from_dense([[[1.0]]], [[-2.0]], substochastic=True)
    replace = jax.jit(lambda rows: mdp.replace(probabilities=rows))
    assert_solved(jm.solve(replace(np.full((1, 1, 1), 0.75)), jm.Total()), -8, 1e-3)


@pytest.mark.parametrize(
    "changes", [{"probabilities": STAY_OR_LEAVE * np.nan}, {"rewards": REWARDS - np.inf}]
)
def test_a_bad_model_returned_from_jit_does_not_converge(changes):
    mdp = jm.from_dense(STAY_OR_LEAVE, REWARDS)
    bad = jax.jit(lambda changes: mdp.replace(**changes))(changes)
    for criterion in (jm.Reach(SECOND), jm.Total()):
        with pytest.raises(jm.ModelError, match="invalid numbers"):
            jm.solve(bad, criterion)
    assert unconverged(bad, jm.Average()).status == jm.Status.INVALID
