"""Runs stop at the limit that they are given, and at the floor of the precision."""

import warnings

import numpy as np
import pytest

import jaxmdp as jm
from jaxmdp.sensitivity import Term, solve_converging


def tied(seed, scale, n=300):
    """Most actions tie, up to the rounding of their rewards, and the gain is 3 * scale."""
    rng = np.random.default_rng(seed)
    successors = np.clip(np.arange(n)[:, None, None] + rng.integers(-2, 3, (n, 4, 2)), 0, n - 1)
    successors[:, 0] = np.clip(np.arange(n)[:, None] + [-1, 1], 0, n - 1)
    laws = np.abs(rng.integers(1, 64, (n, 4, 1)) / 64 - [0, 1])
    laws[:, 0] = [0.75, 0.25]
    bias, gaps = rng.integers(-100, 100, n) * scale, (rng.random((n, 4)) < 0.3) * scale
    gaps[:, 0] = 0
    rewards = bias[:, None] - (laws * bias[successors]).sum(-1) - gaps + 3 * scale
    return jm.from_successors(successors, laws, rewards)


def quietly(*problem, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.ConvergenceWarning)
        return jm.solve(*problem, **options)


@pytest.mark.parametrize("criterion", [jm.Average(), jm.Discounted(0.999)])
@pytest.mark.parametrize("seed", range(3))
def test_policy_iteration_does_not_swing_between_ties(seed, criterion):
    solution = quietly(tied(seed, 1e9 / 3), criterion, jm.PolicyIteration(), max_iterations=1000)
    assert solution.status in (jm.Status.CONVERGED, jm.Status.PRECISION)
    if isinstance(criterion, jm.Average):
        assert (solution.lower <= 1e9 + 1e-4).all() and (solution.upper >= 1e9 - 1e-4).all()


@pytest.mark.parametrize("limit", [1, 3, 30, 100])
@pytest.mark.parametrize("solver", [None, jm.PolicyIteration()])
def test_the_limit_counts_the_improvements_on_the_host(solver, limit):
    """The reward at the end of a corridor becomes known one state at a time."""
    n = 2000
    successors = np.clip(np.arange(n)[:, None, None] + np.array([[-1], [1]]), 0, n - 1)
    rewards = np.zeros((n, 2))
    rewards[:, 1], rewards[0, 0], rewards[-1, 1] = -1, 1, 2
    mdp = jm.from_successors(successors, np.ones((n, 2, 1)), rewards)
    solution = quietly(mdp, jm.Average(), solver, max_iterations=limit)
    assert solution.iterations <= limit
    assert (solution.lower <= 2).all() and (solution.upper >= 2).all()


@pytest.mark.parametrize("rate", [0.5, 0.9])
def test_converging_parameters_meet_their_tolerance_under_average(rate):
    transitions = np.array([[[0.5, 0.5], [0, 1]], [[0.25, 0.75], [1, 0]]])
    rewards = np.array([[1.0, 0], [2, 3]])
    mdp = jm.from_dense(transitions, rewards)

    def term(n, needed):
        return Term(mdp.replace(rewards=rewards + rate**n), rate**n, 0)

    solution = solve_converging(term, jm.Average(), tol=1e-8, max_iterations=2000)
    assert solution.converged and (solution.upper - solution.lower).max() <= 1e-8
    assert solution.lower[0] <= 5 / 3 <= solution.upper[0]
