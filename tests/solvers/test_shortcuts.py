"""The default solver's quicker evaluations of large tables, judged by sweeps and by SciPy."""

from functools import partial

import jax
import numpy as np
import pytest
from helpers.assertions import assert_encloses
from helpers.tables import Listed, corridor, random_listed
from scipy import sparse

import jaxmdp as jm
from jaxmdp.solvers.discounted import host
from jaxmdp.solvers.evaluation import kept_bands, products, rivals

N = 9003
"""Enough states to count as scattered, and no multiple of a group."""
WIDTHS = {
    "even": lambda rng, n: 4,
    "short tails": lambda rng, n: np.where(rng.random(n) < 0.1, 12, 3),
    "long tails": lambda rng, n: np.where(rng.random(n) < 0.001, 500, 4),
}
solve_in_xla = partial(jm.solve, engine="xla")


def assert_solves(data, discount, solution):
    """A Bellman residual of e leaves the value within e / (1 - discount) of the optimum."""
    q = data.q_values(discount, solution.value)
    assert solution.converged
    assert np.abs(q[data.best_pairs(q)] - solution.value).max() < 1e-8


@pytest.mark.parametrize(
    ("widths", "per"),
    [("even", "state"), ("short tails", None), ("long tails", None), ("long tails", "pair")],
)
def test_float32_proposals_reach_a_float64_answer(widths, per):
    data = random_listed(np.where(np.arange(N) % 1000 == 7, 60, 3), WIDTHS[widths])
    mdp, drawn = data.model(), np.random.default_rng(0).uniform(0.9, 0.99, len(data.states))
    discount = {None: 0.99, "state": drawn[:N], "pair": drawn}[per]
    solution = solve_in_xla(mdp, jm.Discounted(discount), tol=1e-7)
    assert mdp.rows.scattered and products.is_averaged(mdp) == (widths == "long tails")
    assert solution.iterations < 16
    assert_solves(data, discount[data.states] if per == "state" else discount, solution)


@pytest.mark.parametrize("eliminate", [True, False])
def test_rivals_spare_full_sweeps(eliminate):
    data = random_listed(np.full(N, 6), WIDTHS["even"])
    default, plain = (
        solve_in_xla(data.model(), jm.Discounted(0.99), solver, tol=1e-7, eliminate=eliminate)
        for solver in (None, jm.ModifiedPolicyIteration())
    )
    assert default.iterations <= plain.iterations - 2
    assert_solves(data, 0.99, default)


@pytest.mark.parametrize("weight", [1e-50, 1e50])
def test_weights_need_not_fit_in_float32(weight):
    data = random_listed(np.full(N, 3), WIDTHS["even"])
    criterion = jm.Discounted(np.linspace(0.9, 0.99, N), weights=np.full(N, weight))
    solution = solve_in_xla(data.model(), criterion, tol=1e-7, max_iterations=16)
    assert_solves(data, criterion.discount[data.states], solution)


def test_a_long_table_is_certified_only_when_it_may_be_solved():
    data = random_listed(np.full(2 * N, 3), WIDTHS["even"])
    solution = solve_in_xla(data.model(), jm.Discounted(0.99), tol=1e-7)
    assert solution.iterations <= 3
    assert_solves(data, 0.99, solution)
    with pytest.warns(jm.ConvergenceWarning, match="below the floor"):
        beyond = solve_in_xla(data.model(), jm.Discounted(0.99), tol=1e-14)
    assert beyond.iterations < 10
    assert_encloses(beyond, solution.value, 1e-7)


@pytest.mark.parametrize("width", [3, 40])
def test_each_group_sends_its_closest_losing_pair(width, x64):
    rng = np.random.default_rng(0)
    scores = np.where(rng.random((27, width)) < 0.3, -np.inf, rng.normal(size=(27, width)))
    scores[:, 0], scores[8:16, 1:] = 0, -np.inf
    best = scores.max(1)
    slots, gaps = jax.jit(rivals.closest_rivals)(scores, best)
    behind = (best[:, None] - scores)[:24].reshape(3, -1)
    behind[behind == 0] = np.inf
    np.testing.assert_array_equal(gaps, behind.min(1))
    np.testing.assert_array_equal(slots, behind.argmin(1) + np.arange(3) * 8 * width)


@pytest.mark.thorough
def test_a_poor_guess_at_the_tails_does_not_hold_up_the_run():
    """Two classes earn differently, and each keeps returning to a hub that spreads over it."""
    data = random_listed(np.full(2 * N, 2), WIDTHS["even"])
    matrix, side = data.transitions.tocoo(), data.states % 2
    ends = matrix.col // 2 * 2 + side[matrix.row]
    ends[::16] = side[matrix.row[::16]]
    matrix = sparse.csr_array((matrix.data, (matrix.row, ends)), matrix.shape)
    hubs = np.zeros((4, 2 * N))
    hubs[:2, 0:2000:2] = hubs[2:, 1:2000:2] = 1e-3
    matrix = sparse.vstack([sparse.csr_array(hubs), matrix[4:]], "csr")
    data = data._replace(transitions=matrix, rewards=data.rewards + 3 * side)
    mdp = data.model()
    solution = solve_in_xla(mdp, jm.Discounted(0.99), tol=1e-7)
    assert mdp.rows.scattered and products.is_averaged(mdp)
    assert solution.iterations < 40
    assert_solves(data, 0.99, solution)


def test_a_run_with_rivals_resumes_from_a_checkpoint(tmp_path):
    data = random_listed(np.full(N, 6), WIDTHS["even"])
    arguments = {"tol": 1e-7, "checkpoint": tmp_path / "run.npz"}
    with pytest.warns(jm.ConvergenceWarning):
        solve_in_xla(data.model(), jm.Discounted(0.99), max_iterations=3, **arguments)
    assert_solves(data, 0.99, solve_in_xla(data.model(), jm.Discounted(0.99), **arguments))


@pytest.mark.thorough
def test_a_table_of_few_skips_is_evaluated_by_diagonals(x64):
    data = corridor(N, (-1, 0, 95))
    matrix = data.transitions.tocoo()
    starts = data.states[matrix.row]
    ends = np.where((matrix.col > starts) & (starts + 95 >= N), starts, matrix.col)
    data = data._replace(transitions=sparse.csr_array((matrix.data, (matrix.row, ends))))
    mdp, discount = data.model(), np.linspace(0.8, 0.9, N)
    assert mdp.rows.skips == (-1, 0, 95)
    criterion, optimum = jm.Discounted(discount), data.optimum(discount[data.states])
    for solution in (solve_in_xla(mdp, criterion), jax.jit(jm.solve)(mdp, criterion)):
        assert solution.converged and solution.iterations < 20
        assert_encloses(solution, optimum)


def test_traced_probabilities_may_leave_the_diagonals(x64):
    states = np.arange(N)[:, None, None]
    successors = np.broadcast_to((states + [0, 1, 7]) % N, (N, 2, 3))
    rewards = np.random.default_rng(0).normal(size=(N, 2))
    before, after = (np.broadcast_to(law, (N, 2, 3)) for law in ([0.5, 0.5, 0], [0.1, 0.1, 0.8]))
    mdp = jm.from_successors(successors, before, rewards)
    assert mdp.rows.skips == (1 - N, 0, 1)

    def solve(law):
        return jm.solve(mdp.replace(probabilities=law), jm.Discounted(0.9), max_iterations=20)

    solution = jax.jit(solve)(after)
    q = rewards + 0.9 * (after * np.asarray(solution.value)[successors]).sum(-1)
    assert solution.converged
    np.testing.assert_allclose(q.max(1), solution.value, atol=1e-6, rtol=0)


def test_probabilities_that_were_traced_may_leave_the_band(x64):
    n = 40_000
    successors = np.clip(np.arange(n)[:, None, None] + [[-1, 1, -n], [-1, 1, n]], 0, n - 1)
    rewards = np.random.default_rng(0).normal(size=(n, 2))
    before, after = (np.broadcast_to(law, (n, 2, 3)) for law in ([0.5, 0.5, 0], [0.4, 0.4, 0.2]))
    banded = jm.from_successors(successors, before, rewards)
    mdp = jax.jit(lambda law: banded.replace(probabilities=law))(after)
    solution = solve_in_xla(mdp, jm.Discounted(0.99), max_iterations=30)
    q = rewards + 0.99 * (after * solution.value[successors]).sum(-1)
    np.testing.assert_allclose(q.max(1), solution.value, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("n", "solver", "dtype"),
    [(3000, None, np.float32), (3000, jm.PolicyIteration(), np.float64), (20000, None, np.float64)],
)
def test_rounding_does_not_keep_tied_actions_swinging(n, solver, dtype):
    """Many policies have closed classes of their own, and the rewards are exact for this value."""
    rng, discount = np.random.default_rng(0), 1 - 2.0**-10
    successors = np.clip(np.arange(n)[:, None, None] + rng.integers(-1, 2, (n, 4, 2)), 0, n - 1)
    laws = np.abs(rng.integers(1, 64, (n, 4, 1)) / 64 - [0, 1])
    optimum, gaps = rng.integers(-100, 100, n) * 2.0**20, (rng.random((n, 4)) < 0.8) * 2.0**20
    gaps[:, 0] = 0
    rewards = optimum[:, None] - discount * (laws * optimum[successors]).sum(-1) - gaps
    mdp = jm.from_successors(successors, laws, rewards, dtype=dtype)
    solution = solve_in_xla(mdp, jm.Discounted(discount), solver, max_iterations=40)
    assert solution.converged and solution.active[gaps == 0].all()
    assert_encloses(solution, optimum, 0)


def stock(n, set_up):
    """Orders of up to 149 units arrive before a demand of up to 9, and holding stock is dear."""
    states, orders = np.nonzero(np.arange(n)[:, None] + np.arange(150) < n)
    left = np.maximum((states + orders)[:, None] - np.arange(10), 0)
    law = np.tile(np.random.default_rng(0).dirichlet(np.ones(10)), (len(states), 1))
    matrix = sparse.csr_array((law.ravel(), left.ravel(), np.arange(len(states) + 1) * 10))
    sold, kept = states + orders - (law * left).sum(1), (law * left).sum(1)
    return Listed(
        states, orders, matrix, 4 * sold - 0.05 * kept - 2 * orders - set_up * (orders > 0)
    )


def watched(monkeypatch, owner, name):
    """The results of the calls of a function, as they come."""
    results, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a: results.append(function(*a)) or results[-1])
    return results


@pytest.mark.parametrize("per", [None, "state", "pair"])
def test_falling_stock_is_solved_by_its_head_and_nearby_steps(per, monkeypatch):
    values = watched(monkeypatch, kept_bands.FallingBand, "__call__")
    nearby = watched(monkeypatch, host, "_backup_within")
    data = stock(1500, 30)
    drawn = np.random.default_rng(0).uniform(0.9949, 0.995, len(data.states))
    discount = {None: 0.995, "state": drawn[:1500], "pair": drawn}[per]
    solution = solve_in_xla(data.model(), jm.Discounted(discount))
    assert solution.converged and solution.iterations <= 5
    assert nearby and values and all(value is not None for value in values)
    optimum = data.optimum(discount[data.states] if per == "state" else discount)
    assert_encloses(solution, optimum, 1e-8)


def test_a_long_head_is_left_to_the_general_factorisation(monkeypatch):
    values = watched(monkeypatch, kept_bands.FallingBand, "__call__")
    data = stock(1500, 30)
    data = data._replace(rewards=data.rewards + 0.3 * data.states)
    solution = solve_in_xla(data.model(), jm.Discounted(0.995))
    assert solution.converged and any(value is None for value in values)
    assert_encloses(solution, data.optimum(0.995), 1e-7)


@pytest.mark.thorough
def test_members_of_a_batch_follow_their_own_policies(x64):
    data, discounts = random_listed(np.full(1100, 3), WIDTHS["even"]), np.array([0.5, 0.9, 0.99])
    mdp = data.model()
    solutions = jax.jit(jax.vmap(lambda d: jm.solve(mdp, jm.Discounted(d), tol=1e-7)))(discounts)
    assert (solutions.iterations < 15).all()
    for member, discount in enumerate(discounts):
        solution = jax.tree.map(lambda field, at=member: np.asarray(field[at]), solutions)
        assert_solves(data, discount, solution)
