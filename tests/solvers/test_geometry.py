"""Slowly mixing chains whose states are numbered at random, judged by SciPy."""

import jax
import numpy as np
import pytest
from helpers.tables import Listed, corridor
from scipy import sparse

import jaxmdp as jm
from jaxmdp.solvers import costs


def shuffled(data):
    number = np.random.default_rng(0).permutation(data.transitions.shape[1])
    matrix = data.transitions[:, np.argsort(number)]
    return Listed(number[data.states], data.actions, matrix, data.rewards)


def plane(side=40):
    """A walk on a square, which may drift up or down."""
    states, actions = np.divmod(np.arange(2 * side**2), 2)
    row, column = (part[:, None] for part in np.divmod(states, side))
    ends = [np.clip(x + d, 0, side - 1) for x, d in ((row, [1, -1, 0, 0]), (column, [0, 0, 1, -1]))]
    law = np.array([[0.27, 0.23, 0.25, 0.25], [0.23, 0.27, 0.25, 0.25]])[actions]
    parts = (law.ravel(), (ends[0] * side + ends[1]).ravel(), 4 * np.arange(len(states) + 1))
    return Listed(states, actions, sparse.csr_array(parts), np.sin(row / 9 + column / 7)[:, 0])


@pytest.mark.parametrize(
    ("make", "method"), [(corridor, "another order"), (plane, "long and local")]
)
def test_jit_finds_the_structure_in_any_order(make, method, x64):
    data, reasons = shuffled(make()), []

    def solve(mdp):
        solution = jm.solve(mdp, jm.Discounted(0.9995))
        reasons.extend(each.reason for each in solution.selection)
        return solution

    solution, truth = jax.jit(solve)(data.model()), data.optimum(0.9995)
    assert method in reasons[0] and solution.converged and solution.iterations < 40
    assert np.allclose(solution.value, truth, rtol=0, atol=1e-6)


def test_the_host_aggregates_where_factorising_is_dear(monkeypatch):
    data, criterion = shuffled(plane()), jm.Discounted(0.9995)
    factorised = jm.solve(data.model(), criterion, jm.PolicyIteration())
    monkeypatch.setattr(costs, "MOST_CELLS", 0)
    solution = jm.solve(data.model(), criterion, engine="host")
    assert solution.converged and "multilevel" in solution.selection[-1].method
    assert (solution.lower <= factorised.upper).all() and (factorised.lower <= solution.upper).all()
