"""Discounted solves under jit, vmap and export."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.assertions import assert_encloses
from helpers.tables import FORMS, corridor

import jaxmdp as jm

RNG = np.random.default_rng(0)
SUCCESSORS = RNG.integers(0, 5, (5, 2, 3))
PROBABILITIES = RNG.dirichlet(np.ones(3), (4, 5, 2))
REWARDS = RNG.normal(size=(4, 5, 2))
DISCOUNTS = np.array([0.0, 0.5, 0.9, 0.999])


def solve(probabilities, rewards, discount, successors=SUCCESSORS, **options):
    mdp = jm.from_successors(successors, probabilities, rewards, sense="min")
    return jm.solve(mdp, jm.Discounted(discount), **options)


def test_vmap_matches_concrete_solves_and_isolates_bad_members(x64):
    batched = jax.jit(jax.vmap(solve))
    good = batched(PROBABILITIES, REWARDS, DISCOUNTS)
    for i, member in enumerate(zip(PROBABILITIES, REWARDS, DISCOUNTS, strict=True)):
        single = solve(*member)
        np.testing.assert_allclose(good.value[i], single.value, atol=1e-6, rtol=0)
        np.testing.assert_array_equal(good.policy[i], single.policy)
    assert good.converged.all()

    probabilities, rewards, discounts = PROBABILITIES.copy(), REWARDS.copy(), DISCOUNTS.copy()
    probabilities[0, 3, 1] *= 0.9
    rewards[1, 2, 0], discounts[2] = np.nan, 1.0
    mixed = batched(probabilities, rewards, discounts)
    assert mixed.status.tolist() == [jm.Status.INVALID] * 3 + [jm.Status.CONVERGED]
    assert (mixed.lower[:3] == -np.inf).all() and (mixed.upper[:3] == np.inf).all()
    np.testing.assert_array_equal(mixed.value[3], good.value[3])


def test_every_array_may_be_traced(x64):
    def traced(successors, admissible, tol):
        mdp = jm.from_successors(successors, PROBABILITIES[0], REWARDS[0], admissible)
        return jm.solve(mdp, jm.Discounted(0.9), tol=tol)

    admissible, successors = np.ones((5, 2), bool), SUCCESSORS.copy()
    admissible[1, 0], successors[1, 0] = False, 77
    compiled = jax.jit(traced)
    expected = traced(successors, admissible, 1e-9).value
    np.testing.assert_allclose(compiled(successors, admissible, 1e-9).value, expected, atol=1e-9)
    assert compiled(successors, np.ones((5, 2), bool), 1e-9).status == jm.Status.INVALID


def test_one_traced_nan_among_many_states_is_noticed():
    n = 8192
    mdp = jm.from_successors(np.zeros((n, 2, 1), int), np.ones((n, 2, 1)), np.zeros((n, 2)))
    rewards = jnp.zeros((n, 2)).at[5000, 1].set(jnp.nan)
    solution = jax.jit(lambda r: jm.solve(mdp.replace(rewards=r), jm.Discounted(0.5)))(rewards)
    assert solution.status == jm.Status.INVALID


def test_a_slow_chain_converges_under_jit(x64):
    data = corridor()
    solution = jax.jit(jm.solve)(data.model(), jm.Discounted(0.9995))
    assert solution.converged and solution.iterations < 60
    assert_encloses(solution, data.optimum(0.9995), 1e-7)


@pytest.mark.thorough
def test_evaluate_with_a_traced_policy(x64):
    mdp = jm.from_dense([[[1], [1]]], [[1.0, 3.0]])
    evaluate = jax.vmap(lambda policy: jm.evaluate(mdp, jm.Discounted(0.5), policy))
    solutions = evaluate(jnp.array([[0], [1], [2]]))
    np.testing.assert_allclose(solutions.value[:2, 0], [2, 6])
    np.testing.assert_allclose(solutions.policy_loss[:2], [4, 0], atol=1e-9)
    assert solutions.converged.tolist() == [True, True, False]


def test_new_numbers_compile_nothing(caplog):
    mdp = jm.from_successors(SUCCESSORS, PROBABILITIES[0], REWARDS[0])
    jm.solve(mdp, jm.Discounted(0.9))
    with jax.log_compiles():
        jm.solve(mdp.replace(rewards=REWARDS[1]), jm.Discounted(0.5), tol=1e-3, max_iterations=99)
        jm.solve(
            jm.from_successors(SUCCESSORS[::-1], PROBABILITIES[1], REWARDS[2]), jm.Discounted(0)
        )
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


def test_the_callers_jit_is_not_traced_again():
    traces = []

    @jax.jit
    def value(mdp, discount):
        traces.append(None)
        return jm.solve(mdp, jm.Discounted(discount)).value

    for probabilities, rewards in zip(PROBABILITIES, REWARDS, strict=True):
        value(jm.from_successors(SUCCESSORS, probabilities, rewards), 0.5)
    assert len(traces) == 1


@pytest.mark.parametrize("form", ["dense", "ragged"])
def test_export_for_accelerators(form):
    dense = jm.from_dense(np.full((4, 2, 4), 0.25), np.ones((4, 2)), dtype=np.float32)
    mdp = dense if form == "dense" else FORMS[form]().model(dtype=np.float32)
    function = jax.jit(lambda discount: jm.solve(mdp, jm.Discounted(discount)).value)
    text = jax.export.export(function, platforms=("cuda", "tpu"))(0.9).mlir_module()
    products = [line for line in text.splitlines() if "dot_general %" in line]
    assert "callback" not in text and bool(products) == (form == "dense")
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.parametrize(("engine", "programs"), [(None, 0), ("xla", 3)])
def test_import_changes_no_setting_and_a_default_solve_compiles_little(engine, programs):
    """The three are a probe of the options, the start and the loop."""
    script = f"""
import jax
before = dict(jax.config.values)
import jaxmdp as jm
assert all(jax.config.values[name] == value for name, value in before.items())
with jax.log_compiles():
    solution = jm.solve(jm.from_dense([[[1.0]]], [[0.1]]), jm.Discounted(0.5), engine={engine!r})
assert (solution.value * 2).dtype == "float64" and not jax.config.jax_enable_x64
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("Compiling") == programs
