"""The bounds hold with an accelerator's layout and the errors of its arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checker.cells import Cell, run
from checker.platforms import emulating

import jaxmdp as jm
from jaxmdp.backend import platforms

pytestmark = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")


def encloses_known_values():
    """For a logarithm, a row's normalisation and a duration."""

    def step(state, action, event, law):
        return state, law[event], 1.0

    def paying(*rewards):
        return jm.from_dense(np.ones((1, len(rewards), 1), np.float32), np.float32([rewards]))

    drawn = jm.from_function(1, 1, 2, step, params=jnp.float32([0.5, 0.5]), dtype=np.float32)
    cases = [
        (paying(0, 0), jm.Discounted(0.9, temperature=1), 10 * np.log(2)),
        (drawn, jm.Discounted(0.5), 2),
        (paying(1), jm.Average(3), 1 / 3),
    ]
    found = [(jm.solve(*problem, engine="xla"), truth) for *problem, truth in cases]
    return [float(each.lower[0]) <= truth <= float(each.upper[0]) for each, truth in found]


def test_the_errors_of_a_tpu_matter_and_are_avoided():
    with emulating("tpu", told=False):
        assert encloses_known_values() == [False] * 3
    with emulating("tpu"):
        assert encloses_known_values() == [True] * 3


@pytest.mark.parametrize("criterion", [jm.Discounted(0.5), jm.FiniteHorizon(2), jm.Average()])
def test_float64_is_refused_on_a_tpu(criterion, x64):
    mdp = jm.from_dense(np.ones((1, 1, 1)), np.ones((1, 1)))
    with platforms.forced("tpu"), pytest.raises(jm.ModelError, match="dtype=np.float32"):
        jm.solve(mdp, criterion)
    traced = jax.jit(lambda model: jm.solve(model, criterion).value).trace(mdp)
    with pytest.raises(jm.ModelError, match="dtype=np.float32"):
        traced.lower(lowering_platforms=("tpu",))


def test_an_unknown_platform_is_warned_of():
    mdp = jm.from_dense(np.ones((1, 1, 1)), np.ones((1, 1)))
    with platforms.forced("abacus"), pytest.warns(RuntimeWarning, match="'abacus' is not known"):
        solution = jm.solve(mdp, jm.Discounted(0.5))
    assert solution.converged and solution.lower[0] <= 2 <= solution.upper[0]


QUICK = [("tpu", Cell("Discounted, soft", "table", "jit", "float32", 3))]
MORE = [
    ("tpu", Cell("Discounted by state", "function", "vmap", "float32", 2)),
    ("tpu", Cell("Average with durations", "pairs", "concrete", "float32", 3)),
    ("cuda", Cell("Total", "table", "concrete", "float64", 6)),
]


@pytest.mark.parametrize(
    ("platform", "cell"),
    QUICK + [pytest.param(*each, marks=pytest.mark.thorough) for each in MORE],
    ids=str,
)
def test_nothing_is_found(platform, cell):
    with emulating(platform):
        counts, failures = run(cell, 20)
    assert failures == [] and counts["models"] > 0
