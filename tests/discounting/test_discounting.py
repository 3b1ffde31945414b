"""The tools of van Nunen and Wessels, against exact arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.exact_discounted import weighted_case

import jaxmdp as jm
from jaxmdp import discounting

quiet = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")


@pytest.mark.parametrize("level", ["state", "pair", "transition"])
@pytest.mark.parametrize(
    "transform", [discounting.return_transformation, discounting.similarity_transformation]
)
def test_transformations_keep_every_policy_value(transform, level):
    for seed in range(6):
        mdp, discount, weights, exact = weighted_case(seed, level, np.float64)
        changed = transform(mdp, jm.Discounted(discount, weights=weights))
        value = (exact.value.astype(float) - changed.offset) / changed.scale
        best = changed.restore(jm.bellman(changed.mdp, changed.criterion, value))
        size = np.abs(exact.value.astype(float)).max() + np.abs(changed.offset).max()
        np.testing.assert_allclose(best, exact.value.astype(float), atol=1e-12 * size, rtol=0)
        assert discounting.contraction_rate(changed.mdp, changed.criterion) < 1
    assert (changed.criterion.weights is None) == (transform.__name__[0] == "s")


def test_found_weights_contract():
    mdp, discount, _, _ = weighted_case(1, "pair", np.float64)
    assert discounting.contraction_rate(mdp, jm.Discounted(discount)) > 1
    weights = discounting.find_weights(mdp, jm.Discounted(discount))
    assert discounting.contraction_rate(mdp, jm.Discounted(discount, weights=weights)) < 1
    assert (discounting.find_weights(mdp, jm.Discounted(0.9)) == 1).all()


def test_lippman_weights_reach_their_rate():
    states = np.arange(50)
    climb = jm.from_dense(np.eye(50)[np.minimum(states + 2, 49), None], states[:, None] ** 3)
    weights = discounting.lippman_weights(states, power=3, drift=2, discount=0.9, rate=0.95)
    rate = discounting.contraction_rate(climb, jm.Discounted(0.9, weights=weights))
    assert rate == pytest.approx(0.95, abs=1e-14)
    with pytest.raises(jm.ModelError, match="discount < rate"):
        discounting.lippman_weights(states, power=3, drift=2, discount=0.9, rate=0.9)


@quiet
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.thorough
def test_monotone_iteration_rises_and_encloses(dtype):
    for seed in range(3):
        mdp, discount, weights, exact = weighted_case(seed, "pair", dtype)
        criterion, last = jm.Discounted(discount, weights=weights), -np.inf
        size = float(np.abs(exact.value).max())
        for cap in (0, 1, 2, 3, 10, 10**6):
            tol = size * (1e-7 if dtype == np.float64 else 0.5)
            solution = discounting.monotone_iteration(mdp, criterion, tol=tol, max_iterations=cap)
            exact.check(solution)
            iterate = exact.sign * solution.iterate
            assert (iterate >= last).all()
            assert (iterate <= exact.sign * exact.value + 1e-3 * size).all()
            last = iterate
        assert solution.converged


def test_an_inexact_maximiser_is_used_but_not_trusted():
    mdp = jm.from_dense(np.ones((1, 3, 1)), [[1, 0.5, 0.5001]])
    criterion = jm.Discounted(np.array([[0, 0.9, 0.9]]))
    near = discounting.monotone_iteration(
        mdp, criterion, tol=0.01, slack=2e-4, maximize=lambda value: jnp.array([1])
    )
    assert near.converged and near.policy[0] == 1
    assert near.lower[0] <= 5 and near.upper[0] >= 5.001
    with pytest.warns(jm.ConvergenceWarning, match="misses its slack"):
        lying = discounting.monotone_iteration(mdp, criterion, maximize=lambda v: jnp.array([0]))
    assert lying.lower[0] <= 1 and lying.upper[0] >= 5.001
    with pytest.raises(ValueError, match="slack"):
        discounting.monotone_iteration(mdp, criterion, tol=0.01, slack=0.01)


def test_monotone_iteration_under_vmap():
    mdp = jm.from_dense(np.ones((1, 2, 1)), [[1, 2]], sense="min")
    batch = jax.vmap(lambda d: discounting.monotone_iteration(mdp, jm.Discounted(d), tol=1e-2))(
        jnp.array([0.5, 0.75, 1.5])
    )
    assert batch.status.tolist() == [0, 0, jm.Status.INVALID]
    np.testing.assert_allclose(batch.value[:2, 0], [2, 4], atol=1e-2)


@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev])
@pytest.mark.thorough
def test_monotone_iteration_has_the_derivatives_of_the_optimum(transform, x64):
    """Two absorbing states pay alike, so the bounds close before the iterates have moved."""
    mdp = jm.from_dense(np.eye(2)[:, None], np.ones((2, 1)), sense="min")

    def values(rewards):
        changed = mdp.replace(rewards=rewards[:, None])
        run = discounting.monotone_iteration(changed, jm.Discounted(0.9))
        return jnp.stack([run.value, run.lower, run.iterate])

    np.testing.assert_allclose(transform(values)(jnp.ones(2)), [10 * np.eye(2)] * 3, atol=1e-9)


def test_a_transformation_has_derivatives_where_weights_may_be_sought():
    mdp = jm.from_dense(np.ones((1, 1, 1)), np.ones((1, 1)))

    def offset(discount):
        return discounting.return_transformation(mdp, jm.Discounted(discount[None])).offset[0]

    assert np.isclose(jax.jit(jax.grad(offset))(0.5), 1 / (1 - 0.5) ** 2)
