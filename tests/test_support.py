"""The manual's table of criteria, model forms and transformations is true."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmdp as jm

PAGE = (Path(__file__).resolve().parents[1] / "docs" / "start" / "solving.md").read_text()
ROWS = re.findall(r"^\| `(\w+)` \|(.*)\|$", PAGE.split("## What works")[1].split("\n## ")[0], re.M)
FORMS = ("table", "generated", "sharded")
CELLS = {
    (name, form): cell.strip()
    for name, row in ROWS
    for form, cell in zip(FORMS, row.split("|"), strict=True)
}

# From state 0, action 1 reaches states 1 and 2 with probabilities p and 1 - p, and pays p.
# Action 0 reaches state 2 for nothing. Both states lead back to 0.
GOAL, TRAP = np.arange(3) == 1, np.arange(3) == 2
CRITERIA = {
    "Discounted": (jm.Discounted(0.5), 4 / 3),
    "Average": (jm.Average(), 1 / 2),
    "BiasOptimal": (jm.BiasOptimal(), 1 / 2),
    "Total": (jm.Total(GOAL | TRAP), 1),
    "Reach": (jm.Reach(GOAL, TRAP), 1),
    "FiniteHorizon": (jm.FiniteHorizon(3), 2),
}
"""Each with the value of state 0 divided by p."""


def step(state, action, event, p):
    tries = (state == 0) & (action == 1)
    successor = jnp.where(state == 0, jnp.where(tries & (event == 0), 1, 2), 0)
    return successor, jnp.where(event == 0, p, 1 - p), jnp.where(tries, p, 0)


def family(form):
    """A function from p to the model."""
    if form != "table":
        mdp = jm.from_function(3, 2, 2, step, params=0.5)
        mdp = jm.shard(mdp) if form == "sharded" else mdp
        return lambda p: mdp.replace(params=p)
    successors = [[[2, 2], [1, 2]]] + [[[0, 0]] * 2] * 2
    mdp = jm.from_successors(successors, np.full((3, 2, 2), 0.5), np.zeros((3, 2)))
    return lambda p: mdp.replace(
        rewards=jnp.zeros((3, 2)).at[0, 1].set(p),
        probabilities=jnp.broadcast_to(jnp.stack([p, 1 - p]), (3, 2, 2)),
    )


def test_the_table_is_whole():
    assert set(CELLS) == {(name, form) for name in CRITERIA for form in FORMS}


@pytest.mark.parametrize(("name", "form"), CELLS)
@pytest.mark.thorough
def test_a_cell(name, form, x64):
    (criterion, slope), model, cell = CRITERIA[name], family(form), CELLS[name, form]
    assert cell in ("none", "concrete", "concrete, jit, vmap", "concrete, jit, vmap, grad")
    chances = jnp.array([0.25, 0.75])

    def value(p):
        return jm.solve(model(p), criterion).value[0]

    if cell == "none":
        with pytest.raises(jm.ModelError):
            value(0.25)
        return
    assert value(0.25) == pytest.approx(0.25 * slope, abs=1e-6)
    if "grad" in cell:
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(chances)
        np.testing.assert_allclose(slopes, slope, atol=1e-6)
    else:
        with pytest.raises(jm.ModelError):
            jax.eval_shape(jax.grad(value) if "jit" in cell else value, 0.25)
        if "jit" not in cell:
            return
        values = jax.jit(jax.vmap(value))(chances)
    np.testing.assert_allclose(values, chances * slope, atol=1e-6)
