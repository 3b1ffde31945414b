"""The solvers and the default's choices, judged by sweeps and never by the clock."""

import jax
import numpy as np
import pytest
from helpers.assertions import assert_encloses
from helpers.tables import FORMS, Listed, corridor, random_listed
from scipy import linalg, sparse

import jaxmdp as jm
from jaxmdp.solvers import costs
from jaxmdp.solvers.evaluation import direct
from jaxmdp.solvers.evaluation.krylov import in_strides
from jaxmdp.solvers.evaluation.structured import solve_banded


@pytest.mark.parametrize("solver", [jm.ModifiedPolicyIteration(3), jm.PolicyIteration()])
def test_named_solvers_find_the_optimum(solver):
    data = FORMS["regular"]()
    assert_encloses(jm.solve(data.model(), jm.Discounted(0.99), solver), data.optimum(0.99))


def test_the_default_factorises_a_slow_banded_chain():
    data = corridor()
    solution = jm.solve(data.model(), jm.Discounted(0.9995))
    assert "direct" in solution.solver and solution.iterations < 20
    assert_encloses(solution, data.optimum(0.9995), 1e-7)


@pytest.mark.parametrize("skips", [(-1, 0, 1), (-3, 1, 2)])
def test_steps_on_a_long_band_share_a_certificate(skips):
    data = corridor(17_000, skips)
    discount = np.random.default_rng(0).uniform(0.9994, 0.9995, len(data.states))
    discount = 0.9995 if skips[0] == -1 else discount
    solution = jm.solve(data.model(), jm.Discounted(discount))
    assert solution.converged and solution.iterations <= 3
    assert_encloses(solution, data.optimum(discount), 1e-7)


@pytest.mark.parametrize(("discount", "sweeps"), [(0.999, 30), (0.99, 70)])
def test_the_default_crosses_a_wide_grid_in_few_sweeps(discount, sweeps):
    """At the lower discount, far states do better to loiter on cheap cells."""
    side = 110
    states, actions = np.divmod(np.arange(4 * side * side), 4)
    row, column = np.divmod(states, side)
    moves = np.array([(-1, 0), (0, 1), (1, 0), (0, -1)])[(actions[:, None] + [0, 1, 3]) % 4]
    ends = np.clip(np.stack([row, column], 1)[:, None] + moves, 0, side - 1) @ [side, 1]
    costs = np.random.default_rng(0).uniform(0.5, 1.5, side * side)[states]
    ends[:4], costs[:4] = 0, 0
    law = np.tile([0.8, 0.1, 0.1], len(states))
    matrix = sparse.csr_array((law, ends.ravel(), np.arange(len(states) + 1) * 3))
    data = Listed(states, actions, matrix, -costs)
    solution = jm.solve(data.model(), jm.Discounted(discount))
    assert solution.iterations < sweeps
    assert_encloses(solution, data.optimum(discount, solution.value))


def test_strides_solve_a_slow_chain_of_several_classes(x64):
    rng = np.random.default_rng(0)
    blocks = [rng.dirichlet(np.ones(10), 10) for _ in range(4)]
    matrix, right = 0.999 * linalg.block_diag(*blocks), rng.normal(size=40)
    policy = jm.extend.PolicyEquation(right, lambda vector: matrix @ vector)
    solution, left = jax.jit(lambda right: in_strides(policy, right, 1e-9, 60))(right)
    np.testing.assert_allclose(solution, np.linalg.solve(np.eye(40) - matrix, right), atol=1e-5)
    assert left == pytest.approx(np.abs(right + matrix @ solution - solution).max(), abs=1e-12)


def test_members_that_share_their_rows_get_their_own_answers_and_derivatives(x64):
    data = FORMS["regular"]()
    mdp, values = data.model(), np.random.default_rng(0).normal(size=(8, 500))
    q_values = jax.vmap(lambda value: jm.q_values(mdp, jm.Discounted(0.9), value))
    found, back = jax.vjp(jax.jit(q_values), values)
    np.testing.assert_allclose(found, [data.q_values(0.9, value) for value in values], atol=1e-14)
    np.testing.assert_allclose(back(found)[0], 0.9 * np.asarray(found) @ data.transitions)


@pytest.mark.parametrize("form", ["regular", "ragged", "shared"])
@pytest.mark.thorough
def test_dropping_pairs_keeps_the_callers_numbers(form, monkeypatch):
    monkeypatch.setattr(costs, "RECOMPILING", 0)
    data, sizes = FORMS[form](), []
    mdp, compact = data.model(), type(data.model()).compact
    monkeypatch.setattr(type(mdp), "compact", lambda *a: sizes.append(compact(*a)) or sizes[-1])
    discount = np.random.default_rng(0).uniform(0.88, 0.9, len(data.states))
    solution = jm.solve(
        mdp, jm.Discounted(discount), jm.ValueIteration(), history=True, engine="xla"
    )
    assert any(size is not None for size in sizes)
    optimum = data.optimum(discount)
    best = data.best_pairs(data.q_values(discount, optimum))
    assert_encloses(solution, optimum)
    np.testing.assert_array_equal(solution.policy, data.actions[best])
    np.testing.assert_array_equal(np.flatnonzero(solution.active), np.sort(best))
    assert (np.diff(solution.history.active) <= 0).all()


def test_without_elimination_every_admissible_pair_stays_active():
    mdp = jm.from_dense([[[1], [1], [1]]], [[1, 0, -np.inf]])
    solution = jm.solve(mdp, jm.Discounted(0.5), eliminate=False)
    assert solution.active.tolist() == [[True, True, False]]


def test_krylov_survives_constant_rewards_in_float32(monkeypatch):
    monkeypatch.setattr(jm.PolicyIteration, "adviser", lambda self: None)
    cycle = np.roll(np.eye(3, dtype=np.float32), 1, 1)[:, None]
    mdp = jm.from_dense(cycle, np.ones((3, 1), np.float32))
    solution = jm.solve(mdp, jm.Discounted([0.5, 0.5, 0.5]), jm.PolicyIteration())
    assert solution.value == pytest.approx(2, abs=1e-5)


@pytest.mark.parametrize("shape", ["band", "falling", "profile", "shuffled", "hub"])
def test_each_factorisation_solves_its_system(shape):
    n, rng = 3000, np.random.default_rng(0)
    columns = np.clip(np.arange(n)[:, None] + [-2, -1, 1], 0, n - 1)
    if shape == "falling":
        columns[:, 2] = np.maximum(np.arange(n), 40)
    if shape == "profile":
        columns[:5, 2] = 400
    if shape == "hub":
        columns[:, 0] = 0
    matrix = sparse.csr_array((np.full(3 * n, 0.33), columns.ravel(), np.arange(n + 1) * 3))
    if shape == "shuffled":
        order = rng.permutation(n)
        matrix = matrix[order][:, order]
    right = rng.normal(size=n)
    solution = direct.solve_within(matrix, right, 1e7).solution
    np.testing.assert_allclose(solution, right + matrix @ solution, atol=1e-10)


def test_a_factorisation_that_would_fill_in_is_declined():
    matrix = 0.9 * random_listed(np.ones(20_000, int), lambda rng, n: 5).transitions
    assert direct.solve_within(matrix, np.ones(20_000), 1e9)[0] is None


@pytest.mark.parametrize("width", [1, 3])
def test_cyclic_reduction_solves_a_banded_system(width, x64):
    n, rng = 50, np.random.default_rng(0)
    matrix = np.triu(np.tril(rng.random((n, n)), width), -width)
    matrix *= 0.999 / matrix.sum(1, keepdims=True)
    right = rng.normal(size=n)
    policy = jm.extend.PolicyEquation(right, lambda vector: matrix @ vector)
    solution = jax.jit(lambda right: solve_banded(policy, right, width))(right)
    np.testing.assert_allclose(solution, np.linalg.solve(np.eye(n) - matrix, right), rtol=1e-9)
