"""Seeded slices of the checkers of elimination under `Average` and of unlisted successors."""

import pytest
from checker import countable, elimination


@pytest.mark.parametrize("seed", [0, pytest.param(3, marks=pytest.mark.thorough)])
def test_no_optimal_action_is_lost(seed):
    assert elimination.check(seed, 10)["eliminated"] > 0


def test_bounds_hold_with_successors_that_are_not_listed():
    assert countable.check(0, 5)["solutions"] == 40
