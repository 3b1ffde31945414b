"""Where numbers change precision, owner or form: the model and its bounds must stay the same."""

from fractions import Fraction

import jax
import numpy as np
import pytest
from scipy import sparse

import jaxmdp as jm

SECOND = jm.Reach(np.array([False, True]))


def encloses(solution, truth):
    return float(solution.lower[0]) <= truth <= float(solution.upper[0])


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
    assert encloses(solution, truth)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_merging_events_into_a_table_leaves_no_deficit(dtype):
    def step(state, action, event, _):
        return state, 1 / 300, 1.0

    mdp = jm.from_function(1, 1, 300, step, substochastic=True, dtype=dtype)
    assert encloses(jm.solve(mdp.to_table(), jm.Average()), 1)


def test_a_loop_whose_reward_underflows_float32_is_not_free():
    narrow, wide = (jm.from_dense([[[1.0]]], [[1e-50]], dtype=d) for d in ("float32", "float64"))
    assert encloses(jm.solve(narrow, jm.Total()), np.inf)
    with jax.enable_x64(False):
        assert encloses(jax.jit(lambda: jm.solve(wide, jm.Total()))(), np.inf)


def test_a_float32_matrix_is_shared_among_repeated_entries_in_float64():
    rows = sparse.coo_array(([0.25] * 4 + [1], ([0, 0, 0, 0, 1], [0, 0, 0, 1, 1])))
    halves = sparse.csr_array(np.array([[0.5, 0.5], [0, 1]], np.float32))
    mdp = jm.from_pairs([0, 1], [0, 0], rows, [1.0, 0.0]).replace(probabilities=halves)
    assert encloses(jm.solve(mdp, jm.Discounted(0.5), tol=1e-12), Fraction(4, 3))


@pytest.mark.parametrize("name", ["model.npz", "model.csv", "model.drn"])
def test_a_file_keeps_a_transition_that_underflows_float32(tmp_path, name):
    mdp = jm.from_dense([[[1, 1e-60]], [[0, 1]]], [[0.0], [1.0]], dtype=np.float32)
    put, get = (jm.save, jm.load) if name.endswith("npz") else (jm.write, jm.read)
    put(mdp, tmp_path / name)
    assert encloses(jm.solve(get(tmp_path / name), SECOND), 1)


def test_an_invalid_row_stays_inadmissible_in_a_saved_model(tmp_path):
    mdp = jm.from_dense(np.ones((1, 2, 1)), [[1.0, 1.0]])
    jm.save(mdp.replace(rewards=[[1, -np.inf]], probabilities=[[[1.0], [0.0]]]), tmp_path / "m.npz")
    with pytest.raises(jm.ModelError, match="must stay inadmissible"):
        jm.load(tmp_path / "m.npz").replace(rewards=[[1.0, 5.0]])


@pytest.mark.parametrize("criterion", [SECOND, jm.Average()])
def test_a_penalty_beyond_float32_does_not_bar_the_way_to_the_optimum(criterion):
    mdp = jm.from_successors([[[0], [1]], [[1], [1]]], np.ones((2, 2, 1)), [[0, -1e300], [1, 1]])
    assert encloses(jm.solve(mdp, criterion), 1)
    with jax.enable_x64(False), pytest.raises(jm.ModelError, match="does not fit in float32"):
        jax.jit(lambda: jm.solve(mdp, criterion))()


def test_a_late_mask_is_that_of_the_discounts_that_were_solved():
    # State 0 takes 1 now, or moves to a state that is worth 10.
    successors, rewards = [[[2], [1]], [[2], [2]], [[2], [2]]], [[1.0, 0], [10, 10], [0, 0]]
    mdp = jm.shard(jm.from_successors(successors, np.ones((3, 2, 1)), rewards))
    discounts = np.full(3, 0.5)
    solution = jm.solve(mdp, jm.Discounted(discounts))
    discounts[0] = 0
    assert solution.active[0].tolist() == [False, True]


@pytest.mark.parametrize("thirds", [1, 2, -1, -2])
def test_bounds_hold_as_they_are_shown(thirds):
    solution = jm.solve(jm.from_dense([[[1.0]]], [[thirds / 4]]), jm.Discounted(0.25))
    lower, upper = map(Fraction, repr(solution).splitlines()[-1].split()[2:4])
    assert lower <= Fraction(thirds, 3) <= upper
