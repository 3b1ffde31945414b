"""A seeded slice of the checker's finite horizons."""

import pytest
from checker.horizon import check

MORE = [pytest.param(seed, marks=pytest.mark.thorough) for seed in (0, 2, 3, 4)]


@pytest.mark.parametrize("seed", [1, *MORE])
def test_nothing_is_found(seed):
    assert check(seed)["solutions"] > 30
