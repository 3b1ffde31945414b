"""The status and the bounds at the floor of the precision."""

import jax
import numpy as np
import pytest
from helpers.assertions import assert_solved, unconverged

import jaxmdp as jm

SECOND = np.array([False, True])


def fork(chance):
    """State 0 waits long, and then ends evenly in a state that pays 0 or in one that pays 1."""
    return jm.from_dense([[[1, chance, chance]], [[0, 1, 0]], [[0, 0, 1]]], [[0.0], [0], [1]])


def test_a_transition_too_unlikely_for_float32_still_counts():
    parts = ([[[1, 1e-50]], [[0, 1]]], np.zeros((2, 1)))
    narrow, wide = jm.from_dense(*parts, dtype=np.float32), jm.from_dense(*parts)
    assert_solved(jm.solve(narrow, jm.Reach(SECOND)), 1, 0)
    assert_solved(jax.jit(lambda: jm.solve(wide, jm.Reach(SECOND)))(), 1, 0)


def test_the_rounding_of_a_far_initial_vector_is_no_floor():
    mdp = jm.from_dense([[[0.75]]], [[-2.0]], substochastic=True)
    assert_solved(jm.solve(mdp, jm.Total(), jm.ValueIteration(), initial=[-1e20]), -8)
    assert_solved(jm.solve(mdp, jm.Discounted(1.0), initial=[-1e20]), -8)


@pytest.mark.thorough
def test_bounds_without_a_digit_are_not_converged():
    reach = unconverged(fork(1e-15), jm.Reach(np.arange(3) == 2))
    assert reach.lower[0] <= 0.5 <= reach.upper[0]
    to = np.eye(3)
    loop = [[to[1], to[2]], [to[0], to[2]], [to[2], to[2]]]
    total = jm.solve(jm.from_dense(loop, [[1, -1], [-1 - 1e-13, 0.5], [0, 0]]), jm.Total())
    assert 1.5 - 1e-12 <= total.lower[0] <= 1.5 <= total.upper[0] <= 1.5 + 1e-12


@pytest.mark.parametrize("criterion", [jm.Average(), jm.BiasOptimal()])
@pytest.mark.parametrize("chance", [1e-17, 1e-320])
def test_a_gain_that_hangs_on_a_chance_below_rounding_is_not_converged(criterion, chance):
    solution = unconverged(fork(chance), criterion)
    assert (solution.lower <= [0.5, 0, 1]).all() and (solution.upper >= [0.5, 0, 1]).all()


def test_a_singular_chain_keeps_its_bounds_on_the_gain():
    mdp = jm.from_dense([[[0, 1, 1e-17]], [[1, 0, 0]], [[0, 0, 1]]], [[0.0], [0], [1]])
    solution = unconverged(mdp, jm.BiasOptimal())
    assert (solution.lower <= 1).all() and (solution.upper >= 1).all()


def test_subnormal_chances_do_not_make_the_gain_vary():
    mdp = jm.from_dense([[[1, 1e-320, 0]], [[3e-320, 1, 0]], [[1, 0, 0]]], [[0.0], [1], [1]])
    solution = unconverged(mdp, jm.Average())
    assert solution.status != jm.Status.GAIN_VARIES
    assert (solution.lower <= 0.25).all() and (solution.upper >= 0.25).all()


def test_rounding_does_not_make_a_fair_gamble_infinite():
    mdp = jm.from_dense([[[0.3, 0.7]]] * 2, [[[7.0, -3.0]]] * 2)
    with pytest.raises(jm.ModelError, match="state 0: the total is undefined"):
        jm.solve(mdp, jm.Total())
