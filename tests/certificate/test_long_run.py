"""Distributions and biases of chains on which ordinary elimination fails."""

import numpy as np
import pytest
from helpers.assertions import unconverged

import jaxmdp as jm


def overloaded_queue():
    up = np.full(50, 0.9)
    return walk(up, 1 - up)


def chain_of(matrix):
    n = len(matrix)
    return jm.PolicyChain(jm.from_dense(matrix[:, None], np.zeros((n, 1))), np.zeros(n, int))


def test_stationary_distribution_of_an_overloaded_queue():
    matrix, shares = overloaded_queue()
    found = chain_of(matrix).stationary
    assert np.allclose(found, shares, atol=1e-9), found.sum()


def test_bias_of_an_overloaded_queue():
    matrix, shares = overloaded_queue()
    length = np.arange(50.0)
    bias = np.linalg.solve(np.eye(50) - matrix + shares, length - shares @ length)
    found = jm.solve(jm.from_dense(matrix[:, None], length[:, None]), jm.BiasOptimal()).bias
    assert np.allclose(found, bias, atol=1e-3), found[0]  # -1523.26


def test_stationary_distribution_of_two_equal_wells():
    """No probability is below 0.1, and by symmetry each well has half of the time."""
    up = np.array([0.1] * 20 + [0.5] + [0.9] * 20)
    matrix, shares = walk(up, up[::-1])
    np.testing.assert_allclose(chain_of(matrix).stationary, shares, rtol=1e-12)


def walk(up, down):
    """The matrix of a birth-death chain, and its stationary distribution by detailed balance."""
    matrix = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    matrix += np.diag(np.maximum(1 - matrix.sum(1), 0))
    logs = np.cumsum(np.append(0, np.log(up[:-1] / down[1:])))
    weights = np.exp(logs - logs.max())
    return matrix, weights / weights.sum()


@pytest.mark.parametrize("wells", [1, 2])
def test_long_chains_with_their_states_shuffled(wells):
    """One climbs beyond the range of float64. The other has a pass of 1e-190 between its wells."""
    up = (
        np.full(1500, 0.9)
        if wells == 1
        else np.repeat([0.5, 0.1, 0.5, 0.9, 0.5], [600, 200, 1, 200, 600])
    )
    matrix, shares = walk(up, 1 - up if wells == 1 else up[::-1])
    order = np.random.default_rng(0).permutation(len(up))
    found = chain_of(matrix[np.ix_(order, order)]).stationary
    np.testing.assert_allclose(found, shares[order], rtol=1e-8, atol=1e-280)


def test_a_bias_that_hangs_on_the_last_digits_is_not_converged():
    up = np.array([0.1] * 20 + [0.5] + [0.9] * 20)
    rewards = np.abs(np.arange(41.0) - 20)[:, None]
    solution = unconverged(jm.from_dense(walk(up, up[::-1])[0][:, None], rewards), jm.BiasOptimal())
    assert solution.status == jm.Status.PRECISION


def test_a_state_that_is_hardly_ever_entered_or_left():
    """A ladder of 100 even chances leads out of a core that mixes fast, to a sticky state."""
    rng, core = np.random.default_rng(0), 1100
    matrix = np.zeros((core + 100, core + 100))
    for _ in range(4):
        matrix[np.arange(core), rng.permutation(core)] += 0.25
    ladder = np.arange(core, core + 99)
    matrix[0] /= 2
    matrix[0, core] = matrix[ladder, ladder + 1] = matrix[ladder, 0] = 0.5
    matrix[-1, -1], matrix[-1, 0] = 1, 1e-33
    shares = chain_of(matrix).stationary
    assert shares[-1] * 1e-33 == pytest.approx(shares[0] / 2**100, rel=1e-9, abs=0)
