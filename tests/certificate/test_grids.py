"""A seeded slice of the checker of interpolated axes and monotone search."""

import pytest
from checker import grids

QUICK = (2, 8)
KINDS = [
    pytest.param(k, marks=() if k in QUICK else pytest.mark.thorough) for k in (2, 8, 1, 4, 9, 12)
]


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_is_found(kind):
    assert all(grids.check(kind + 14 * turn)["solutions"] for turn in range(6))
