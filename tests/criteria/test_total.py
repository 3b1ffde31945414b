"""`Total` and `Reach` on models whose answers are known."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.assertions import encloses
from scipy import sparse

import jaxmdp as jm

SOLVERS = [None, jm.ValueIteration(), jm.PolicyIteration()]


def moves(*states, **options):
    """A deterministic model. Each state lists its actions as (reward, next state)."""
    width = max(map(len, states))
    table = np.array([[*actions, *[actions[0]] * (width - len(actions))] for actions in states])
    successors = table[..., 1:].astype(int)
    return jm.from_successors(successors, np.ones(successors.shape), table[..., 0], **options)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("loop", "exit_"), [(-1, -1), (0, 1), (-1, -500)])
def test_the_policy_takes_the_exit_that_is_listed_after_a_loop(solver, loop, exit_):
    solution = jm.solve(moves([(loop, 0), (exit_, 1)], [(0, 1)]), jm.Total(), solver)
    assert encloses(solution, [exit_, 0]) and solution.policy[0] == 1


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_negative_total_of_a_process_that_stops(solver):
    mdp = jm.from_dense([[[0.75]]], [[-2.0]], substochastic=True)
    assert encloses(jm.solve(mdp, jm.Total(), solver), [-8])


def test_a_forced_loop_costs_infinitely_much():
    solution = jm.solve(moves([(1, 0)], sense="min"), jm.Total())
    assert solution.lower == solution.value == solution.upper == np.inf
    assert solution.policy_loss == 0


def test_missed_decides_between_waiting_and_paying():
    mdp, goal = moves([(0, 0), (3, 1)], [(7, 1)], sense="min"), [False, True]
    assert jm.solve(mdp, jm.Total(goal)).upper.tolist() == [0, 0]
    assert encloses(jm.solve(mdp, jm.Total(goal, missed=np.inf)), [3, 0])
    assert jm.solve(mdp.replace(sense="max"), jm.Total(goal, np.inf)).lower[0] == np.inf


def test_loops_of_mixed_sign():
    def cycle(back):
        return moves([(2, 1), (1, 2)], [(back, 0), (0.5, 2)], [(0, 2)])

    assert encloses(jm.solve(cycle(-3), jm.Total()), [2.5, 0.5, 0])
    assert jm.solve(cycle(-1), jm.Total()).lower.tolist() == [np.inf, np.inf, 0]
    with pytest.raises(jm.ModelError, match="state 0: the total is undefined.*cancel"):
        jm.solve(cycle(-2), jm.Total())
    with pytest.raises(jm.ModelError, match="state 0: .* none is best"):
        jm.solve(cycle(-1), jm.Total([False, False, True], missed=-np.inf))


def test_a_forced_loop_of_mixed_sign_that_loses():
    assert (jm.solve(moves([(2, 1)], [(-3, 0)]), jm.Total()).upper == -np.inf).all()


def test_a_concrete_model_inside_jit_keeps_its_infinite_values():
    mdp = moves([(0, 0), (1, 1)], [(0, 1)], [(-1, 2)])
    solution = jax.jit(lambda tol: jm.solve(mdp, jm.Total(), tol=tol))(1e-3)
    assert solution.converged and encloses(jax.device_get(solution), [1, 0, -np.inf])


def test_a_gamble_between_two_infinities_is_refused():
    mdp = jm.from_dense([[[1, 0, 0]], [[0.5, 0, 0.5]], [[0, 0, 1]]], [[1.0], [0], [-1]])
    with pytest.raises(jm.ModelError, match="state 1: the total is undefined.*both"):
        jm.solve(mdp, jm.Total())


@pytest.mark.parametrize(
    ("criterion", "message"),
    [
        (lambda: jm.Total([0, 1]), "expected bools of shape"),
        (lambda: jm.Reach([True]), "expected bools of shape"),
        (lambda: jm.Reach("goal"), "labels are: none"),
        (lambda: jm.Total(missed=5), "give inf, -inf or None"),
        (lambda: jax.jit(jm.Reach)(np.ones(2, bool)), "target is traced"),
    ],
)
def test_bad_settings(criterion, message):
    with pytest.raises(jm.ModelError, match=message):
        jm.solve(moves([(0, 1)], [(0, 1)]), criterion())


def test_model_and_criterion_as_arguments_of_jit():
    mdp, traces = moves([(0, 0), (1, 1)], [(0, 1)]), []

    @jax.jit
    def solve(mdp, criterion):
        traces.append(criterion)
        return jm.solve(mdp, criterion)

    for _ in range(2):
        solution = solve(mdp, jm.Total(np.array([False, True])))
        assert solution.converged and encloses(solution, [1, 0]) and solution.policy[0] == 1
    assert len(traces) == 1


def walk(n_states, ups, reward=0.0, **options):
    """A walk between two absorbing ends, whose actions differ in their chance of going up."""
    states, ups = np.arange(n_states), np.asarray(ups)
    successors = np.stack([states - 1, states + 1], 1)
    successors[[0, -1]] = states[[0, -1], None]
    shape = (n_states, len(ups), 2)
    probabilities = np.broadcast_to(np.stack([1 - ups, ups], 1), shape)
    rewards = np.full(shape[:2], reward)
    return jm.from_successors(
        np.broadcast_to(successors[:, None], shape), probabilities, rewards, **options
    )


def test_a_long_fair_walk():
    states = np.arange(20_001)
    mdp = walk(len(states), [0.25, 0.5], 1.0)
    solution = jm.solve(mdp, jm.Reach(states == 20_000), rtol=1e-5)
    assert encloses(solution, states / 20_000, 1e-15) and (solution.policy[1:-1] == 1).all()
    assert (solution.lower[-1], solution.upper[0]) == (1, 0)
    assert not solution.active[1:-1, 0].any()


@pytest.mark.parametrize("solver", [None, jm.PolicyIteration()])
def test_tiny_probabilities_to_a_relative_tolerance(solver):
    states = np.arange(101)
    mdp = walk(101, [0.25, 0.5], sense="min")
    solution = jm.solve(mdp, jm.Reach(states == 100), solver, rtol=1e-6)
    assert encloses(solution, (3.0**states - 1) / (3.0**100 - 1), 1e-14)


def test_a_deep_chain_of_decisions():
    """Going on is worse than quitting until the prize at the very end is seen."""
    n = 100_000
    successors = np.stack([np.full(n + 1, n), np.minimum(np.arange(n + 1) + 1, n)], 1)[..., None]
    rewards = np.tile([0.0, -1.0], (n + 1, 1))
    rewards[n - 1, 1], rewards[n] = 2 * n, 0
    mdp = jm.from_successors(successors, np.ones(successors.shape), rewards)
    solution = jm.solve(mdp, jm.Total(), rtol=1e-6)
    assert encloses(solution, np.append(n + 1 + np.arange(n), 0)) and solution.iterations == 1


@pytest.mark.parametrize("toll", [1.0, 1e-7])
def test_a_grid_on_which_most_policies_never_arrive(toll):
    """A move works half of the time. The goal is a corner, and entering it costs 1 more."""
    side = 60
    rows, columns = np.divmod(np.arange(side**2), side)
    steps = [(1, 0), (0, 1), (-1, 0), (0, -1)]
    moved = [
        np.clip(rows + a, 0, side - 1) * side + np.clip(columns + b, 0, side - 1) for a, b in steps
    ]
    successors = np.stack([np.stack(moved, 1), np.tile(np.arange(side**2)[:, None], 4)], -1)
    costs = toll + (successors == 0)
    mdp = jm.from_successors(successors, np.full(costs.shape, 0.5), costs, sense="min")
    solution = jm.solve(mdp, jm.Total(rows + columns == 0), rtol=1e-9)
    assert encloses(solution, 2 * toll * (rows + columns) + (rows + columns > 0), 1e-15)


def test_a_model_that_would_fill_in_goes_to_the_driver():
    n, rng = 20_000, np.random.default_rng(0)
    successors = rng.integers(0, n, (n, 2, 4))
    mdp = jm.from_successors(
        successors, np.full(successors.shape, 0.24), rng.normal(size=(n, 2)), substochastic=True
    )
    solution = jm.solve(mdp, jm.Total())
    plain = jm.from_successors(successors, np.full(successors.shape, 0.25), mdp.slot_rewards)
    discounted = jm.solve(plain, jm.Discounted(0.96), tol=1e-9)
    assert "in order" not in solution.solver
    assert (solution.lower <= discounted.upper).all() and (discounted.lower <= solution.upper).all()


def test_a_generated_model_is_tabulated_or_refused():
    def step(state, action, event, params):
        return jnp.minimum(state + event, 4), 0.5, 1.0 + action

    criterion = jm.Total(np.arange(5) == 4)
    solution = jm.solve(jm.from_function(5, 2, 2, step, sense="min"), criterion)
    assert encloses(solution, [8, 6, 4, 2, 0]) and not solution.active[:4, 1].any()
    with pytest.raises(jm.ModelError, match="small enough to tabulate"):
        jm.solve(jm.from_function(5, 2, 2, step, tabulate=False), criterion)


def haddad_monmege(depth):
    """From the middle each side is `depth` lucky steps long, and a slip leads back."""
    rows = sparse.lil_array((2 * depth + 1, 2 * depth + 1))
    rows[0, 1], rows[0, 2], rows[-1, -1], rows[-2, -2] = 0.75, 0.25, 1, 1
    for state in range(1, 2 * depth - 1):
        rows[state, 0] = rows[state, state + 2] = 0.5
    states = np.arange(2 * depth + 1)
    mdp = jm.from_pairs(states, 0 * states, rows.tocsr(), np.zeros(len(states)))
    return mdp, jm.Reach(states == 2 * depth - 1)


@pytest.mark.thorough
def test_slow_leaks_do_not_fool_the_stopping_rule():
    solution = jm.solve(*haddad_monmege(20), rtol=1e-6)
    assert solution.lower[0] <= 0.75 <= solution.upper[0]
    with pytest.warns(jm.ConvergenceWarning):
        capped = jm.solve(*haddad_monmege(20), jm.ValueIteration(), max_iterations=300)
    assert capped.lower[0] <= 0.75 <= capped.upper[0]


@pytest.mark.parametrize("depth", [50, 100, 300])
def test_what_float64_cannot_decide_ends_with_wide_bounds(depth):
    with pytest.warns(jm.ConvergenceWarning, match="floor"):
        solution = jm.solve(*haddad_monmege(depth))
    assert 0 <= solution.lower[0] <= 0.75 <= solution.upper[0] <= 1 and solution.iterations < 50


def test_history_and_a_first_vector():
    mdp, goal = walk(9, [0.25, 0.5]), jm.Reach(np.arange(9) == 8)
    solution = jm.solve(mdp, goal, history=True, initial=np.arange(9) / 8)
    assert len(solution.history.width) == solution.iterations > 0
    assert (solution.history.upper == 0).all()


def test_the_outside_cases(outside_models):
    cases = json.loads((outside_models / "cases.json").read_text())
    cases = [case for case in cases if case["criterion"] in ("reach", "total")]
    assert cases
    for case in cases:
        mdp = jm.read(outside_models / case["file"], case["reward_model"], case["sense"])
        target, avoid = jm.states_where(mdp, case["target_label"]), case.get("avoid_label")
        total = case["criterion"] == "total"
        criterion = jm.Total(target, missed=np.inf) if total else jm.Reach(target, avoid)
        solution, state = jm.solve(mdp, criterion, rtol=1e-6), case["initial_state"]
        assert solution.lower[state] <= float(case["value"]) <= solution.upper[state], case
        own = jm.evaluate(mdp, criterion, solution.policy, rtol=1e-6)
        np.testing.assert_allclose(own.value, solution.value, rtol=2e-6)


@pytest.mark.parametrize(
    ("n", "seed", "ending"),
    [(3000, 4, 2.0**-10), (20000, 0, 2.0**-10), (20000, 2, 2.0**-20), (60000, 1, 2.0**-10)],
)
def test_ties_and_values_that_cancel_to_zero_leave_narrow_bounds(n, seed, ending):
    """The rewards are exact for this optimum, and many actions attain it."""
    rng = np.random.default_rng(seed)
    near = np.clip(np.arange(n)[:, None, None] + rng.integers(-1, 2, (n, 4, 2)), 0, n - 1)
    laws = np.abs(rng.integers(1, 64, (n, 4, 1)) / 64 - [0, 1]) * (1 - ending)
    successors = np.pad(near, [(0, 0), (0, 0), (0, 1)])
    laws = np.pad(laws, [(0, 0), (0, 0), (0, 1)], constant_values=ending)
    optimum, gaps = 1.0 * rng.integers(-100, 100, n), rng.random((n, 4)) < 0.8
    optimum[0] = successors[0] = gaps[0] = gaps[:, 0] = 0
    rewards = optimum[:, None] - (laws * optimum[successors]).sum(-1) - gaps
    solution = jm.solve(jm.from_successors(successors, laws, rewards), jm.Total())
    assert (solution.lower <= optimum).all() and (optimum <= solution.upper).all()
    assert (solution.upper - solution.lower).max() < 1e-10 / ending


@pytest.mark.parametrize("law", [(0.9, 0.1), (0.9, 1 - 0.9), (0.8, 0.2), (0.7, 0.3)])
def test_a_first_policy_that_drifts_away_from_the_exit_is_left(law):
    n, (strong, weak) = 100, law
    ends = np.clip(np.arange(n)[:, None, None] + [[-1, 1]] * 2, 0, n - 1)
    chances = np.broadcast_to([law, law[::-1]], ends.shape)
    mdp = jm.from_successors(ends, chances, np.ones((n, 2)), sense="min")
    solution = jm.solve(mdp, jm.Total(np.arange(n) == n - 1))
    steps = np.cumsum((weak / strong) ** np.arange(n - 1)) / strong
    assert solution.converged and abs(solution.value[0] - steps.sum()) < 1e-6
