"""Mistakes that JAX lets pass or explains badly, and changing some of the parameters."""

import collections
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.assertions import assert_solved
from jax import lax

import jaxmdp as jm

HALF = jm.Discounted(0.5)
AGES, INCOME = jm.Grid(age=range(20, 25)), np.arange(1.0, 6)


def life(income, **options):
    def year(state, action, event, params):
        return {"age": jnp.minimum(state.age + 1, 24)}, 1.0, income(state.age, params)

    return jm.from_function(AGES, 1, 1, year, **{"params": INCOME} | options)


@pytest.mark.parametrize(
    ("income", "tabulate"),
    [
        (lambda age, table: table[age - 19], None),
        (lambda age, table: table[age - 19], False),
        (lambda age, table: jnp.asarray(INCOME)[jnp.stack([age - 19, age - 20])].sum(), None),
        (lambda age, table: jax.jit(lambda i: table[None][0, i])(age - 19), None),
        (lambda age, table: lax.cond(age > 22, lambda: table[age - 19], lambda: table[0]), None),
        (lambda age, table: lax.fori_loop(0, 2, lambda i, x: x + table[age - 20 + i], 0.0), None),
    ],
)
def test_a_lookup_outside_an_array_is_refused(income, tabulate):
    with pytest.raises(jm.ModelError, match=r"state \(age=24\), .* outside its array"):
        life(income, tabulate=tabulate)


@pytest.mark.parametrize(
    "income",
    [
        lambda age, table: jnp.where(age < 24, table[age - 19] - 1, 5),
        lambda age, table: (age < 24) * (table[age - 19] - 6) + 5,
        lambda age, table: table[age - 25],
        lambda age, table: table.at[age - 19].get(mode="fill", fill_value=6) - 1,
        lambda age, table: jnp.interp(age, jnp.arange(20, 25), table),
    ],
)
def test_a_lookup_that_has_no_effect_is_allowed(income):
    assert life(income).to_pairs()[3].tolist() == INCOME.tolist()


@pytest.mark.thorough
def test_lookups_in_admissible_and_in_what_cannot_happen():
    def step(state, action, event, table):
        return state, 1.0 - event, table[action + 9 * event]

    mdp = jm.from_function(1, 7, 2, step, params=INCOME, admissible=lambda s, a, _: a < 5)
    assert mdp.to_pairs()[3].tolist() == INCOME.tolist()
    steps = [jm.Chance(lambda s, e, _: (s, 1.0, 0.0), 1), jm.Decision(lambda s, a, _: (s, 0.0))]
    options = {"params": INCOME, "admissible": lambda s, a, table: table[a] < 3}
    with pytest.raises(jm.ModelError, match="action 5.* outside its array"):
        jm.from_afterstates(1, 6, steps, **options)
    with pytest.raises(jm.ModelError, match="action 5.* outside its array"):
        jm.from_function(1, 6, 1, lambda s, *_: (s, 1.0, 0.0), **options)


@pytest.mark.thorough
def test_a_traced_lookup_outside_is_invalid():
    mdp = life(lambda age, p: p["table"][age - p["first"]], params={"table": INCOME, "first": 20})
    status = jax.jit(lambda first: jm.solve(mdp.replace(params={"first": first}), HALF).status)
    assert (status(20), status(19)) == (jm.Status.CONVERGED, jm.Status.INVALID)


@pytest.mark.parametrize(
    ("income", "advice"),
    [
        (lambda age, _: min(age, 22), "jnp.minimum"),
        (lambda age, _: 1.0 if age > 22 else 0.0, "jnp.where"),
        (lambda age, _: np.log(age), "jnp and jax.scipy"),
        (lambda age, _: INCOME[age - 20], "in params"),
        (lambda age, _: [1, 2][age % 2], "in params"),
        (lambda age, _: {20: 1.0}[age], "in params"),
        (lambda age, _: math.exp(age), "jnp.exp"),
    ],
)
def test_plain_python_gets_advice(income, advice):
    with pytest.raises(jm.ModelError, match=f"year cannot be traced at .*lambda age.*{advice}"):
        life(income)


def test_plain_python_in_the_other_functions():
    with pytest.raises(jm.ModelError, match="&"):
        life(lambda *_: 0.0, admissible=lambda s, a, _: s.age > 0 and a == 0)
    with pytest.raises(jm.ModelError, match="jnp.maximum"):
        jm.solve(life(lambda *_: 0.0), jm.Discounted(lambda s, *_: max(1 / s.age, 0.5)))


def test_one_parameter_is_replaced_alone():
    costs = collections.namedtuple("Costs", "rent food")(1.0, 2.0)
    mdp = life(lambda _, p: p["wage"] - sum(p["costs"]), params={"wage": 9.0, "costs": costs})
    changed = mdp.replace(params={"wage": 8.0}).replace(params={"costs": {"food": 4.0}})
    assert changed.to_pairs()[3].tolist() == [3] * 5
    with pytest.raises(jm.ModelError, match="no 'wages'; its names are"):
        mdp.replace(params={"wages": 8.0})


@pytest.mark.thorough
def test_new_parameters_may_admit_more_actions():
    def spend(state, amount, event, budget):
        return amount % 2, 0.5, jnp.where(amount <= budget, amount, -jnp.inf)

    mdp = jm.from_function(2, 4, 2, spend, params=1.0, tabulate=True)
    assert_solved(jm.solve(mdp.replace(params=3.0), HALF), 6)
    values = jax.jit(jax.vmap(lambda budget: jm.solve(mdp.replace(params=budget), HALF).value[0]))
    np.testing.assert_allclose(values(jnp.array([0.0, 2, 3])), [0, 4, 6], atol=1e-3)
