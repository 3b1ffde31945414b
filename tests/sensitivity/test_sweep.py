"""Sweeps against exact answers and closed forms."""

import shutil

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import exact
from helpers.sample_files import SAMPLES

import jaxmdp as jm
from jaxmdp.sensitivity.sweeps import batching, programs, sweeping

VI = jm.ValueIteration()
# In state 0, stay for 1 a step, or move to state 1, which pays `later` for ever.
MOVES = np.array([[[1.0, 0], [0, 1]], [[0, 1], [0, 1]]])
MODEL = jm.from_dense(MOVES, np.zeros((2, 2)))
GRID = {"discount": np.array([1, 2, 3, 3.5]) / 4, "later": [0.5, 1.25, 1.5, 3.0]}


def wait_or_move(discount, later):
    rewards = np.array([[1.0, 0], [0, 0]]) + later * np.array([[0.0, 0], [1, 1]])
    return MODEL.replace(rewards=rewards), jm.Discounted(discount)


def closed_form(discount, later):
    return np.maximum(1, discount * later) / (1 - discount)


EXPECTED = closed_form(*np.meshgrid(*GRID.values(), indexing="ij"))


@pytest.fixture(scope="module")
def result():
    return jm.sweep(wait_or_move, GRID, VI, tol=1e-10)


@pytest.fixture
def blocks(monkeypatch):
    """The members and iteration limit of each block that is run."""
    seen, solve = [], batching.Batch.solve

    def watched(self, device, block, limit):
        seen.append((block.tolist(), limit, self.bytes_on(device)))
        return solve(self, device, block, limit)

    monkeypatch.setattr(batching.Batch, "solve", watched)
    return seen


def test_a_grid_keeps_its_axes_and_float64(result):
    assert not jax.config.jax_enable_x64
    assert result.axes == ("discount", "later") and result.value.shape == (4, 4, 2)
    assert result.value.dtype == np.float64 and result.converged.all()
    np.testing.assert_allclose(result.value[..., 0], EXPECTED, rtol=0, atol=1e-10)
    assert result.at(discount=0.25 * 3 + 1e-16, later=3).value[0] == result[2, 3].value[0]
    assert "16 converged" in repr(result)
    with pytest.raises(KeyError, match="4 members"):
        result.at(later=3)


def test_the_table(result):
    frame = result.to_frame()
    assert len(frame) == 32 and set(frame.status) == {"converged"}
    first = result.to_frame(0)
    np.testing.assert_allclose(first.value, closed_form(first.discount, first.later))
    np.testing.assert_array_equal(first.action, first.discount * first.later > 1)


def test_where_the_policy_changes(result):
    changes = result.policy_changes("discount")
    found = changes[["later", "discount", "next", "state", "action", "next_action"]]
    expected = [[1.25, 0.75, 0.875, 0, 0, 1], [1.5, 0.5, 0.75, 0, 0, 1], [3, 0.25, 0.5, 0, 0, 1]]
    assert found.to_numpy().tolist() == expected
    assert len(result.policy_changes()) == 6
    np.testing.assert_array_equal(result.policy_regions(), result.policy[..., 0])


def test_lists_and_data_frames(result):
    table = result.to_frame(0)[["discount", "later"]]
    for parameters in (table, table.to_dict("records")):
        listed = jm.sweep(wait_or_move, parameters, VI, tol=1e-10)
        np.testing.assert_array_equal(listed.value, result.value.reshape(16, 2))
    pd.testing.assert_frame_equal(listed.to_frame().drop(columns="member"), result.to_frame())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bounds_hold_exactly_with_arrays_as_parameters(dtype, blocks):
    models = [exact.random_model(np.random.default_rng(seed), dtype=dtype) for seed in range(24)]
    criterion = jm.Discounted(0.875)
    members = [{"moves": moves, "rewards": rewards} for moves, rewards, _ in models]
    found = jm.sweep(lambda moves, rewards: (jm.from_dense(moves, rewards), criterion), members)
    assert blocks and found.value.dtype == dtype
    for member, (moves, rewards, _) in enumerate(models):
        kernel = exact.normalised(moves) * exact.rational(np.array(criterion.discount))
        truth = exact.ExactDiscounted(kernel, exact.rational(rewards), np.ones((4, 3), bool))
        exact.check_bounds(found[member], truth.value)
        exact.check_loss(found[member], truth.value - truth.policy_value(found.policy[member]))


def test_a_bad_member_harms_no_other(result):
    grid = {"discount": [0.25, 1.5, 0.75, 0.875], "later": [0.5, 1.25, np.nan, 3.0]}
    with pytest.warns(jm.ConvergenceWarning, match="7 of 16 .* later=nan.* reward is nan"):
        found = jm.sweep(wait_or_move, grid, VI, tol=1e-10)
    good = np.outer([1, 0, 1, 1], [1, 1, 0, 1]).astype(bool)
    np.testing.assert_array_equal(found.status, np.where(good, 0, jm.Status.INVALID))
    np.testing.assert_array_equal(found.value[good], result.value[good])
    assert np.isnan(found.value[~good]).all() and (found.upper[~good] == np.inf).all()
    assert "the discount is 1.5" in found.errors[1, 0] and len(found.errors) == 7
    assert found.policy_changes("discount").next.tolist() == [0.875, 0.75]
    assert len(found.to_frame(0)) == 16


def test_slow_members_do_not_hold_up_the_rest(blocks):
    discounts = np.where(np.arange(16) == 5, 0.99, 0.01)
    members = pd.DataFrame({"discount": discounts, "later": 0.5})
    found = jm.sweep(wait_or_move, members, VI, tol=1e-10, batch=True)
    assert found.converged.all() and found.iterations[5] > 1000
    assert blocks[0][1] <= 12 and all(members == [5] for members, *_ in blocks[1:])
    assert sum(limit for _, limit, _ in blocks[:-1]) < 1.5 * found.iterations[5]


def test_the_iteration_limit_holds_for_each_member():
    with pytest.warns(jm.ConvergenceWarning, match="iteration limit"):
        found = jm.sweep(wait_or_move, GRID, VI, tol=1e-10, max_iterations=20)
    assert found.iterations.max() == 20 and found.converged.any()
    assert (found.lower[..., 0] <= EXPECTED).all() and (found.upper[..., 0] >= EXPECTED).all()


@pytest.mark.thorough
def test_blocks_fit_the_memory_and_share_the_model(blocks):
    rng = np.random.default_rng(0)
    shape = (200, 10, 10)
    mdp = jm.from_successors(rng.integers(0, 200, shape), np.full(shape, 0.1), np.ones(shape[:2]))
    discounts = np.linspace(0, 0.9, 200)
    found = jm.sweep(
        lambda g: (mdp, jm.Discounted(g)), {"g": discounts}, VI, memory=500_000, states=[7]
    )
    np.testing.assert_allclose(found.value, 1 / (1 - discounts[:, None]))
    members, _, size = blocks[0]
    assert len(blocks) > 1 and size <= 500_000
    assert size / len(members) < mdp.rows.probabilities.nbytes / 2
    assert found.to_frame().state.unique().tolist() == [7]


def test_parameters_that_change_the_shape():
    def chain(length, sense, discount):
        successors = np.minimum(np.arange(length) + 1, length - 1).reshape(-1, 1, 1)
        rewards = np.eye(length)[-1][:, None]
        mdp = jm.from_successors(successors, np.ones((length, 1, 1)), rewards, sense=sense)
        return mdp, jm.Discounted(discount)

    found = jm.sweep(chain, {"length": [2, 3], "sense": ["max", "min"], "discount": [0.5]}, VI)
    np.testing.assert_allclose(found.value[:, 1, 0], [[1, 2, np.nan], [0.5, 1, 2]], atol=1e-6)
    assert found[0, 0, 0].value.shape == (2,) and len(found.to_frame()) == 10


def test_integers_stay_concrete_while_the_rest_is_batched(blocks):
    def problem(copies, discount):
        return wait_or_move(discount, len(range(copies)) * 1.0)

    discounts = np.linspace(0, 0.1, 8)
    found = jm.sweep(problem, {"copies": [2, 30], "discount": discounts}, VI)
    assert [members for members, *_ in blocks] == [list(range(8)), list(range(8, 16))]
    expected = closed_form(discounts, np.array([[2], [30]]))
    np.testing.assert_allclose(found.value[..., 0], expected, atol=1e-6)


def untraceable(discount, later):
    return wait_or_move(float(discount), later)


def test_a_problem_that_cannot_be_traced(blocks, capsys):
    found = jm.sweep(untraceable, GRID, VI, tol=1e-10, progress=True)
    np.testing.assert_allclose(found.value[..., 0], EXPECTED, rtol=0, atol=1e-10)
    assert not blocks and "sweeping" in capsys.readouterr().err
    with pytest.raises(jax.errors.ConcretizationTypeError):
        jm.sweep(untraceable, GRID, batch=True)


@pytest.mark.thorough
def test_average_reward_of_a_generated_model(blocks):
    def switch(state, action, event, rate):
        return {"on": event.on}, jax.numpy.where(event.on == 1, rate, 1 - rate), 1.0 * state.on

    mdp = jm.from_function(jm.Grid(on=2), jm.Grid(wait=1), jm.Grid(on=2), switch, params=0.5)
    rates = np.linspace(0, 1, 8)
    found = jm.sweep(lambda rate: (mdp.replace(params=rate), jm.Average()), {"rate": rates}, VI)
    np.testing.assert_allclose(found.value[:, 0], rates, atol=1e-6)
    assert blocks and found.bias.shape == (8, 2)


def test_horizons_as_a_parameter():
    mdp = wait_or_move(0.5, 3.0)[0]
    found = jm.sweep(lambda steps: (mdp, jm.FiniteHorizon(steps)), {"steps": [1, 2]})
    assert found.value[:, 0].tolist() == pytest.approx([1, 3])
    assert found.policy_changes()[["steps", "state"]].to_numpy().tolist() == [[1, 0]]
    assert [found[member].policy.shape for member in (0, 1)] == [(1, 2), (2, 2)]


def test_compiled_code_is_reused_but_never_stale(result):
    before, scale = set(programs._programs), np.ones(())

    def problem(discount, later):
        return wait_or_move(discount, float(scale) * later)

    jm.sweep(wait_or_move, GRID | {"later": [1.0, 2, 3, 4]}, VI, tol=1e-10)
    assert set(programs._programs) == before
    first = jm.sweep(problem, GRID, VI, tol=1e-10).value[..., 1]
    scale += 1
    np.testing.assert_allclose(jm.sweep(problem, GRID, VI, tol=1e-10).value[..., 1], 2 * first)


def test_an_interrupted_sweep_resumes(tmp_path, result, monkeypatch):
    path, solved, solve = tmp_path / "sweep", [], sweeping.solve_quietly

    def counted(*arguments):
        solved.append(1)
        if len(solved) == 11:
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(sweeping, "solve_quietly", counted)
    options = {"solver": VI, "tol": 1e-10, "checkpoint": path}
    with pytest.raises(KeyboardInterrupt):
        jm.sweep(untraceable, GRID, **options)
    for _ in range(2):
        found = jm.sweep(untraceable, GRID, **options)
        assert len(solved) == 17
        np.testing.assert_allclose(found.value, result.value, rtol=0, atol=1e-10)

    before = path.read_bytes()
    others = [
        (wait_or_move, GRID | {"later": [0.5, 1.3, 1.5, 3.0]}, options),
        (wait_or_move, GRID, options | {"tol": 1e-3}),
        (lambda discount, later: wait_or_move(discount, 2 * later), GRID, options),
    ]
    for problem, grid, settings in others:
        with pytest.raises(jm.ModelError, match="another problem"):
            jm.sweep(problem, grid, **settings)
    assert path.read_bytes() == before


def test_format_version_1_still_resumes(tmp_path, monkeypatch):
    """The sample was written after 10 members by the first release. Never regenerate it."""
    path = shutil.copy(SAMPLES / "sweep-checkpoint-version-1.npz", tmp_path)
    solved, solve = [], sweeping.solve_quietly
    monkeypatch.setattr(sweeping, "solve_quietly", lambda *a: solved.append(1) or solve(*a))
    found = jm.sweep(untraceable, GRID, VI, tol=1e-10, checkpoint=path)
    assert len(solved) == 6
    np.testing.assert_allclose(found.value[..., 0], EXPECTED, rtol=0, atol=1e-10)


def test_a_problem_that_changed_for_one_saved_member_is_refused(tmp_path):
    def edited(discount, later):
        return wait_or_move(discount, later + (discount == 0.5) * (later == 1.25))

    for problem in (untraceable, wait_or_move):
        assert jm.sweep(problem, GRID, VI, checkpoint=tmp_path / "sweep").converged.all()
    with pytest.raises(jm.ModelError, match="another problem.*discount=0.5, later=1.25"):
        jm.sweep(edited, GRID, VI, checkpoint=tmp_path / "sweep")


def test_a_time_limit_leaves_members_without_an_answer():
    with pytest.warns(jm.ConvergenceWarning, match="time limit"):
        found = jm.sweep(wait_or_move, GRID, VI, time_limit=0)
    assert (found.status == jm.Status.TIME_LIMIT).all() and found.policy_changes().empty


@pytest.mark.parametrize(
    ("problem", "parameters", "options", "message"),
    [
        (wait_or_move, {"discount": [0.5]}, {}, "missing a required argument: 'later'"),
        (wait_or_move, {"discount": 0.5, "later": [1]}, {}, "give its values as a list"),
        (wait_or_move, {"discount": [], "later": [1]}, {}, "no values"),
        (wait_or_move, [{"discount": 0.5}, {"later": 1}], {}, "member 1 has"),
        (wait_or_move, [0.5], {}, "list of dicts"),
        (wait_or_move, GRID, {"states": [2]}, "the model has 2 states"),
        (wait_or_move, GRID, {"memory": 0}, "positive number of bytes"),
        (lambda discount: MODEL, {"discount": [0.5]}, {}, "return a model and a criterion"),
    ],
)
def test_bad_arguments(problem, parameters, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jm.sweep(problem, parameters, VI, **options)
