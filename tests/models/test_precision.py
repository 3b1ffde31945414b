"""Where numbers change precision, the model and its bounds must stay the same."""

from fractions import Fraction

import jax
import numpy as np
import pytest
from helpers.assertions import starts_within
from scipy import sparse

import jaxmdp as jm

SECOND = jm.Reach(np.array([False, True]))


@pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")
@pytest.mark.parametrize("form", ["dense", "traced", "generated"])
def test_zeros_in_a_row_do_not_hide_its_deficit(form):
    stay, options = np.float32(1 - 2.0**-17), {"substochastic": True, "dtype": np.float32}
    rows, rewards = np.eye(100, dtype=np.float32)[:, None] * stay, np.ones((100, 1))

    def solve(rows):
        return jm.solve(jm.from_dense(rows, rewards, **options), jm.Discounted(0.99))

    if form == "generated":
        mdp = jm.from_function(1, 1, 100, lambda s, a, e, _: (s, (e == 0) * stay, 1.0), **options)
        solution, truth = jm.solve(mdp, jm.Average()), 0
    else:
        solution = (jax.jit(solve) if form == "traced" else solve)(rows)
        truth = 1 / (1 - 0.99 * float(stay))
    assert starts_within(solution, truth)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_merging_events_into_a_table_leaves_no_deficit(dtype):
    def step(state, action, event, _):
        return state, 1 / 300, 1.0

    mdp = jm.from_function(1, 1, 300, step, substochastic=True, dtype=dtype)
    assert starts_within(jm.solve(mdp.to_table(), jm.Average()), 1)


def test_a_loop_whose_reward_underflows_float32_is_not_free():
    narrow, wide = (jm.from_dense([[[1.0]]], [[1e-50]], dtype=d) for d in ("float32", "float64"))
    assert starts_within(jm.solve(narrow, jm.Total()), np.inf)
    with jax.enable_x64(False):
        assert starts_within(jax.jit(lambda: jm.solve(wide, jm.Total()))(), np.inf)


def test_a_float32_matrix_is_shared_among_repeated_entries_in_float64():
    rows = sparse.coo_array(([0.25] * 4 + [1], ([0, 0, 0, 0, 1], [0, 0, 0, 1, 1])))
    halves = sparse.csr_array(np.array([[0.5, 0.5], [0, 1]], np.float32))
    mdp = jm.from_pairs([0, 1], [0, 0], rows, [1.0, 0.0]).replace(probabilities=halves)
    assert starts_within(jm.solve(mdp, jm.Discounted(0.5), tol=1e-12), Fraction(4, 3))


@pytest.mark.parametrize("criterion", [SECOND, jm.Average()])
def test_a_penalty_beyond_float32_does_not_bar_the_way_to_the_optimum(criterion):
    mdp = jm.from_successors([[[0], [1]], [[1], [1]]], np.ones((2, 2, 1)), [[0, -1e300], [1, 1]])
    assert starts_within(jm.solve(mdp, criterion), 1)
    with jax.enable_x64(False), pytest.raises(jm.ModelError, match="does not fit in float32"):
        jax.jit(lambda: jm.solve(mdp, criterion))()
