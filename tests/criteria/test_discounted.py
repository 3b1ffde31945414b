"""Small discounted problems on which other solvers have failed their users."""

import numpy as np
import pytest

import jaxmdp as jm

SOLVERS = [None, jm.ValueIteration(), jm.ModifiedPolicyIteration(), jm.PolicyIteration()]
SWAP = np.array([[[0.0, 1], [1, 0]], [[1, 0], [0, 1]]])


@pytest.mark.parametrize("solver", SOLVERS)
def test_values_are_not_left_shifted(solver):
    solution = jm.solve(jm.from_dense([[[1]]], [[1]]), jm.Discounted(0.99), solver)
    assert solution.value == pytest.approx([100], abs=1e-9)


@pytest.mark.parametrize(
    ("rewards", "discount", "value"),
    [
        ([[0, 0], [0, 0]], 0.9, [0, 0]),
        ([[3, 3], [3, 3]], 0.5, [6, 6]),
        ([[1, 4], [2, -1]], 0, [4, 2]),
    ],
)
def test_a_first_residual_of_zero(rewards, discount, value):
    solution = jm.solve(jm.from_dense(SWAP, rewards), jm.Discounted(discount))
    assert solution.value == pytest.approx(value, abs=1e-12)


@pytest.mark.parametrize("marked_by_reward", [False, True])
def test_an_inadmissible_pair_has_no_effect(marked_by_reward):
    successors, probabilities = [[[99], [0]]], [[[np.nan], [1.0]]]
    if marked_by_reward:
        mdp = jm.from_successors(successors, probabilities, [[-np.inf, 1]])
    else:
        mdp = jm.from_successors(successors, probabilities, [[1e9, 1]], [[False, True]])
    solution = jm.solve(mdp, jm.Discounted([[np.nan, 0.5]]))
    assert solution.value == pytest.approx([2])
    assert solution.policy.tolist() == [1] and solution.active.tolist() == [[False, True]]


def test_ten_float32_tenths_are_a_row():
    mdp = jm.from_dense(np.full((10, 1, 10), 0.1, np.float32), np.ones((10, 1), np.float32))
    solution = jm.solve(mdp, jm.Discounted(0.5))
    assert solution.value.dtype == np.float32 and solution.value == pytest.approx(2, abs=1e-5)


def test_an_iteration_cap_is_not_silent():
    mdp = jm.from_dense(np.eye(2)[:, None], [[0], [1]])
    with pytest.warns(jm.ConvergenceWarning, match="max_iterations"):
        solution = jm.solve(mdp, jm.Discounted(0.999), jm.ValueIteration(), max_iterations=10)
    assert not solution.converged and solution.iterations == 10
    assert (solution.lower <= [0, 1000]).all() and (solution.upper >= [0, 1000]).all()


def test_an_unreachable_state_keeps_its_place():
    mdp = jm.from_successors([[[2]], [[1]], [[2]]], np.ones((3, 1, 1)), [[0], [7], [1]])
    assert jm.solve(mdp, jm.Discounted(0.5)).value == pytest.approx([1, 14, 2], abs=1e-6)


def test_a_tolerance_below_the_floor_ends_promptly():
    with pytest.warns(jm.ConvergenceWarning, match="floor"):
        solution = jm.solve(jm.from_dense(SWAP, [[1, 0], [3, 0]]), jm.Discounted(0.9), tol=1e-20)
    assert solution.status == jm.Status.PRECISION and solution.iterations < 20


def test_a_relative_tolerance_copes_with_a_value_of_zero():
    mdp = jm.from_dense(np.eye(2)[:, None], [[0], [1e-9]])
    solution = jm.solve(mdp, jm.Discounted(0.5), rtol=1e-6)
    assert solution.upper[1] - solution.lower[1] <= 2e-15


def test_a_far_off_start_is_not_taken_for_the_floor():
    mdp = jm.from_dense([[[1, 0], [0, 1]], [[0, 1], [0, 1]]], [[1, 0], [0, 0]])
    solution = jm.solve(mdp, jm.Discounted([0.9, 0.9]), initial=[1e20, 1e20])
    assert solution.value == pytest.approx([10, 0], abs=1e-6)


@pytest.mark.thorough
def test_overflow_is_a_failure_with_infinite_bounds():
    with pytest.warns(jm.ConvergenceWarning):
        solution = jm.solve(jm.from_dense(SWAP, [[1e308, 0], [1e307, 0]]), jm.Discounted(0.99))
    assert not solution.converged and (solution.upper == np.inf).all()


def solve_swap(*arguments, **options):
    return jm.solve(jm.from_dense(SWAP, [[0, 0], [2, 2]]), jm.Discounted(*arguments), **options)
