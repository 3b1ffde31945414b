"""Design optimisation, by direct search and by gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmdp as jm
from jaxmdp.sensitivity.descent import descend_design
from jaxmdp.sensitivity.search import search_design

CYCLE = jm.from_dense(np.eye(2)[[[1, 0], [0, 1]]], np.zeros((2, 2)), sense="min")


def bowl(design, criterion=None):
    """Staying costs 9 a step. Moving costs (x - 1)^2 from state 0 and (y + 2)^2 from state 1."""
    costs = (design - np.array([1.0, -2.0]))[:, None] ** 2 * np.array([[1.0, 0]]) + np.array(
        [[0, 9.0]]
    )
    return CYCLE.replace(rewards=costs), criterion or jm.Discounted(0.5)


def price(design):
    return (design**2).sum()


# From state 0 the value is 4/3 (x - 1)^2 + 2/3 (y + 2)^2, so with the price the best is:
BEST, LEAST = np.array([4 / 7, -0.8]), 4 / 7 + 1.6
BOX = ([-1, -2], [2, 1])


def test_direct_search_finds_the_optimum_and_rejects_early():
    found = search_design(bowl, BOX, design_cost=price, start=0, resolution=1e-4, tol=1e-9)
    assert found.converged and found.lower <= found.cost <= found.upper
    np.testing.assert_allclose(found.design, BEST, atol=1e-3)
    assert found.cost == pytest.approx(LEAST, abs=1e-6)
    for trial in found.trials:
        exact = price(trial.design) + (trial.design - [1, -2]) ** 2 @ [4 / 3, 2 / 3]
        assert trial.lower - 1e-14 <= exact <= trial.upper + 1e-14
        assert found.upper <= trial.upper
    assert sum(trial.upper - trial.lower > 1e-9 for trial in found.trials) > len(found.trials) / 3


@pytest.mark.parametrize("optimizer", [optax.sgd(0.15), optax.lbfgs()], ids=["sgd", "lbfgs"])
@pytest.mark.thorough
def test_descent_stops_at_a_limit(optimizer):
    box, options = ([-1, -0.5], [2, 1]), {"start": 0, "solver": jm.ValueIteration()}
    with jax.numpy_dtype_promotion("standard"):  # optax's L-BFGS mixes integer types.
        found = descend_design(bowl, box, optimizer, design_cost=price, **options)
    assert found.converged
    np.testing.assert_allclose(found.design, [BEST[0], -0.5], atol=2e-3)
    assert found.cost == pytest.approx(4 / 7 + 1.75, abs=1e-5)


def test_the_incumbent_is_an_upper_bound():
    """The paper's rule accepts A on its lower bound 1.75, and then rejects the better B."""
    designs = {
        0: jm.from_dense(np.eye(2)[:, None], [[0.0], [1.0]], sense="min"),
        1: jm.from_dense(np.full((2, 1, 2), 0.5), [[0.9], [0.9]], sense="min"),
    }
    found = search_design(
        lambda which: (designs[which], jm.Discounted(0.5)),
        candidates=[0, 1],
        start=1,
        tol=0.3,
        solver=jm.ValueIteration(),
    )
    assert found.trials[0].lower == pytest.approx(1.75)
    assert found.design == 1 and found.cost == pytest.approx(1.8)


def test_rewards_are_subtracted_and_the_gain_works():
    def problem(size):
        return CYCLE.replace(sense="max", rewards=np.array([[size, 0], [size, 0]])), jm.Average()

    found = search_design(problem, (0, 3), design_cost=lambda size: size**2 / 4)
    assert found.design == pytest.approx(2, abs=0.01) and found.cost == pytest.approx(-1, abs=1e-4)


def test_failures_are_reported():
    with pytest.warns(jm.ConvergenceWarning, match="max_designs"):
        assert len(search_design(bowl, BOX, max_designs=3).trials) == 3
    with pytest.warns(jm.ConvergenceWarning, match="failed"):
        descend_design(
            lambda design: bowl(np.zeros(2)),
            BOX,
            optax.sgd(0.1),
            design_cost=lambda design: jnp.sqrt(design[0] - 0.5),
            solver=jm.ValueIteration(),
        )
    with pytest.raises(ValueError, match="lowest first"):
        search_design(bowl, (1, 0))
    with pytest.raises(jm.ModelError, match="start is 2; states are numbered 0 to 1"):
        search_design(bowl, BOX, start=2)
    with pytest.raises(TypeError, match="criterion"):
        search_design(lambda design: CYCLE, BOX)
