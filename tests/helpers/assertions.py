"""Assertions about a solution, for reference values that are floats or fractions."""

import numpy as np
import pytest

import jaxmdp as jm


def encloses(solution, expected, rtol=0.0, atol=0.0):
    """Whether the bounds hold values that are good to `atol + rtol * abs(expected)`."""
    expected = np.asarray(expected)
    if rtol or atol:
        slack = atol + rtol * np.abs(np.nan_to_num(expected.astype(float)))
        return ((solution.lower <= expected + slack) & (expected - slack <= solution.upper)).all()
    lower, upper = (np.asarray(x, float).astype(object) for x in (solution.lower, solution.upper))
    return ((lower <= expected) & (expected <= upper)).all()


def starts_within(solution, truth):
    """Whether the bounds of state 0 hold a number, compared exactly."""
    return float(solution.lower[0]) <= truth <= float(solution.upper[0])


def assert_encloses(solution, reference, slack=1e-9):
    """The reference is in floating point, and good to about `slack`."""
    assert encloses(solution, reference, atol=slack)


def assert_solved(solution, optimum, width=1e-4):
    """Converged, with narrow bounds that hold."""
    assert solution.converged and encloses(solution, optimum)
    assert (solution.upper - solution.lower).max() <= width


def unconverged(mdp, criterion):
    """A solve that must warn."""
    with pytest.warns(jm.ConvergenceWarning):
        return jm.solve(mdp, criterion)
