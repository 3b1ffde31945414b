"""Discounts that vary, weights, and the search for weights, against exact arithmetic."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.exact import (
    ExactDiscounted,
    check_bounds,
    check_finished,
    check_loss,
    normalised,
    random_model,
    rational,
)
from helpers.exact_discounted import SHAPES, weighted_case
from scipy import sparse

import jaxmdp as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")

SOLVERS = {
    "default": None,
    "value": jm.ValueIteration(),
    "modified": jm.ModifiedPolicyIteration(),
    "policy": jm.PolicyIteration(),
}


@pytest.mark.parametrize(
    ("level", "name", "dtype"),
    [("pair", name, np.float64) for name in SOLVERS]
    + [("pair", "default", np.float32), ("state", "policy", np.float32)]
    + [("transition", "default", np.float64)],
)
def test_promises_hold_under_given_and_found_weights(level, name, dtype):
    above_one = 0
    for seed in range(12):
        mdp, discount, weights, exact = weighted_case(seed, level, dtype)
        above_one += discount.max() > 1
        found = [None] if discount.max() > 1 else []
        for given in (weights, *found):
            for cap in (1, 2, 5, None if name != "value" else 300):
                criterion = jm.Discounted(discount, weights=given)
                solution = jm.solve(mdp, criterion, SOLVERS[name], max_iterations=cap)
                assert solution.value.dtype == dtype
                exact.check(solution)
            if name != "value":
                check_finished(solution)
    assert above_one >= 4


def test_evaluate_finds_weights():
    for seed in range(8):
        mdp, discount, _, exact = weighted_case(seed, "pair", np.float64)
        policy = (np.random.default_rng(seed).random((4, 3)) * exact.admissible).argmax(1)
        solution = jm.evaluate(mdp, jm.Discounted(discount), policy)
        assert solution.converged
        check_bounds(solution, exact.policy_value(policy))
        check_loss(solution, exact.sign * (exact.value - exact.policy_value(policy)))


@pytest.mark.thorough
def test_weights_are_found_under_jit_and_vmap_and_a_bad_member_harms_no_other():
    transitions, rewards, admissible = random_model(np.random.default_rng(5), dtype=np.float32)
    transitions = (transitions + np.float32(0.25)) / 2
    mdp = jm.from_dense(transitions, rewards, admissible)
    rows = [[1.2, 0.2, 0.5, 0.5], [0.9, 0.5, 0, 0.8], [1, 1, 1, 0.5], [9, 1, 1, 0.9], [1, 1, 1, 1]]
    discounts = np.array([*rows, [0.5, -1, 0.5, 0.5], [0.5, np.nan, 0.5, 0.5]], np.float32)
    batch = jax.jit(jax.vmap(lambda d: jm.solve(mdp, jm.Discounted(d))))(discounts)
    for member, discount in enumerate(discounts[:3]):
        kernel = rational(discount)[:, None, None] * normalised(transitions)
        solution = jax.tree.map(lambda x, member=member: x[member], batch)
        ExactDiscounted(kernel, rational(rewards), admissible).check(solution)
        assert solution.converged
    assert (batch.status[3:] == int(jm.Status.INVALID)).all()
    assert (batch.lower[3:] == -jnp.inf).all() and (batch.upper[3:] == jnp.inf).all()


def random_walk(n, trap=None):
    """A step left or right, lazily or not, until an end is passed. `trap` may stay for ever."""
    states = np.arange(n)
    successors = np.stack([states - 1, states, states + 1], -1)[:, None].repeat(2, 1)
    probabilities = np.broadcast_to([[0.5, 0, 0.5], [0.25, 0.5, 0.25]], successors.shape).copy()
    probabilities[(successors < 0) | (successors == n)] = 0
    if trap is not None:
        probabilities[trap, 1] = (0, 1, 0)
    parts = (successors.clip(0, n - 1), probabilities, np.ones((n, 2)))
    return jm.from_successors(*parts, substochastic=True)


def test_discount_one_on_a_slowly_stopping_model():
    states = np.arange(300)
    solution = jm.solve(random_walk(300), jm.Discounted(1.0), tol=1e-3)
    assert solution.converged
    check_bounds(solution, (2 * (states + 1) * (300 - states)).tolist())


@pytest.mark.thorough
def test_discount_one_under_jit(x64):
    states = np.arange(300)
    solve = jax.jit(lambda mdp: jm.solve(mdp, jm.Discounted(1.0), tol=1e-3))
    solution = solve(random_walk(300))
    assert solution.converged
    check_bounds(solution, (2 * (states + 1) * (300 - states)).tolist())
    assert solve(random_walk(300, trap=17)).status == jm.Status.INVALID


def test_a_problem_that_does_not_contract_names_a_state():
    with pytest.raises(jm.ModelError, match="state 17: the problem does not contract"):
        jm.solve(random_walk(300, trap=17), jm.Discounted(1.0))
    cycle = jm.from_dense(np.eye(4)[[0, 2, 1, 0], None].repeat(3, 1), np.ones((4, 3)))
    for pair in ([2, 0.5], [2, 0.5001], [100, 3]):
        with pytest.raises(jm.ModelError, match="state [12]: the problem does not contract"):
            jm.solve(cycle, jm.Discounted(np.array([0.5, *pair, 7])))
    solution = jm.solve(cycle, jm.Discounted(np.array([0.5, 2, 63 / 128, 7])))
    assert solution.converged
    check_bounds(solution, [2, 192, Fraction(191, 2), 15])


def test_a_discount_next_to_one_does_not_keep_the_bounds_open():
    cycle = jm.from_dense(np.eye(4)[[1, 2, 3, 0], None].repeat(3, 1), np.ones((4, 3)))
    discount = np.array([1 - 1e-13, 0.5, 0.5, 0.5])
    solution = jm.solve(cycle, jm.Discounted(discount), tol=1e-9)
    assert solution.converged
    kernel = rational(discount)[:, None, None] * np.eye(4, dtype=int)[[1, 2, 3, 0], None]
    check_bounds(solution, ExactDiscounted(kernel, rational([[1]] * 4), [[True]] * 4).value)


def test_running_out_of_time_in_the_search_proves_nothing():
    solution = jm.solve(random_walk(300), jm.Discounted(1.0), time_limit=0)
    assert solution.status == jm.Status.TIME_LIMIT
    assert (solution.upper == np.inf).all()


def test_weights_that_do_not_contract_are_refused():
    cycle = jm.from_dense(np.eye(4)[[1, 2, 3, 0], None].repeat(3, 1), np.ones((4, 3)))
    with pytest.raises(jm.ModelError, match="state 1: .* by 2.7 "):
        jm.solve(cycle, jm.Discounted(0.9, weights=[1, 1, 3, 1]))
    with pytest.raises(jm.ModelError, match="state 2: the weight is 0"):
        jm.solve(cycle, jm.Discounted(0.9, weights=[1, 1, 0, 1]))


def test_the_printed_lower_bound_fails_for_falling_iterates_and_ours_holds():
    mdp = jm.from_dense(np.diag([0.9, 0.1])[:, None], [[-1.0], [-1.0]], substochastic=True)
    solution = jm.solve(mdp, jm.Discounted(1.0), jm.ValueIteration(), max_iterations=1)
    check_bounds(solution, [-1 / (1 - Fraction(0.9)), -1 / (1 - Fraction(0.1))])
    assert solution.lower[0] == pytest.approx(-10)


def test_a_span_of_zero_eliminates_nothing_when_discounts_differ():
    mdp = jm.from_dense(np.ones((1, 2, 1)), [[1, 0.5]])
    first = jm.solve(mdp, jm.Discounted([[0, 0.9]]), jm.ValueIteration(), max_iterations=1)
    assert first.active[0, 1]
    last = jm.solve(mdp, jm.Discounted([[0, 0.9]]), jm.ValueIteration())
    assert last.value[0] == pytest.approx(5) and last.active.tolist() == [[False, True]]


@pytest.mark.parametrize("level", ["pair", "transition"])
def test_discounts_follow_shuffled_pairs(level):
    rng = np.random.default_rng(0)
    transitions = rng.dirichlet(np.ones(4), (4, 3))
    rewards, discount = rng.normal(size=(4, 3)), rng.uniform(0.2, 0.9, SHAPES[level])
    discount[0, 1] = 1.02
    exact = ExactDiscounted(
        rational(discount) * normalised(transitions), rational(rewards), np.ones((4, 3), bool)
    )
    order = rng.permutation(12)
    rows = sparse.csr_array(transitions.reshape(12, 4)[order])
    mdp = jm.from_pairs(order // 3, order % 3, rows, rewards.ravel()[order])
    given = discount.reshape(12, -1)[order]
    given = given[:, 0] if level == "pair" else sparse.csr_array(given)
    solution = jm.solve(mdp, jm.Discounted(given))
    assert solution.converged
    check_bounds(solution, exact.value)


@pytest.mark.parametrize("law", ["fixed", "exponential"])
def test_a_steady_flow_is_worth_the_same_whatever_the_sojourns(law):
    rng = np.random.default_rng(1)
    times = rng.uniform(0.1, 3, (4, 3))
    times[0, 0] = 0
    rewards = 7 * jm.discounting.annuity(0.05, times, law=law)
    mdp = jm.from_dense(rng.dirichlet(np.ones(4), (4, 3)), rewards)
    criterion = jm.Discounted.semi_markov(0.05, times, law=law)
    expected = np.exp(-0.05 * times) if law == "fixed" else 20 / (20 + times)
    np.testing.assert_allclose(criterion.discount, expected, rtol=1e-15)
    np.testing.assert_allclose(jm.solve(mdp, criterion).value, 7 / 0.05, atol=1e-6)
    traced = jax.jit(lambda rate: jm.Discounted.semi_markov(rate, times, law=law))(0.05)
    np.testing.assert_allclose(traced.discount, expected, rtol=1e-6)


def test_bad_sojourns_are_refused():
    with pytest.raises(jm.ModelError, match=r"times\[1\] is negative"):
        jm.Discounted.semi_markov(0.1, [1, -1])
    with pytest.raises(jm.ModelError, match="law is 'gamma'"):
        jm.Discounted.semi_markov(0.1, 1, law="gamma")
    with pytest.raises(jm.ModelError, match="interest is -0.1"):
        jm.Discounted.semi_markov(-0.1, 1)


@pytest.mark.thorough
def test_the_inventory_with_moving_interest():
    mdp, criterion = jm.problems.moving_interest(
        capacity=3, levels=3, mean_discount=0.85, persistence=0.5, shock=0.05, setup_cost=0.1
    )
    assert criterion.discount.max() > 1
    stock, level, order, demand = np.indices((4, 3, 4, 4))
    sold, chances = np.minimum(stock, demand), normalised(mdp.params["demand"])[demand]
    stocks = np.eye(4, dtype=int)[np.minimum(stock - sold + order, 3)]
    rows = (chances[..., None] * stocks).sum(3)[..., None] * normalised(mdp.params["law"])[
        level[..., :1]
    ]
    kernel = rational(criterion.discount)[:, None, None] * rows.reshape(12, 4, 12)
    rewards = (chances * (sold - rational(0.2 * order + 0.1 * (order > 0)))).sum(3).reshape(12, 4)
    exact = ExactDiscounted(kernel, rewards, (stock + order <= 3)[..., 0].reshape(12, 4))
    solution = jm.solve(mdp, criterion)
    assert solution.converged
    exact.check(solution)


@pytest.mark.parametrize(("level", "tabulate"), [("pair", False), ("transition", True)])
@pytest.mark.thorough
def test_generated_models_take_varying_discounts_and_find_weights(level, tabulate):
    def transition(state, action, event, params):
        return event, params["rows"][state, action, event], params["rewards"][state, action]

    rng = np.random.default_rng(2)
    params = {"rows": rng.dirichlet(np.ones(4), (4, 3)), "rewards": rng.normal(size=(4, 3))}
    mdp = jm.from_function(4, 3, 4, transition, params=params, tabulate=tabulate)
    discount = rng.choice([0, 0.5, 0.999], SHAPES[level])
    discount[0, 1] = 1.1
    kernel = rational(discount) * normalised(params["rows"])
    exact = ExactDiscounted(kernel, rational(params["rewards"]), np.ones((4, 3), bool))
    for cap in (1, None):
        solution = jm.solve(mdp, jm.Discounted(discount.squeeze()), max_iterations=cap)
        exact.check(solution)
    assert solution.converged


@pytest.mark.parametrize("interest", [0.0, 1e-17, 1e-9, 0.033, 0.034, 2.0])
def test_the_slope_of_an_annuity_near_no_interest(interest, x64):
    # The slope is minus the integral of t exp(-interest t) over the sojourn.
    nodes, weights = np.polynomial.legendre.leggauss(20)
    times, weights = 1.5 * (1 + nodes), 1.5 * weights * np.exp(-interest * 1.5 * (1 + nodes))
    growth = 1 + 3 * interest
    exact = {
        "fixed": (weights.sum(), -weights @ times),
        "exponential": (3 / growth, -9 / growth**2),
    }
    for law, expected in exact.items():
        found = jax.value_and_grad(jm.discounting.annuity)(interest, 3.0, law=law)
        np.testing.assert_allclose(found, expected, rtol=1e-13)


@pytest.mark.parametrize("tabulate", [True, False])
@pytest.mark.thorough
def test_a_discount_function_is_read_anew_in_each_solve(tabulate):
    mdp = jm.from_function(2, 1, 1, lambda state, *_: (state, 1.0, 1.0), tabulate=tabulate)
    discounts = np.zeros(2)
    criterion = jm.Discounted(lambda state, *_: jnp.asarray(discounts)[state])
    for discounts[0], value in ((0.5, 2), (0.75, 4)):
        solution = jm.solve(mdp, criterion, jm.ValueIteration())
        assert solution.lower[0] <= value <= solution.upper[0]
