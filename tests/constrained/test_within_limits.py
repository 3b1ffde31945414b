"""Constrained optima, against the linear program over occupancies and closed forms."""

import signal

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxmdp as jm
from jaxmdp.driver.watch import Watch

RNG = np.random.default_rng(0)
ROWS, REWARDS = RNG.dirichlet(np.full(20, 0.2), (20, 3)), RNG.normal(size=(20, 3))
COSTS, LIMITS, DISCOUNTED = RNG.random((2, 20, 3)), np.array([4.0, 4.2]), jm.Discounted(0.9)


@pytest.fixture(scope="module")
def mdp():
    return jm.from_dense(ROWS, REWARDS)


@pytest.fixture(scope="module")
def program():
    balance = np.eye(20).repeat(3, 1) - 0.9 * ROWS.reshape(60, 20).T
    costs, start = COSTS.reshape(2, 60), np.eye(20)[0]
    found = optimize.linprog(-REWARDS.ravel(), costs, LIMITS, balance, start)
    # HiGHS drops the smallest probabilities, so its vertex is solved for again.
    basis = found.x > 0
    found.x[basis] = np.linalg.solve(np.vstack([costs, balance])[:, basis], [*LIMITS, *start])
    found.fun = -REWARDS.ravel() @ found.x
    return found


def holds(best, optimum):
    return best.lower - 1e-12 <= optimum <= best.upper + 1e-12


def fork():
    """State 0 chooses between two absorbing states, of which the first pays 1 and costs 1."""
    table = {0: {0: [(1, 1, 0)], 1: [(1, 2, 0)]}, 1: {0: [(1, 1, 1)]}, 2: {0: [(1, 2, 0)]}}
    return jm.from_dict(table), [0, 1, 0]


@pytest.mark.parametrize("sign", [1, -1])
def test_it_agrees_with_the_program_over_occupancies(program, sign):
    mdp = jm.from_dense(ROWS, sign * REWARDS, sense="max" if sign > 0 else "min")
    best = jm.solve_constrained(mdp, DISCOUNTED, COSTS, LIMITS, tol=1e-10)
    assert best.converged and holds(best, -sign * program.fun)
    np.testing.assert_allclose(best.multipliers, -program.ineqlin.marginals, rtol=1e-6)
    assert (best.multipliers > 0).all() and (best.costs <= LIMITS).all()
    visits = jm.occupancy(mdp, DISCOUNTED, best.policy).pairs
    np.testing.assert_allclose(visits.ravel(), program.x, atol=1e-7)
    np.testing.assert_allclose((visits * COSTS).sum((1, 2)), best.costs)


@pytest.mark.thorough
def test_a_model_that_is_never_stored(program):
    def step(state, action, to, p):
        return to, p["rows"][state, action, to], p["rewards"][state, action]

    params = {"rows": ROWS, "rewards": REWARDS}
    mdp = jm.from_function(20, 3, 20, step, params=params, tabulate=False)
    best = jm.solve_constrained(mdp, DISCOUNTED, COSTS, LIMITS)
    assert best.converged and holds(best, -program.fun) and isinstance(best.policy, jm.Randomized)


def test_a_loose_limit_costs_one_solve(mdp):
    best = jm.solve_constrained(mdp, DISCOUNTED, COSTS[0], 100)
    free = jm.solve(mdp, DISCOUNTED)
    assert best.iterations == 1 and best.multipliers == 0
    np.testing.assert_array_equal(best.policy.probabilities, np.eye(3)[free.policy])


def test_limits_that_can_be_met_only_one_at_a_time_are_infeasible():
    mdp, first = jm.from_dense(np.ones((1, 2, 1)), np.zeros((1, 2))), np.array([[1.0, 0]])
    best = jm.solve_constrained(mdp, jm.Average(), [first, 1 - first], [0.3, 0.6])
    assert best.status is jm.Status.INFEASIBLE and best.policy is None
    assert best.value == best.upper == -np.inf and best.multipliers.min() > 0


def test_a_limit_at_the_least_cost_is_undecided():
    mdp = jm.from_dense(np.ones((1, 2, 1)), [[1.0, 3]])
    with pytest.warns(jm.ConvergenceWarning, match="raise a limit"):
        best = jm.solve_constrained(mdp, jm.Discounted(0.5), [[1.0, 2]], 2)
    assert best.status is jm.Status.UNDECIDED and best.lower == -np.inf
    np.testing.assert_allclose([best.value, best.upper, *best.costs], 2)


@pytest.mark.parametrize("criterion", [DISCOUNTED, jm.Average(), jm.FiniteHorizon(3, 0.9)])
def test_a_limit_of_zero_is_met_by_avoiding_every_cost(criterion):
    mdp, cost = fork()
    best = jm.solve_constrained(mdp, criterion, cost, 0)
    assert best.converged and best.costs == 0 and holds(best, 0)


def test_a_transient_state_draws_the_recurrent_class():
    mdp, cost = fork()
    best = jm.solve_constrained(mdp, jm.Average(), cost, 0.25)
    np.testing.assert_allclose(best.policy.probabilities[0], [0.25, 0.75])


def test_staying_or_leaving_for_ever_needs_a_draw_at_the_start():
    mdp = jm.from_dict({0: {0: [(1, 0, 1)], 1: [(1, 1, 0)]}, 1: {}})
    best = jm.solve_constrained(mdp, jm.Average(), [1, 0], 0.25)
    assert best.converged and holds(best, 0.25) and best.policy is best.mixture
    np.testing.assert_allclose(best.policy.probabilities @ best.policy.policies[:, 0], 0.75)


def test_a_policy_that_never_arrives_is_passed_over():
    """Waiting takes time and no fuel. Walking takes 5 and 1, and driving 1 and 3."""
    mdp = jm.from_dict({0: {0: [(1, 0, 1)], 1: [(1, 1, 5)], 2: [(1, 1, 1)]}, 1: {}}, sense="min")
    best = jm.solve_constrained(mdp, jm.Total("terminal"), [[0, 1, 3], [0, 0, 0]], 2)
    assert best.converged and holds(best, 3)
    np.testing.assert_allclose(best.policy.probabilities[0], [0, 0.5, 0.5], atol=1e-9)


def test_a_gap_that_is_not_rounding_has_not_converged():
    """After a toll of 500, arriving costs 1. Waiting for ever is free, and holds one bound back."""
    table = {0: {0: [(1, 1, 500)]}, 1: {0: [(1, 1, 0)], 1: [(1, 2, 1)]}, 2: {}}
    mdp = jm.from_dict(table, sense="min")
    with pytest.warns(jm.ConvergenceWarning):
        best = jm.solve_constrained(mdp, jm.Total("terminal"), [1, 1, 0], 10)
    assert best.status is jm.Status.STALLED and holds(best, 501)


def test_the_floor_of_the_precision_stands_in_for_the_default_tolerance(program):
    best = jm.solve_constrained(jm.from_dense(ROWS, 1e12 * REWARDS), DISCOUNTED, COSTS, LIMITS)
    assert best.converged and best.upper - best.lower > 1e-6
    assert best.value == pytest.approx(-1e12 * program.fun, rel=1e-11)


def test_a_terminal_value_is_no_cost_and_may_bar_an_ending():
    mdp = jm.from_dense(np.broadcast_to(np.eye(3), (3, 3, 3)), np.zeros((3, 3)))
    criterion = jm.FiniteHorizon(1, terminal=[8.0, 4, -np.inf], by_step={"discount": [0.5]})
    best = jm.solve_constrained(mdp, criterion, np.tile([3.0, 1, 0], (3, 1)), 2)
    assert best.converged and holds(best, 3)


def test_a_table_takes_costs_by_transition(mdp):
    paid = np.random.default_rng(1).random(ROWS.shape)
    by_pair, by_transition = (
        jm.solve_constrained(mdp, DISCOUNTED, [cost], [4.6])
        for cost in ((ROWS * paid).sum(2), paid)
    )
    assert by_pair.multipliers > 0 and holds(by_transition, by_pair.value)


@pytest.mark.parametrize("status", [jm.Status.INTERRUPTED, jm.Status.MAX_ITERATIONS])
def test_a_stopped_run_keeps_its_bounds_and_resumes(mdp, program, status, monkeypatch, tmp_path):
    note, problem = Watch.note, (mdp, DISCOUNTED, COSTS, LIMITS)

    def interrupting(watch, text, **others):
        note(watch, text, **others)
        if text.startswith("6 ") and status is jm.Status.INTERRUPTED:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch, pytest.warns(jm.ConvergenceWarning):
        patch.setattr(Watch, "note", interrupting)
        best = jm.solve_constrained(*problem, max_iterations=6, checkpoint=tmp_path / "run")
    assert best.status is status and holds(best, -program.fun) and (best.costs <= LIMITS).all()
    resumed = jm.solve_constrained(*problem, checkpoint=tmp_path / "run")
    assert resumed.converged and resumed.iterations < jm.solve_constrained(*problem).iterations
    with pytest.raises(jm.ModelError, match="limits"):
        jm.solve_constrained(*problem[:3], LIMITS + 1, checkpoint=tmp_path / "run")


def test_with_no_time_nothing_is_claimed(mdp):
    with pytest.warns(jm.ConvergenceWarning):
        best = jm.solve_constrained(mdp, DISCOUNTED, COSTS, LIMITS, time_limit=0)
    assert best.status is jm.Status.TIME_LIMIT and best.policy is None
    assert (best.lower, best.upper) == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"limits": [1.0]}, "1 limits"),
        ({"limits": [1, np.nan]}, "one finite number"),
        ({"costs": COSTS[0]}, r"costs as a list"),
        ({"costs": [COSTS[0], COSTS[1].T]}, r"costs\[1\].*shape"),
        ({"costs": [COSTS[0], np.where(np.eye(20, 3, -4), np.inf, 0)]}, "state 4, action 0: costs"),
        ({"start": 20}, "start is 20"),
        ({"criterion": jm.Reach(np.arange(20) == 1)}, "does not take Reach"),
        ({"criterion": jm.Discounted(0.9, temperature=1)}, "temperature"),
        ({"criterion": jm.FiniteHorizon(1, by_step={"rewards": [REWARDS]})}, "by_step"),
    ],
)
def test_bad_input_is_named(mdp, changes, words):
    arguments = {"criterion": DISCOUNTED, "costs": COSTS, "limits": LIMITS} | changes
    with pytest.raises(jm.ModelError, match=words):
        jm.solve_constrained(mdp, **arguments)


def test_an_infinite_total_and_a_traced_call_are_refused():
    mdp, cost = fork()
    with pytest.raises(jm.ModelError, match="without limit"):
        jm.solve_constrained(mdp, jm.Total(), cost, 1)
    with pytest.raises(jm.ModelError, match="concrete"):
        jax.jit(lambda limit: jm.solve_constrained(mdp, DISCOUNTED, cost, limit))(1.0)


def test_prisms_case_with_nothing_to_spare(outside_models):
    mdp = jm.read(outside_models / "uncertain" / "prism-test-cumulative1.drn", "R1", "max")
    best = jm.solve_constrained(mdp, jm.FiniteHorizon(2), -mdp.description.rewards["R2"], -2)
    assert best.converged and best.lower <= 2.9 <= best.upper and best.costs == -2


@pytest.mark.parametrize("penalty", [0, 1e30])
def test_neither_rounding_nor_a_penalty_sets_the_scale_of_the_mixing(penalty):
    """Two policies earn nothing but rounding. The last action is free of costs, and ruinous."""
    actions = {0: [(1, 0, 1)], 1: [(1, 0, 0)], 2: [(1, 1, 0)], 3: [(1, 0, -penalty)]}
    costs = [[[2, 0, 0, -1e-3 * bool(penalty)], [0] * 4], [-1, 0]]
    best = jm.solve_constrained(
        jm.from_dict({0: actions, 1: {}}), jm.Average(), costs, [0.5, -0.9999]
    )
    assert best.converged and holds(best, 0.25)
