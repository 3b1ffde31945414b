"""Occupancies against exact arithmetic, closed forms and the values that they must add up to."""

import jax
import numpy as np
import pytest
from checker import analysis
from checker.cells import Cell

import jaxmdp as jm

CELLS = [
    Cell("Discounted by state", "pairs", "concrete", "float32", 1),
    Cell("Average with durations", "table", "concrete", "float64", 6),
    Cell("Total", "table", "concrete", "float64", 8),
    Cell("FiniteHorizon", "function", "jit", "float32", 11),
    pytest.param(Cell("Average", "table", "grad", "float64", 21), marks=pytest.mark.thorough),
]


@pytest.mark.parametrize("cell", CELLS, ids=str)
@pytest.mark.thorough
def test_against_exact_arithmetic(cell):
    counts, failures = analysis.run(cell, 10)
    assert failures == [] and counts["occupancies"] + counts["derivatives"] >= 8


def queue(n, up):
    places = np.clip(np.arange(n)[:, None, None] + [1, -1], 0, n - 1)
    return jm.from_successors(places, np.broadcast_to([up, 1 - up], places.shape), np.ones((n, 1)))


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_a_long_queue_has_its_geometric_law(x64, traced):
    mdp, policy = queue(1500, 0.6), np.zeros(1500, int)

    def shares():
        return jm.occupancy(mdp, jm.Average(), policy)

    found = (jax.jit(shares) if traced else shares)()
    truth = (2 / 3) ** np.arange(1500)[::-1] / 3
    assert np.abs(found.states - truth).sum() <= found.error < 1e-9


@pytest.mark.parametrize("kind", ["random", "grid"])
@pytest.mark.parametrize("criterion", [jm.Discounted(0.999), jm.Average()], ids=repr)
def test_large_chains_add_up_to_the_value(kind, criterion):
    """The first is solved by Krylov steps, and the second by sparse factors."""
    rng, n = np.random.default_rng(0), 3600
    ends = (np.arange(n)[:, None, None] + [1, -1, 60, -60]) % n
    ends = rng.integers(0, n, ends.shape) if kind == "random" else ends
    rewards = rng.random((n, 1))
    mdp = jm.from_successors(ends, rng.dirichlet(np.ones(4), (n, 1)), rewards)
    solution = jm.solve(mdp, criterion)
    found = jm.occupancy(mdp, criterion, solution, 5)
    assert found.error < 1e-7 * found.states.sum()
    assert abs((found.pairs * rewards).sum() - solution.value[5]) <= found.error + 1e-6


@pytest.mark.thorough
def test_an_equilibrium_loop_differentiates_through_the_policy(x64):
    """The model is generated, and the policy is that of a traced solve."""

    def step(state, action, event, chance):
        return (
            (state + action + event) % 3,
            jax.numpy.where(event, chance, 1 - chance),
            -1.0 * action,
        )

    mdp = jm.from_function(3, 2, 2, step, params=0.25)

    def share(chance):
        own, criterion = mdp.replace(params=chance), jm.Discounted(0.5)
        return jm.occupancy(own, criterion, jm.solve(own, criterion)).states[1]

    def exact(chance):
        matrix = (1 - chance) * np.eye(3) + chance * np.roll(np.eye(3), 1, 1)
        return np.linalg.inv(np.eye(3) - matrix / 2)[0, 1]

    found, slope = jax.jit(jax.value_and_grad(share))(0.3)
    assert np.isclose(found, exact(0.3))
    assert np.isclose(slope, (exact(0.3 + 1e-6) - exact(0.3 - 1e-6)) / 2e-6)


@pytest.mark.thorough
def test_no_slope_is_claimed_where_a_class_opens(x64):
    mdp = jm.from_dense(np.eye(2)[:, None], np.zeros((2, 1)))

    def shares(leak):
        law = jax.numpy.array([[[1 - leak, leak]], [[0, 1]]])
        return jm.occupancy(mdp.replace(probabilities=law), jm.Average(), [0, 0]).states

    found, slope = jax.jit(lambda: jax.jvp(shares, (0.0,), (1.0,)))()
    assert found.tolist() == [1, 0] and np.isnan(slope).all()


def test_visits_end_at_the_target_and_are_endless_in_a_trap():
    law = [[[0.5, 0.25, 0.25, 0]], [[0, 1, 0, 0]], [[1, 0, 0, 0]], [[0, 0, 0, 1]]]
    mdp = jm.from_dense(law, np.zeros((4, 1)))
    found = jm.occupancy(mdp, jm.Reach(np.arange(4) == 2), [0] * 4)
    assert found.states.tolist() == [2, np.inf, 0, 0] and found.error < 1e-12


def test_what_is_not_proven_is_said():
    mdp = jm.from_dense(np.ones((1, 1, 1)), [[1.0]])
    with pytest.warns(jm.ConvergenceWarning):
        found = jm.occupancy(mdp, jm.Discounted([1.5]), [0])
    assert np.isnan(found.states[0]) and found.error == np.inf


@pytest.mark.parametrize("start", [2, 0.5, [True, True], [0.5, 0.6], [1.5, -0.5], [[1, 0]]])
def test_a_bad_start_is_refused(start):
    with pytest.raises(jm.ModelError, match="start"):
        jm.occupancy(queue(2, 0.5), jm.Average(), [0, 0], start)
