"""A countable model with infinitely many successors."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import jaxmdp as jm
from jaxmdp import infinite

SERVED, PRICES, MEAN = np.array([1, 2, 4]), np.array([0.0, 3, 12]), 1.5


def queue(listed):
    """Poisson arrivals, of which the counts below `listed` are listed."""
    arrivals = np.arange(listed)

    def dynamics(length):
        left = np.maximum(length[:, None] - SERVED, 0)
        beyond = stats.poisson.sf([listed - 1, listed - 2], MEAN)
        tail = (left + 30) * beyond[0] + MEAN * beyond[1]
        law = np.tile(stats.poisson.pmf(arrivals, MEAN), (3, 1))
        return left[..., None] + arrivals, law, length[:, None] + PRICES, tail * (1 + 1e-9)

    return infinite.CountableModel(
        dynamics=dynamics,
        discount=0.9,
        weights=lambda length: length + 30,
        rate=0.95,
        reward_bounds=(0, 1),
        sense="min",
    )


@pytest.fixture(scope="module")
def reference():
    """Value iteration in NumPy, with room for 2,000 customers and 60 arrivals."""
    length, law, value = np.arange(2000), stats.poisson.pmf(np.arange(60), MEAN), np.zeros(2000)
    for _ in range(400):
        ahead = np.correlate(np.pad(value, (0, 59), "edge"), law)
        value = length + (PRICES + 0.9 * ahead[np.maximum(length[:, None] - SERVED, 0)]).min(1)
    return value[:6]


def test_the_value_of_a_very_long_truncation_is_enclosed(reference):
    found = infinite.solve_countable(queue(20), np.arange(6))
    assert found.converged and found.truncation < 500
    assert (found.lower <= reference).all() and (reference <= found.upper).all()


def test_too_short_a_list_is_named_as_the_obstacle(reference):
    with pytest.warns(jm.ConvergenceWarning, match="list more successors"):
        found = infinite.solve_countable(queue(8), np.arange(6))
    assert found.status == jm.Status.STALLED and found.truncation < 500
    assert (found.lower <= reference).all() and (reference <= found.upper).all()


@pytest.mark.parametrize(
    ("tail", "fault"), [(0, "sum to 1"), (-1, "the tail is"), (np.nan, "the tail is"), (9, "rate")]
)
def test_a_bad_tail_is_refused(tail, fault):
    model = queue(5)
    wrong = dataclasses.replace(model, dynamics=lambda i: (*model.dynamics(i)[:3], tail))
    with pytest.raises(jm.ModelError, match=f"state 0, action 0: .*{fault}"):
        infinite.solve_countable(wrong, 0)


def test_a_tail_takes_no_potential():
    with pytest.raises(jm.ModelError, match="leave the potential out"):
        infinite.solve_countable(dataclasses.replace(queue(5), potential=np.ones_like), 0)
