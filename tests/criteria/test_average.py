"""The average-reward criterion against exact arithmetic, closed forms and outside cases."""

import json
from fractions import Fraction

import jax
import numpy as np
import pytest
from helpers.exact import check_bounds, check_loss
from helpers.exact_average import (
    PATTERNS,
    ExactAverage,
    average_case,
    check_average_seed,
    patterned_model,
)
from scipy import sparse

import jaxmdp as jm

quiet = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")
DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def switching(p, q, rewards=(0.0, 1.0)):
    transitions = np.array([[[1.0 - p, p]] * 2, [[q, 1.0 - q]] * 2])
    return jm.from_dense(transitions, np.repeat(rewards, 2).reshape(2, 2))


@DTYPES
@pytest.mark.parametrize("pattern", [None, *PATTERNS])
def test_promises_hold_at_every_cap(pattern, dtype):
    for seed in range(12):
        assert check_average_seed(seed, dtype, pattern=pattern)[-1].converged, seed


@pytest.mark.parametrize("pattern", ["cycle", "islands", "funnel"])
@pytest.mark.thorough
def test_reward_per_unit_of_time(pattern):
    for seed in range(10):
        assert check_average_seed(seed, pattern=pattern, timed=True)[-1].converged, seed


@pytest.mark.parametrize(
    "solver", [jm.ValueIteration(), jm.PolicyIteration(), jm.HordijkTijms(), jm.Hastings(1)]
)
def test_promises_hold_for_every_solver(solver):
    for seed in range(8):
        check_average_seed(seed, solver=solver, caps=(1, 2, 7, 200), pattern="funnel")


def test_a_cycle_has_a_gain():
    solution = jm.solve(switching(1, 1, (0.0, 2.0)), jm.Average())
    assert solution.lower[0] <= 1 <= solution.upper[0]
    np.testing.assert_allclose(solution.bias, [0, 1], atol=1e-5)


def test_tiny_probabilities_do_not_end_the_run_early():
    solution = jm.solve(switching(1e-9, 3e-9), jm.Average())
    assert (solution.lower <= 0.25).all() and (solution.upper >= 0.25).all()


def test_a_precision_that_cannot_decide_ends_promptly():
    with pytest.warns(jm.ConvergenceWarning):
        solution = jm.solve(switching(1e-14, 3e-14), jm.Average(), tol=1e-6)
    assert solution.status == jm.Status.PRECISION and solution.iterations < 50
    assert solution.lower[0] <= 0.25 <= solution.upper[0]


def test_a_small_lead_is_worth_a_dear_move():
    """Plain iteration would need 1e7 sweeps to find the move."""
    transitions = np.array([[[1.0, 0], [0, 1]], [[0, 1], [1, 0]]])
    mdp = jm.from_dense(transitions, np.array([[1, -100], [1 - 1e-5, -100]]))
    solution = jm.solve(mdp, jm.Average())
    assert solution.policy.tolist() == [0, 1] and solution.iterations < 100


def test_a_long_slow_queue():
    n = 3000
    walk = sparse.diags_array([0.5, 0.5], offsets=[-1, 1], shape=(n, n)).tolil()
    walk[0, 0] = walk[-1, -1] = 0.5
    mdp = jm.from_pairs(np.arange(n), np.zeros(n, int), walk.tocsr(), np.arange(n) / (n - 1))
    solution = jm.solve(mdp, jm.Average())
    assert solution.lower[0] <= 0.5 <= solution.upper[0] and solution.iterations < 50


@pytest.mark.parametrize("pattern", PATTERNS)
def test_relative_values_solve_the_equations_and_fit_the_policy(pattern):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        transitions, rewards = patterned_model(rng, pattern)[0], rng.normal(size=(4, 2))
        solution = jm.solve(jm.from_dense(transitions, rewards), jm.Average(), tol=1e-8)
        gain, bias = solution.value, solution.bias
        keeps = transitions @ gain > gain[:, None] - 1e-7
        scores = np.where(keeps, rewards + transitions @ bias, -np.inf)
        np.testing.assert_allclose(scores.max(1), gain + bias, atol=1e-6)
        np.testing.assert_allclose(scores[range(4), solution.policy], gain + bias, atol=1e-6)
        assert bias[0] == 0 and not solution.active[~keeps].any()


def test_gains_that_cancel_meet_a_relative_tolerance():
    transitions = np.array([[[0, 0.5, 0.5]], [[0, 1, 0]], [[0, 0, 1]]])
    for rewards, gain in (([5, 1, -1], 0), ([5, 0, 0], 0), ([0, 1, 2.0**-20 - 1], 2.0**-21)):
        mdp = jm.from_dense(transitions, np.array(rewards, float)[:, None])
        solution = jm.solve(mdp, jm.Average(), rtol=1e-6)
        assert solution.lower[0] <= gain <= solution.upper[0]
        assert solution.upper[0] - solution.lower[0] <= max(1e-6 * gain, 1e-13)


@pytest.mark.parametrize(("loop", "gain"), [(2.0, [1, 2]), (-2.0, [0, 0])])
def test_a_process_that_stops_earns_nothing(loop, gain):
    transitions = np.array([[[0, 0.5], [0.5, 0]], [[0, 1], [0, 0]]])
    mdp = jm.from_dense(transitions, np.array([[1, 3], [loop, 7]]), substochastic=True)
    solution = jm.solve(mdp, jm.Average())
    check_bounds(solution, gain)
    if loop < 0:
        np.testing.assert_allclose(solution.bias, [6, 7], atol=1e-5)


@quiet
@pytest.mark.parametrize("pattern", ["cycle", "funnel"])
def test_evaluate_encloses_the_policy_and_bounds_its_loss(pattern):
    for seed in range(8):
        mdp, criterion, exact = average_case(seed, pattern=pattern, timed=True)
        policy = np.random.default_rng(seed).integers(0, 2, 4)
        for cap in (1, None):
            solution = jm.evaluate(mdp, criterion, policy, max_iterations=cap)
            check_bounds(solution, exact.policy_value(policy))
            check_loss(solution, exact.sign * (exact.value - exact.policy_value(policy)))
        assert solution.converged and (solution.policy == policy).all()


@pytest.mark.parametrize("pattern", ["cycle", "funnel"])
@pytest.mark.thorough
def test_jit_and_vmap_with_traced_numbers(pattern, x64):
    models = [patterned_model(np.random.default_rng(seed), pattern) for seed in range(6)]
    transitions, rewards, admissible = map(np.array, zip(*models, strict=True))
    base, rewards[-1, 0, 0] = jm.from_dense(*models[0]), np.nan

    def solve(transitions, rewards, cap):
        mdp = base.replace(probabilities=transitions, rewards=rewards)
        return jm.solve(mdp, jm.Average(), max_iterations=cap)

    batch = jax.jit(jax.vmap(solve, (0, 0, None)))
    exacts = [ExactAverage(transitions[i], rewards[i], admissible[i]) for i in range(5)]
    for cap in (0, 1, 4, 10, 10_000):
        solutions = jax.device_get(batch(transitions, rewards, cap))
        for i, exact in enumerate(exacts):
            exact.check(jax.tree.map(lambda leaf, i=i: leaf[i], solutions))
    assert solutions.status.tolist() == [jm.Status.CONVERGED] * 5 + [jm.Status.INVALID]


def test_the_permanent_test_needs_its_condition():
    rng = np.random.default_rng(0)
    dense, rewards = rng.dirichlet(np.ones(4), (4, 2)), rng.normal(size=(4, 2))
    ladder = np.zeros((4, 2, 4))
    for state in range(4):
        ladder[state, :, (state + 1) % 4] = 0.5, 0.9
        ladder[state, :, state] = 0.5, 0.1
    for transitions in (dense, ladder):
        solution = jm.solve(jm.from_dense(transitions, rewards), jm.Average())
        assert (solution.active == (np.arange(2) == solution.policy[:, None])).all()
    # Staying earns the same everywhere, so the relative values are not unique.
    ladder[:, 1], rewards[:, 1], rewards[:, 0] = np.eye(4), 1, [0.9, 0.5, 0.8, 0.7]
    assert jm.solve(jm.from_dense(ladder, rewards), jm.Average()).active.all()


@pytest.mark.thorough
def test_generated_models_need_no_graph():
    forest = jm.solve(jm.problems.forest(), jm.Average())
    assert abs(forest.value[0] - 3.24) < 1e-6


@pytest.mark.parametrize("solver", [None, jm.ValueIteration()])
@pytest.mark.thorough
def test_a_generated_model_says_that_its_gain_varies(solver):
    def step(state, action, event, params):
        moved = state + (2 * event - 1) * ((state > 0) & (state < 8))
        return moved, 0.5, 1.0 * (state == 8)

    mdp = jm.from_function(9, 1, 2, step)
    with pytest.warns(jm.ConvergenceWarning, match="gain seems to differ"):
        solution = jm.solve(mdp, jm.Average(), solver)
    assert solution.status == jm.Status.GAIN_VARIES and solution.iterations < 100
    check_bounds(solution, [Fraction(state, 8) for state in range(9)])


@pytest.mark.parametrize("bad", [0, -1, np.nan, np.inf])
def test_a_bad_duration_is_named(bad):
    with pytest.raises(jm.ModelError, match="state 1, action 0: the duration"):
        jm.solve(switching(0.3, 0.1), jm.Average(np.array([[1, 1], [bad, 1.0]])))
    with pytest.raises(jm.ModelError, match="durations has shape"):
        jm.solve(switching(0.3, 0.1), jm.Average(np.ones(3)))


@pytest.mark.thorough
def test_outside_cases(outside_models):
    cases = json.loads((outside_models / "cases.json").read_text())
    cases = [case for case in cases if case["criterion"] == "average"]
    assert cases
    for case in cases:
        mdp = jm.read(outside_models / case["file"], case["reward_model"], case["sense"])
        if case["target_label"]:
            inside = jm.states_where(mdp, case["target_label"])
            mdp = mdp.replace(rewards=1.0 * inside[mdp.layout.pattern.states])
        solution, state = jm.solve(mdp, jm.Average(), rtol=1e-6), case["initial_state"]
        lower, upper = float(solution.lower[state]), float(solution.upper[state])
        assert lower <= Fraction(case["value_exact"]) <= upper, case["file"]
        assert upper - lower <= 1e-6 * abs(case["value"])
        extremes = solution.value.min(), solution.value.max()
        np.testing.assert_allclose(extremes, case["gain_range"], rtol=1e-6, atol=1e-9)
