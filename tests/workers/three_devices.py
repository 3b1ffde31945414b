"""Tests that need three devices, which JAX provides only if asked before it starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import exact
from helpers.stopping import stop_inside_sweeps
from scipy import sparse

import jaxmdp as jm
from jaxmdp.sensitivity.sweeps.batching import Batch
from workers import ring_rows

RING = ring_rows(np.arange(41), 41)


def mesh(size=3):
    return jax.make_mesh((size,), ("mine",), devices=jax.devices()[:size])


def agree(found, expected):
    assert found.converged and expected.converged
    assert (found.lower <= expected.upper).all() and (expected.lower <= found.upper).all()
    np.testing.assert_array_equal(found.policy, expected.policy)


def ragged():
    """A few states have many actions, and a few rows many successors. Pairs come shuffled."""
    rng, n = np.random.default_rng(0), 3001
    counts = np.where(np.arange(n) % 500 == 7, 60, rng.integers(1, 4, n))
    widths = np.where(np.arange(counts.sum()) % 900 == 5, 300, 2)
    starts, states = np.r_[0, widths.cumsum()], np.arange(n).repeat(counts)
    actions = 2 * (np.arange(len(states)) - (counts.cumsum() - counts).repeat(counts))
    parts = (rng.random(starts[-1]), rng.integers(0, n, starts[-1]), starts)
    matrix, order = sparse.csr_array(parts, (len(states), n)), rng.permutation(len(states))
    rewards = rng.normal(size=len(states))
    return jm.from_pairs(states[order], actions[order], matrix[order], rewards, normalize=True)


def test_one_two_and_three_devices_give_the_same_answer():
    whole, criterion = jm.from_successors(*RING), jm.Discounted(0.9)
    expected = jm.solve(whole, criterion, jm.ValueIteration(), tol=1e-9)
    for size in (1, 2, 3):
        found = jm.solve(jm.shard(whole, mesh(size)), criterion, jm.ValueIteration(), tol=1e-9)
        agree(found, expected)
        assert found.iterations == expected.iterations and found.value.dtype == np.float64
        np.testing.assert_allclose(found.value, expected.value, rtol=0, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bounds_hold_exactly_though_a_device_has_only_padding(dtype):
    for seed in range(15):
        dense, rewards, admissible = exact.random_model(np.random.default_rng(seed), dtype=dtype)
        kernel = exact.normalised(dense) * exact.rational(np.array(0.875))
        truth = exact.ExactDiscounted(kernel, exact.rational(rewards), admissible, "min")
        arrays = (np.broadcast_to(np.arange(4), dense.shape), dense, rewards, admissible)
        mdp = jm.from_shards(lambda s, arrays=arrays: [a[s] for a in arrays], 4, sense="min")
        solution = jm.solve(mdp, jm.Discounted(0.875))
        exact.check_bounds(solution, truth.value)
        exact.check_loss(solution, truth.policy_value(solution.policy) - truth.value)
        assert solution.value.dtype == dtype
        assert solution.active[truth.optimal].all() and not solution.active[~admissible].any()


def test_ragged_rows_and_actions():
    whole = ragged()
    assert whole.owners is not None and whole.rows.tail is not None
    split = jm.shard(whole, mesh())
    criterion = jm.Discounted(np.random.default_rng(1).uniform(0.5, 0.9, whole.pair_shape))
    expected = jm.solve(whole, criterion, jm.ValueIteration(), tol=1e-9)
    agree(jm.solve(split, criterion, tol=1e-9), expected)
    np.testing.assert_array_equal(
        split.to_policy(split.to_choice(expected.policy)), expected.policy
    )
    q_values = [jm.q_values(mdp, criterion, expected.value) for mdp in (split, whole)]
    np.testing.assert_allclose(*q_values, atol=1e-12)


@pytest.mark.parametrize("build", [ragged, lambda: jm.problems.queue(lengths=3001)])
def test_each_device_holds_only_its_own_rows(build):
    def size(arrays):
        return sum(array.nbytes for array in arrays)

    whole = build()
    held = [part for leaf in jax.tree.leaves(jm.shard(whole)) for part in leaf.addressable_shards]
    for device in jax.devices():
        own = size(part.data for part in held if part.device == device)
        assert 0 < own < 0.45 * size(jax.tree.leaves(whole.bare()))


def test_no_rows_travel_between_devices(x64):
    split = jm.shard(jm.from_successors(*ring_rows(np.arange(3001), 3001)))
    solve = jax.jit(lambda mdp: jm.solve(mdp, jm.Discounted(0.9), jm.ModifiedPolicyIteration()))
    text = solve.lower(split).compile().as_text()
    moves = [line for line in text.splitlines() if " all-gather(" in line]
    assert moves and all("[3003]" in line for line in moves)
    assert not any(f" {kind}(" in text for kind in ("all-reduce", "all-to-all"))


def test_average_reward_with_durations_and_policy_iteration():
    whole, criterion = jm.from_successors(*RING), jm.Average(2 + RING[2])
    found = jm.solve(jm.shard(whole), criterion, jm.PolicyIteration(), tol=1e-9)
    assert found.converged
    np.testing.assert_allclose(found.value, jm.solve(whole, criterion, tol=1e-9).value, atol=2e-9)


def test_dense_rows_with_a_discount_per_transition_and_evaluation():
    rng = np.random.default_rng(2)
    dense, rewards = rng.dirichlet(np.ones(7), (7, 2)), rng.normal(size=(7, 2))
    discounts, policy = rng.uniform(0.3, 0.9, dense.shape), rng.integers(0, 2, 7)
    split = jm.shard(jm.from_dense(dense, 0 * rewards)).replace(rewards=rewards)
    found = jm.evaluate(split, jm.Discounted(discounts), policy, jm.ValueIteration(), tol=1e-10)
    kernel, earned = (dense * discounts)[np.arange(7), policy], rewards[np.arange(7), policy]
    np.testing.assert_allclose(found.value, np.linalg.solve(np.eye(7) - kernel, earned), atol=1e-9)


GENERATED = {
    "computed": lambda: jm.problems.queue(lengths=41, rates=3, tabulate=False),
    "stored": lambda: jm.problems.savings(wealth_points=7, income_points=5),
    "chance first": lambda: jm.problems.perishable(max_order=4, max_demand=15),
}


@pytest.mark.parametrize("name", GENERATED)
def test_generated_models(name):
    whole = GENERATED[name]()
    split, criterion = jm.shard(whole), jm.Discounted(np.linspace(0.8, 0.9, whole.n_states))
    expected = jm.solve(whole, criterion, jm.ValueIteration(), tol=1e-9)
    agree(jm.solve(split, criterion, tol=1e-9), expected)
    assert split.states.shape == whole.states.shape


@pytest.mark.parametrize(
    ("form", "per"),
    [("table", "state"), ("shards", "state"), ("shards", "pair"), ("generated", "pair")],
)
def test_discounts_per_state_and_per_pair(form, per):
    whole = GENERATED["stored"]() if form == "generated" else jm.from_successors(*RING)
    split = jm.from_shards(lambda s: ring_rows(s, 41), 41) if form == "shards" else jm.shard(whole)
    shape = whole.pair_shape if per == "pair" else whole.n_states
    discount = np.random.default_rng(3).uniform(0.2, 0.8, shape)
    # One discount above 1 makes the solve look for weights.
    discount.flat[-1] = 1.1
    criterion = jm.Discounted(discount)
    found, expected = (jm.solve(mdp, criterion, tol=1e-9) for mdp in (split, whole))
    agree(found, expected)
    assert found.active[np.arange(whole.n_states), expected.policy].all()


def test_jit_vmap_and_derivatives(x64):
    whole, scales = jm.from_successors(*RING), np.array([1.0, 3.0])
    split = jm.shard(whole)

    def total(scale):
        mdp = split.replace(rewards=scale * RING[2])
        return jm.solve(mdp, jm.Discounted(0.9), jm.ValueIteration(), tol=1e-9).value.sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(jnp.asarray(scales))
    unit = jm.solve(whole, jm.Discounted(0.9), jm.ValueIteration(), tol=1e-9).value.sum()
    np.testing.assert_allclose(values, unit * scales, atol=1e-6)
    np.testing.assert_allclose(slopes, [unit, unit], atol=1e-5)


def test_a_checkpoint_moves_between_meshes(tmp_path):
    whole, path = jm.from_successors(*RING), tmp_path / "run"
    options = {"criterion": jm.Discounted(0.9), "solver": jm.ValueIteration(), "tol": 1e-9}
    expected = jm.solve(whole, **options)
    for size in (3, 2):
        with pytest.warns(jm.ConvergenceWarning):
            jm.solve(
                jm.shard(whole, mesh(size)), **options, checkpoint=path, max_iterations=20 - size
            )
    found = jm.solve(whole, **options, checkpoint=path, history=True)
    assert len(found.history.width) == expected.iterations - 17


def test_shards_may_differ_in_width():
    def rows(states):
        successors, probabilities, rewards = ring_rows(states, 41)
        if states[0]:
            return successors, probabilities, rewards
        return successors[:, :2, :1], np.ones((len(states), 2, 1)), rewards[:, :2]

    vector, criterion = np.arange(41.0), jm.Discounted(0.5)
    found = jm.q_values(jm.from_shards(rows, 41), criterion, vector)
    assert (found[:14, 2] == -np.inf).all()
    np.testing.assert_allclose(found[:14, :2], RING[2][:14, :2] + RING[0][:14, :2, 0] / 2)
    np.testing.assert_allclose(found[14:], (RING[2] + (RING[0] * RING[1]).sum(-1) / 2)[14:])


@pytest.mark.parametrize(
    ("part", "value", "message"),
    [
        (0, 41, "state 30, action 0: a successor"),
        (1, 0.3, "state 30, action 0: the probabilities sum"),
        (2, np.nan, "state 30, action 0: the reward is nan"),
        (2, -np.inf, "state 30 has no admissible action"),
    ],
)
def test_bad_rows_are_named_by_their_place_in_the_whole(part, value, message):
    arrays = [np.array(array) for array in RING]
    arrays[part][30] = value
    with pytest.raises(jm.ModelError, match=message):
        jm.from_shards(lambda states: [array[states] for array in arrays], 41)


@pytest.mark.parametrize("stop_at", [2, 100])
def test_all_devices_stop_inside_a_long_sweep(stop_at, monkeypatch):
    def step(state, action, event, law):
        return (state + action * event) % 41, law[event], jnp.sin(1.0 * state * action)

    law, criterion = np.array([0.3, 0.7]), jm.Discounted(0.9)
    mdp = jm.from_function(41, 60, 2, step, params=law, tabulate=False, memory=2**17)
    truth, reports = jm.solve(mdp.to_table(), criterion), stop_inside_sweeps(monkeypatch, stop_at)
    with pytest.warns(jm.ConvergenceWarning, match="time limit"):
        found = jm.solve(jm.shard(mdp), criterion, jm.ValueIteration(), tol=1e-12)
    assert len(reports) <= stop_at + 9 and (found.iterations > 0) == (stop_at > 2)
    assert (found.lower <= truth.upper).all() and (truth.lower <= found.upper).all()


def test_other_refusals():
    with pytest.raises(jm.ModelError, match=r"states 0 to 13.*expected \[14, A, K\]"):
        jm.from_shards(lambda states: RING, 41)
    with pytest.raises(jm.ModelError, match="cannot replace rewards"):
        jm.from_shards(lambda states: ring_rows(states, 41), 41).replace(rewards=RING[2])
    with pytest.raises(jm.ModelError, match="before calling shard"):
        jm.simulate(jm.shard(jm.from_successors(*RING)), np.zeros(41, int), jax.random.key(0), 1)
    with pytest.raises(TypeError, match="Mesh"):
        jm.shard(jm.from_successors(*RING), 3)


def test_a_sweep_spreads_blocks_over_devices(monkeypatch):
    used, solve = set(), Batch.solve

    def watched(self, device, block, limit):
        answers = solve(self, device, block, limit)
        used.update(jax.tree.leaves(self._loaded[device][0].output_shardings)[0].device_set)
        return answers

    monkeypatch.setattr(Batch, "solve", watched)
    mdp, discounts = jm.from_dense([[[1.0]]], [[1.0]]), np.linspace(0, 0.9, 1000)
    result = jm.sweep(lambda g: (mdp, jm.Discounted(g)), {"g": discounts}, jm.ValueIteration())
    np.testing.assert_allclose(result.value[:, 0], 1 / (1 - discounts), atol=1e-6)
    assert used == set(jax.devices())
