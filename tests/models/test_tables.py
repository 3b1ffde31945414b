"""The constructors, `replace` and the operators, on every way that a table is stored."""

import jax
import numpy as np
import pytest
from helpers.assertions import assert_encloses
from helpers.tables import FORMS, random_listed
from scipy import sparse

import jaxmdp as jm


@pytest.mark.parametrize("form", FORMS)
def test_operators_and_solution_agree_with_scipy(form):
    data, criterion = FORMS[form](), jm.Discounted(0.9)
    mdp = data.model()
    value = np.random.default_rng(0).normal(size=mdp.n_states)
    q = data.q_values(0.9, value)
    np.testing.assert_allclose(jm.q_values(mdp, criterion, value), q, atol=1e-13)
    best = data.best_pairs(q)
    np.testing.assert_allclose(jm.bellman(mdp, criterion, value), q[best], atol=1e-13)
    np.testing.assert_array_equal(jm.greedy_policy(mdp, criterion, value), data.actions[best])

    solution, optimum = jm.solve(mdp, criterion), data.optimum(0.9)
    assert_encloses(solution, optimum)
    best = data.best_pairs(data.q_values(0.9, optimum))
    np.testing.assert_array_equal(solution.policy, data.actions[best])
    np.testing.assert_array_equal(np.flatnonzero(solution.active), np.sort(best))


@pytest.mark.parametrize("form", FORMS)
def test_replace_takes_the_callers_layout(form, x64):
    data, rng = FORMS[form](), np.random.default_rng(5)
    mdp, matrix = data.model(normalize=True), data.transitions.copy()
    matrix.data = matrix.data * rng.random(matrix.nnz)
    rewards, value = rng.normal(size=len(data.states)), rng.normal(size=mdp.n_states)
    expected = rewards + 0.5 * (matrix @ value) / (matrix @ np.ones(mdp.n_states))

    def q_values(mdp, rewards, probabilities):
        changed = mdp.replace(rewards=rewards, probabilities=probabilities, sense="min")
        return jm.q_values(changed, jm.Discounted(0.5), value)

    np.testing.assert_allclose(q_values(mdp, rewards, matrix.data), expected, atol=1e-13)
    np.testing.assert_allclose(q_values(mdp, rewards, matrix), expected, atol=1e-13)
    assert matrix.nnz == data.transitions.nnz, "the caller's repeated entries were merged"
    np.testing.assert_allclose(jax.jit(q_values)(mdp, rewards, matrix.data), expected, atol=1e-13)


def test_the_three_constructors_agree():
    rng = np.random.default_rng(0)
    successors, weights = rng.integers(0, 6, (6, 3, 4)), rng.random((6, 3, 4))
    weights /= weights.sum(-1, keepdims=True)
    paid, admissible = rng.normal(size=(6, 3, 6)), rng.random((6, 3)) < 0.7
    admissible[:, 1] = True
    dense = np.zeros((6, 3, 6))
    np.add.at(dense, (*np.indices((6, 3, 4))[:2], successors), weights)
    states, actions = np.nonzero(admissible)
    rows, value = dense[admissible], rng.normal(size=6)
    expected = ((dense * paid).sum(-1) + 0.7 * dense @ value)[admissible]
    by_successor = np.take_along_axis(paid, successors, 2)
    for mdp in (
        jm.from_dense(dense, paid, admissible),
        jm.from_successors(successors, weights, by_successor, admissible),
        jm.from_pairs(states, actions, rows, paid[admissible]),
        jm.from_pairs(states, actions, sparse.csc_matrix(rows), sparse.csr_array(paid[admissible])),
        jm.from_pairs(states, actions, sparse.coo_array(rows), (rows * paid[admissible]).sum(1)),
    ):
        q = jm.q_values(mdp, jm.Discounted(0.7), value)
        np.testing.assert_allclose(q[admissible] if q.ndim == 2 else q, expected, atol=1e-14)
        assert q.ndim == 1 or (q[~admissible] == -np.inf).all()


def test_new_probabilities_reweigh_rewards_per_transition():
    mdp = jm.from_successors([[[0, 0]]], [[[1.0, 0.0]]], [[[2.0, 10.0]]])
    changed = mdp.replace(probabilities=[[[0.5, 0.5]]])
    assert jm.solve(changed, jm.Discounted(0.5)).value == pytest.approx([12])
    assert jm.solve(mdp, jm.Discounted(0.5)).value == pytest.approx([4])


def stored_bytes(mdp):
    return sum(leaf.nbytes for leaf in jax.tree.leaves(mdp))


def test_memory_follows_the_transitions_not_the_widest_row():
    counts = np.where(np.arange(20_000) == 5, 2_000, 2)
    data = random_listed(counts, lambda rng, n: np.where(np.arange(n) == 9, 15_000, 3))
    assert stored_bytes(data.model()) < 25 * data.transitions.nnz


def test_a_large_sparse_identity_stays_sparse():
    n = 200_000
    mdp = jm.from_pairs(np.arange(n), np.zeros(n, int), sparse.eye_array(n), np.ones(n))
    assert stored_bytes(mdp) < 30 * n
    np.testing.assert_allclose(jm.solve(mdp, jm.Discounted(0.5)).value, 2)


def test_the_callers_arrays_are_neither_changed_nor_shared():
    data = FORMS["regular"]()
    matrix, rewards = data.transitions.copy(), data.rewards.copy()
    mdp = data.model()
    before = jm.q_values(mdp, jm.Discounted(0.9), np.arange(500.0))
    assert (data.transitions.indices == matrix.indices).all()
    assert (data.transitions.data == matrix.data).all() and (data.rewards == rewards).all()
    data.transitions.data[:], data.transitions.indices[:], data.rewards[:] = 0, 0, 0
    np.testing.assert_array_equal(jm.q_values(mdp, jm.Discounted(0.9), np.arange(500.0)), before)


def test_a_deficit_is_the_probability_of_stopping():
    mdp = jm.from_dense([[[0.75]]], [[-2.0]], substochastic=True)
    assert jm.solve(mdp, jm.Discounted(0.8)).value == pytest.approx([-5])
    assert jm.solve(
        jm.from_dense([[[0.75]]], [[1]], normalize=True), jm.Discounted(0.8)
    ).value == pytest.approx([5])


def test_a_table_built_in_pieces_holds_every_row_normalised():
    rng, n = np.random.default_rng(0), 300_000
    widths = np.where(rng.random(n) < 0.01, rng.integers(0, 6, n), 6)
    starts = np.r_[0, np.cumsum(widths)]
    entries = (rng.random(starts[-1]) + 1, rng.integers(0, n, starts[-1]), starts)
    matrix, vector = sparse.csr_array(entries, (n, n)), rng.normal(size=n)
    sums = matrix @ np.ones(n)
    states, actions = np.arange(n), np.zeros(n, int)
    stay = sparse.diags_array(1.0 * (widths == 0))
    mdp = jm.from_pairs(states, actions, matrix + stay, np.zeros(n), normalize=True)
    expected = np.where(widths > 0, matrix @ vector / np.maximum(sums, 1), vector) / 2
    np.testing.assert_allclose(jm.bellman(mdp, jm.Discounted(0.5), vector), expected, atol=1e-14)
    leaky = jm.from_pairs(states, actions, matrix / 16, np.zeros(n), substochastic=True)
    found = jm.bellman(leaky, jm.Discounted(0.5), vector)
    np.testing.assert_allclose(found, matrix @ vector / 32, atol=1e-14)
