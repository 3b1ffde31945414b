"""Breakpoints against exact arithmetic and closed forms."""

import numpy as np
import pytest
from checker import analysis
from checker.cells import Cell

import jaxmdp as jm

HALF = jm.Discounted(0.5)


def arms(rewards):
    return jm.from_dense(np.ones((1, len(rewards), 1)), [rewards])


@pytest.mark.parametrize(("criterion", "seed"), [("Discounted by state", 11), ("Total", 7)])
def test_against_exact_arithmetic(criterion, seed):
    counts, failures = analysis.run(Cell(criterion, "table", "ranging", "float64", seed), 5)
    assert failures == [] and counts["breakpoints"]


def test_ties_are_no_breakpoints_and_a_narrow_piece_is_found():
    """Arm 1 touches the envelope at a point, arm 3 repeats arm 2, and arm 4 leads very briefly."""

    def problem(t):
        return arms([-t, 0, t, t, 1.5 * t - 0.5 + 1e-9, 2 * t - 1, 3 * t - 3]), HALF

    path = jm.sensitivity.ranging(problem, -1, 2)
    np.testing.assert_allclose(path.breakpoints, [0, 1 - 2e-9, 1 + 2e-9], rtol=0, atol=1e-12)
    assert path.policies.tolist() == [[0], [2], [4], [5]] and (path.low, path.high) == (-1, 2)


def test_a_state_of_small_values_has_its_own_breakpoint():
    def problem(t):
        rewards = [[1e3 * t, 1e3 * (1 - t)], [1e-3 * t, 0.25e-3]]
        return jm.from_dense(np.eye(2)[:, None].repeat(2, 1), rewards), jm.Discounted(0.9)

    np.testing.assert_allclose(jm.sensitivity.ranging(problem, 0, 1).breakpoints, [0.25, 0.5])


def test_a_terminal_value_may_move():
    mdp = jm.from_dense([np.eye(2)] * 2, [[1, 0], [1, 0]])
    path = jm.sensitivity.ranging(lambda t: (mdp, jm.FiniteHorizon(2, terminal=[0, t])), 0, 5)
    np.testing.assert_allclose(path.breakpoints, [1])
    assert path.policies[:, -1, 0].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (lambda t: (arms([0.1, t * t]), HALF), "reward of state 0, action 1"),
        (lambda t: (arms([0.1, np.sin(2 * np.pi * t)]), HALF), "affine"),
        (lambda t: (arms([0, t]), jm.Discounted(t / 2)), "criterion"),
        (lambda t: (jm.from_dense([[[t, 1 - t]]] * 2, [[0], [1]]), HALF), "transitions of state 0"),
        (lambda t: (arms([0, 1 if t < 1 else -np.inf]), HALF), "admissible"),
        (lambda t: (arms([0, t]), jm.Discounted(0.5, temperature=1)), "temperature"),
        (lambda t: (arms([0, t]), jm.BiasOptimal()), "BiasOptimal"),
        (lambda t: (arms([0, t]), jm.Total()), "infinite"),
    ],
)
def test_other_problems_are_refused(problem, words):
    with pytest.raises(jm.ModelError, match=words):
        jm.sensitivity.ranging(problem, 0, 1)
