"""The analysis of a policy's chain."""

import numpy as np
import pytest
from helpers.exact import normalised
from helpers.exact_average import ExactChain
from scipy import sparse

import jaxmdp as jm


def chain_of(matrix, **options):
    n = matrix.shape[0]
    mdp = jm.from_pairs(
        np.arange(n), np.zeros(n, int), sparse.csr_array(matrix), np.zeros(n), **options
    )
    return jm.PolicyChain(mdp, np.zeros(n, int))


def test_classes_and_limits_are_the_exact_ones():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        matrix = (
            10 ** rng.uniform(-4, 0, (6, 6)) * (rng.random((6, 6)) < 0.1)
            + np.eye(6)[rng.integers(0, 6, 6)]
        )
        matrix /= matrix.sum(1, keepdims=True)
        chain, exact = chain_of(matrix), ExactChain(normalised(matrix))
        found = [np.flatnonzero(chain.classes == k).tolist() for k in range(chain.n_classes)]
        assert found == sorted(members.tolist() for members in exact.classes)
        limits = [chain.limiting(state) for state in range(6)]
        np.testing.assert_allclose(limits, exact.limit.astype(float), atol=1e-7)
        np.testing.assert_allclose(
            chain.stationary, exact.limit.diagonal().astype(float), atol=1e-7
        )
        returns = [np.linalg.matrix_power(matrix > 0, n).diagonal() for n in range(1, 20)]
        periods = [np.gcd.reduce(1 + np.flatnonzero(np.array(returns)[:, c[0]])) for c in found]
        assert chain.periods.tolist() == periods


def test_large_chains_stay_sparse():
    n, rng = 9_000, np.random.default_rng(0)
    states = np.arange(n)
    ring = chain_of(sparse.csr_array((np.ones(n), (states, (states + 1) % n))))
    assert ring.periods.tolist() == [n]
    np.testing.assert_allclose(ring.stationary, 1 / n, rtol=1e-8)
    mixing = sum(
        sparse.csr_array((np.full(n, 0.25), (states, rng.permutation(n)))) for _ in range(4)
    )
    np.testing.assert_allclose(chain_of(mixing).limiting(0), 1 / n, rtol=1e-6)
    assert chain_of(sparse.eye_array(200_000)).n_classes == 200_000


def test_stopping_and_durations():
    leaking = chain_of(np.array([[0.5, 0.25], [0, 1]]), substochastic=True)
    np.testing.assert_allclose(leaking.limiting([1.0, 0]), [0, 0.5])
    mdp = jm.from_dense(np.array([[[0.0, 1]], [[1, 0]]]), np.zeros((2, 1)))
    timed = jm.PolicyChain(mdp, [0, 0], durations=np.array([[1], [3.0]]))
    np.testing.assert_allclose(timed.stationary, [0.25, 0.75])
    with pytest.raises(jm.ModelError, match="state 1, action 4"):
        jm.PolicyChain(mdp, [0, 4])
    with pytest.raises(jm.ModelError, match="start is 2; states are numbered 0 to 1"):
        timed.limiting(2)


def test_a_generated_model():
    chain = jm.PolicyChain(jm.problems.forest(), [0, 0, 0])
    np.testing.assert_allclose(chain.stationary, [0.1, 0.09, 0.81])
