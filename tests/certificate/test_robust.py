"""A slice of the checker for robust models: every kind, and every criterion."""

import pytest
from checker import robust

QUICK = (0, 11, 13, 25)
SLOW = (1, 2, 3, 4, 5, 7, 14, 16, 20, 22, 24, 26, 28)


@pytest.mark.parametrize(
    "seed", [*QUICK, *(pytest.param(seed, marks=pytest.mark.thorough) for seed in SLOW)]
)
def test_robust_bounds_hold(seed):
    assert robust.check(seed, models=3)["solutions"] >= 3
