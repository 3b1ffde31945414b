"""What a solution shows, and computes on request."""

from fractions import Fraction

import numpy as np
import pytest

import jaxmdp as jm


def test_a_late_mask_is_that_of_the_discounts_that_were_solved():
    # State 0 takes 1 now, or moves to a state that is worth 10.
    successors, rewards = [[[2], [1]], [[2], [2]], [[2], [2]]], [[1.0, 0], [10, 10], [0, 0]]
    mdp = jm.shard(jm.from_successors(successors, np.ones((3, 2, 1)), rewards))
    discounts = np.full(3, 0.5)
    solution = jm.solve(mdp, jm.Discounted(discounts))
    discounts[0] = 0
    assert solution.active[0].tolist() == [False, True]


@pytest.mark.parametrize("thirds", [1, 2, -1, -2])
def test_bounds_hold_as_they_are_shown(thirds):
    solution = jm.solve(jm.from_dense([[[1.0]]], [[thirds / 4]]), jm.Discounted(0.25))
    lower, upper = map(Fraction, repr(solution).splitlines()[-1].split()[2:4])
    assert lower <= Fraction(thirds, 3) <= upper
