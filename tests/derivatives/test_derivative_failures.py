"""The derivative's own machinery on hard chains, and NaN wherever something fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph, linalg

import jaxmdp as jm
from jaxmdp.derivatives.linear import solve_linear
from jaxmdp.graph.classes import recurrent_classes

N = 400


def walk(up, down, discount):
    """x - discount P x for a walk on a line that ends below state 0."""

    def operator(x):
        above, below = jnp.append(x[1:], x[-1:]), jnp.append(jnp.zeros(1, x.dtype), x[:-1])
        return x - discount * (up * above + down * below + (1 - up - down) * x)

    return operator


@jax.jit
def both_ways(right, *walked):
    solution, transpose = jax.vjp(lambda b: solve_linear(walk(*walked), b), right)
    return solution, transpose(right)[0]


@pytest.mark.parametrize(
    "walked",
    [(0.5, 0.5, 1.0), (0.0, 1.0, 1.0), (0.3, 0.6, 1.0), (0.6, 0.3, 0.9999), (1e-4, 2e-4, 1.0)],
    ids=["diffuses", "marches", "drifts", "drifts away", "crawls"],
)
def test_slow_chains_are_solved(x64, walked):
    right = np.random.default_rng(0).random(N)
    matrix = sparse.csc_array(np.array(jax.vmap(walk(*walked), out_axes=1)(jnp.eye(N))))
    for found, system in zip(both_ways(right, *walked), (matrix, matrix.T), strict=True):
        exact = linalg.spsolve(system, right)
        np.testing.assert_allclose(found, exact, atol=1e-7 * exact.max())


@pytest.mark.parametrize("n", [60, N])
def test_a_system_too_ill_conditioned_gives_nan(x64, n):
    """Against the drift, ending takes about 2^n steps."""
    assert np.isnan(both_ways(np.ones(n), 0.6, 0.3, 1.0)).all()


def test_recurrent_classes_match_the_strong_components():
    @jax.jit
    def classes(successors):
        return recurrent_classes(lambda x: x[successors].mean(1), jnp.ones(40, bool), np.float32)

    for seed in range(30):
        rng = np.random.default_rng(seed)
        successors = np.clip(np.arange(40)[:, None] + rng.integers(-2, 3, (40, 2)), 0, 39)
        graph = sparse.csr_array((np.ones(80), (np.arange(80) // 2, successors.ravel())), (40, 40))
        labels = csgraph.connected_components(graph, connection="strong")[1]
        recurrent = ~np.isin(labels, labels[(labels[successors] != labels[:, None]).any(1)])
        found = np.asarray(classes(successors))
        assert ((found >= 0) == recurrent).all()
        assert (labels[found] == labels)[recurrent].all()
        assert len(set(found[recurrent])) == len(set(labels[recurrent]))


LOOPS = jm.from_dense(np.eye(2)[[[0, 0], [1, 1]]], np.array([[0.0, -1], [1, 1]]))
REWARDS = np.array([[0, -1], [1, 1]], np.float32)


def test_an_unfinished_solve_spoils_every_entry_and_a_tie_takes_the_policy():
    def value(rewards, limit):
        problem = (LOOPS.replace(rewards=rewards), jm.Discounted(0.9), jm.ValueIteration())
        return jm.solve(*problem, max_iterations=limit).value[1]

    both = jax.jit(lambda *x: (jax.grad(value)(*x), jax.jacfwd(value)(*x)))
    assert np.isnan(both(REWARDS, 3)).all()
    np.testing.assert_allclose(both(REWARDS, 1000), [[[0, 0], [10, 0]]] * 2, atol=1e-4)


def test_an_unknown_action_gives_nan():
    def value(rewards, policy):
        problem = (LOOPS.replace(rewards=rewards), jm.Discounted(0.5))
        return jm.evaluate(*problem, policy, jm.ValueIteration()).value[0]

    assert np.isnan(jax.jit(jax.grad(value))(REWARDS, np.array([0, 7]))).all()


@pytest.mark.thorough
def test_the_bias_of_several_classes_has_no_derivative_but_the_gain_has():
    def answer(rewards):
        solution = jm.solve(LOOPS.replace(rewards=rewards), jm.Average())
        return jnp.stack([solution.value[1], solution.bias[1]])

    gain, bias = jax.jit(jax.jacrev(answer))(REWARDS * np.float32([[1], [0]]))
    np.testing.assert_allclose(gain, [[0, 0], [1, 0]])
    assert np.isnan(bias).any()


def test_memory_does_not_grow_with_iterations_and_it_lowers_for_accelerators():
    mdp = jm.problems.bus_engine(bins=200)

    def gradient(limit):
        def value(discount):
            criterion, solver = jm.Discounted(discount), jm.ValueIteration()
            return jm.solve(mdp, criterion, solver, max_iterations=limit).value[0]

        return jax.export.export(jax.jit(jax.grad(value)), platforms=("cuda", "tpu"))(0.9)

    assert "999983x" not in gradient(999_983).mlir_module()
