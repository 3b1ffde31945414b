"""Durations by transition under `Average`, against exact arithmetic."""

import jax
import numpy as np
import pytest
from helpers.exact import check_bounds, normalised, random_model, rational
from helpers.exact_average import ExactAverage
from scipy import sparse

import jaxmdp as jm


@pytest.mark.parametrize("seed", range(6))
def test_the_bounds_hold_for_the_exact_means(seed):
    rng = np.random.default_rng(seed)
    law, rewards, admissible = random_model(rng, 3, 2)
    times = rng.uniform(0.1, 9, law.shape)
    exact = ExactAverage(
        law, rewards, admissible, "max", (normalised(law) * rational(times)).sum(2)
    )
    solution = jm.solve(jm.from_dense(law, rewards, admissible), jm.Average(times), rtol=1e-6)
    check_bounds(solution, exact.value)


@pytest.mark.thorough
def test_a_matrix_of_times_a_randomised_policy_and_a_slope(x64):
    """A step takes 1 or 3, equally often, or 4 under the second action. Each earns 1."""
    rows, times = np.full((3, 2), 0.5), np.array([[1.0, 3], [4, 4], [0, 4]])
    mdp = jm.from_pairs([0, 0, 1], [0, 1, 0], sparse.csr_array(rows), np.ones(3))
    assert np.allclose(jm.solve(mdp, jm.Average(sparse.csr_array(times))).value, 0.5)
    assert np.allclose(jm.evaluate(mdp, jm.Average(times), [0.5, 0.5, 1]).value, 0.4)
    shares = jm.occupancy(mdp, jm.Average(times), [0.5, 0.5, 1]).pairs
    np.testing.assert_allclose(shares, [0.2, 0.4, 0.4])
    slope = jax.jit(jax.grad(lambda t: jm.solve(mdp, jm.Average(t)).value[0]))(times.ravel())
    np.testing.assert_allclose(slope, np.array([1, 1, 0, 0, 1, 1]) / -16)
    with pytest.raises(jm.ModelError, match="state 0, action 0: a transition's duration"):
        jm.solve(mdp, jm.Average(times - 2))
