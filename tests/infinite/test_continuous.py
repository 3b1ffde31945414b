"""Continuous states, against closed forms, exact arithmetic and Haurie and L'Ecuyer's table."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.exact import ExactDiscounted, normalised, rational
from scipy import stats

import jaxmdp as jm
from jaxmdp import infinite as inf
from jaxmdp.infinite.assumptions import Residuals

SHARE, DISCOUNT, LEAST = 0.4, 0.8, 0.02
SAVED = SHARE * DISCOUNT
CAPITAL = np.geomspace(LEAST, 1, 200)
OPTIMUM = (np.log(1 - SAVED) + SAVED / (1 - SAVED) * np.log(SAVED)) / (1 - DISCOUNT)
OPTIMUM = OPTIMUM + SHARE / (1 - SAVED) * np.log(CAPITAL)

GROWTH = inf.ContinuousModel(
    step=lambda k, s: (jnp.log((1 - s) * k**SHARE), s * k**SHARE, DISCOUNT),
    actions=np.array([0.1, 0.2, SAVED, 0.5, 0.9]),
    low=LEAST,
    high=1.0,
    assumption=inf.Contracting(DISCOUNT, low=-1.7, high=0),
)
AXIS = np.geomspace(LEAST, 1, 65)


def encloses(bounds, states=CAPITAL, optimum=OPTIMUM):
    return ((bounds.lower(states) <= optimum) & (optimum <= bounds.upper(states))).all()


@pytest.mark.thorough
def test_proven_bounds_hold_at_every_cap_while_the_method_changes():
    constant, linear = inf.PiecewiseConstant(AXIS), inf.Multilinear(AXIS)
    for schedule in ([(constant, 1)], [(constant, 5), (linear, 1)], [(linear, 3), (constant, 60)]):
        solution = inf.solve_continuous(GROWTH, schedule, errors=inf.Monotone())
        assert solution.estimate is None and solution.status == jm.Status.MAX_ITERATIONS
        assert encloses(solution)
        assert (solution.upper(CAPITAL) - solution.lower(CAPITAL)).max() <= solution.width
    # A cell spans about 0.055 in value, and the bounds are that over 1 - discount apart.
    assert solution.width < 0.3
    active = solution.active(CAPITAL)
    assert active[:, 2].all() and not active[:, 4].any()

    capital, earned = CAPITAL, 0
    for step in range(120):
        saved = solution.policy(capital)
        earned += DISCOUNT**step * np.log((1 - saved) * capital**SHARE)
        capital = saved * capital**SHARE
    assert (OPTIMUM - earned).max() <= solution.policy_loss < 0.3


def test_the_grid_is_refined_until_a_stopping_rule_applies():
    grid, proof = inf.PiecewiseConstant(AXIS), inf.Monotone()
    by_value = inf.solve_continuous(GROWTH, grid, errors=proof, tol=0.2)
    assert by_value.converged and len(by_value.nodes) == 129 and by_value.width <= 0.2
    assert encloses(by_value)
    by_policy = inf.solve_continuous(GROWTH, grid, errors=proof, tol=1e-9, policy_tol=0.3)
    assert by_policy.converged and by_policy.policy_loss <= 0.3
    for limit in ({"max_nodes": 100}, {"max_iterations": 3}):
        with pytest.warns(jm.ConvergenceWarning, match=next(iter(limit))):
            assert not inf.solve_continuous(GROWTH, grid, errors=proof, **limit).converged


def test_an_estimate_is_never_reported_as_a_proof():
    model = dataclasses.replace(GROWTH, actions=inf.Interval(0.1, 0.9, 9))
    solution = inf.solve_continuous(model, inf.Multilinear(AXIS), tol=3e-3)
    assert solution.estimate.met and solution.estimate.width <= 3e-3
    assert encloses(solution.estimate)
    np.testing.assert_allclose(solution.policy(CAPITAL), SAVED, atol=0.01)
    assert not solution.converged and solution.policy_loss == np.inf
    assert (solution.lower(0.5), solution.upper(0.5)) == pytest.approx((-8.5, 0))
    with pytest.raises(jm.ModelError, match="operator_error"):
        inf.solve_continuous(model, inf.Multilinear(AXIS), errors=inf.Monotone())


def test_false_claims_are_refused():
    def refused(message, grid=AXIS, errors=inf.Monotone(), **changes):  # noqa: B008
        model = dataclasses.replace(GROWTH, **changes) if changes else GROWTH
        with pytest.raises(jm.ModelError, match=message):
            inf.solve_continuous(model, inf.Multilinear(grid), errors=errors)

    refused("not monotone", errors=inf.Monotone(increasing=False))
    refused("does not reach", grid=AXIS[1:])
    refused("state 0.02: an action's discount", assumption=inf.Contracting(0.7, -1.7, 0))
    refused("state 0.02: an action leads outside", actions=[0.01, 0.3])
    refused("state 0.02: a reward", actions=[0.3, 1.5])


def test_an_ordered_grid_reproduces_affine_functions_in_three_dimensions(x64):
    grid = inf.Multilinear([[0, 1, 3, 4]] * 3, ordered=True)
    states = -np.sort(-np.random.default_rng(0).uniform(0, 4, (200, 3)))
    coefficients = grid.fit(grid.nodes @ [1, -2, 5] + 3)
    found = jax.jit(jax.vmap(grid.evaluate, (None, 0)))(coefficients, states)
    assert len(grid.nodes) == 20
    np.testing.assert_allclose(found, states @ [1, -2, 5] + 3, atol=1e-13)


def test_both_pairs_of_bounds_on_finite_models_with_discounts_of_one():
    rng, one_step_fails, sharper = np.random.default_rng(0), 0, 0
    for _ in range(60):
        rows = rng.dirichlet(np.ones(3), (3, 3))
        discounts = np.stack([rng.uniform(0, 0.8, 3), np.ones(3), rng.uniform(0.8, 1, 3)], 1)
        slope = rng.uniform(-0.9, 1)
        costs = 1 + slope * discounts + rng.uniform(0, [10, 0.2, 0.2], (3, 3)) + 1e-9
        kernel = rational(discounts)[..., None] * normalised(rows)
        exact = ExactDiscounted(kernel, rational(costs), np.ones((3, 3), bool), "min")
        optimum = exact.value.astype(float)
        terms = inf.LocallyContracting(
            least_cost=1,
            cost_per_discount=slope,
            policy_discount=discounts[:, 0].max(),
            policy_cost=costs[:, 0].max(),
        ).terms(1)
        for noise in (1e-3, 0.1, 10):
            old = (optimum + noise * rng.normal(size=3) + noise).clip(terms.low, terms.high)
            q = costs + discounts * (rows @ old)
            new = (q.min(1) + 0.01 * noise * rng.normal(size=3)).clip(terms.low, terms.high)
            gaps = [max(x.max(), 0) for x in (new - old, old - new, new - q.min(1), q.min(1) - new)]
            known = Residuals(*gaps, 0, discounts[range(3), q.argmin(1)].max(), old.max())
            margins = terms.margins(known)
            assert (new - margins.below <= optimum).all() and (optimum <= new + margins.above).all()
            assert margins.shrink == 0 or ((old + slope) * margins.shrink <= optimum + slope).all()
            if margins.stretch < np.inf:
                assert (optimum + slope <= (old + slope) * margins.stretch).all()
            if margins.policy_loss < np.inf:
                assert max(exact.policy_value(q.argmin(1)) - exact.value) <= margins.policy_loss
            naive = terms._replace(steps=1).margins(known)
            one_step_fails += (new - naive.below > optimum).any()
            sharper += margins.width < (margins.below + margins.above) / 2
    assert one_step_fails > 0 and sharper > 60


@pytest.mark.thorough
def test_table_one_of_haurie_and_lecuyer():
    model, grid = (
        jm.problems.group_replacement(),
        inf.Multilinear([np.arange(5) * 2.5] * 2, ordered=True),
    )
    terms = model.assumption.terms(1)
    assert (terms.high, terms.steps) == (pytest.approx(15.7941738, abs=1e-6), 14)
    solution = inf.solve_continuous(model, [(grid, 30)])
    costs, waits = solution.stage(solution.nodes)
    printed = [11.109, 11.748, 12.371, 12.199, 12.794, 13.173, 12.553, 13.119]
    printed += [13.455, 13.692, 12.842, 13.388, 13.692, 13.887, 14.022]
    np.testing.assert_allclose(costs + 2, printed, atol=5.5e-4, rtol=0)
    printed = [10.92, 10.09, 9.26, 9.26, 8.42, 7.59, 8.42, 7.59, 6.76, 5.92, 7.59, 6.76, 5.92]
    np.testing.assert_allclose(waits, [*printed, 3.28, 1.45], atol=0.01, rtol=0)
    replaced = solution.policy(solution.nodes).intervention + 1
    assert replaced.tolist() == [1, 1, 1, 2, 2, 3, 2, 2, 3, 3, 2, 2, 3, 3, 3]
    assert solution.history[0].change == pytest.approx(0.0000751, abs=1e-6)
    assert encloses(solution.estimate, [[0, 0], [2.5, 0]], np.array([11.14943, 11.79028]))


@pytest.mark.thorough
def test_components_that_do_not_age_are_never_replaced_early():
    model = jm.problems.group_replacement(2, shape=1, scale=5)
    solution = inf.solve_continuous(model, inf.Multilinear([0, 1]), tol=1e-4)
    assert solution.value([3.0]) == pytest.approx(2 + 4 * 0.4 / 0.1, abs=1e-4)
    assert solution.policy([3.0]) == (0, np.inf)


@pytest.mark.thorough
def test_a_group_that_is_renewed_for_free_is_one_machine():
    model = jm.problems.group_replacement(4, shape=3, replacement_cost=0, failure_cost=5)
    solution = inf.solve_continuous(model, [(inf.Multilinear([[0, 10]] * 3, ordered=True), 45)])
    one = inf.control_limit(inf.weibull(3, 10 / 4 ** (1 / 3)), interest=0.1, cost=1, surcharge=5)
    assert solution.value([7.0, 3, 1]) == pytest.approx(1 + one.value, abs=1e-4)
    assert solution.policy([7.0, 3, 1]).action == pytest.approx(one.limit, abs=1e-3)


@pytest.mark.thorough
def test_components_that_improve_with_age_are_renewed_one_by_one():
    model = jm.problems.group_replacement(2, shape=0.7)
    solution = inf.solve_continuous(model, [(inf.Multilinear(np.linspace(0, 5, 80) ** 3), 50)])
    discount = stats.weibull_min(0.7, scale=10).expect(lambda life: np.exp(-0.1 * life))
    exact = 2 + 2 * 4 * discount / (1 - discount)
    assert solution.value([0.0]) == pytest.approx(exact, abs=5e-3)
    assert solution.estimate.lower([0.0]) <= exact <= solution.estimate.upper([0.0])
    assert solution.policy([0.0]) == (0, np.inf)


@pytest.mark.thorough
def test_a_renewal_model_agrees_with_the_control_limit():
    law = inf.weibull(2, 10)
    model = inf.RenewalModel(
        low=0.0,
        high=1.0,
        cumulative_hazards=lambda state, age: law(age),
        events=lambda state, age: (-6.0, 0.0),
        stop=lambda state, age: (-1.0, 0.0),
        flow=lambda state, age: -0.5,
        interest=0.1,
        horizon=50,
        assumption=inf.LocallyContracting(
            least_cost=5, cost_per_discount=-4, policy_discount=0.5, policy_cost=6
        ),
    )
    solution = inf.solve_continuous(model, inf.Multilinear([0, 1]), tol=1e-6)
    assert solution.value(0) == pytest.approx(-3.9224814984 - 0.5 / 0.1, abs=1e-6)
    assert solution.policy(0) == pytest.approx(4.9224814984, abs=1e-4)


def test_a_state_within_rounding_of_a_node_stays_in_its_cell():
    """The node is 0.30000000000000004, so it earns the reward and the state 0.3 does not."""
    model = inf.ContinuousModel(
        step=lambda x, _: (jnp.where(x > 0.3, 1.0, 0.0), x, 0.25),
        actions=np.zeros(1),
        low=0.0,
        high=1.0,
        assumption=inf.Contracting(0.25, low=0, high=1),
    )
    axis = np.linspace(0, 1, 11)
    schedule = [(inf.PiecewiseConstant(axis), 30)]
    solution = inf.solve_continuous(model, schedule, errors=inf.Monotone())
    states = np.concatenate([axis, np.nextafter(axis, 0), np.nextafter(axis, 1)])
    exact = (states > 0.3) / 0.75
    assert (solution.lower(states) <= exact).all() and (exact <= solution.upper(states)).all()


@pytest.mark.thorough
def test_a_model_is_read_anew_in_each_solve_and_a_solution_keeps_what_it_read(x64):
    prices, actions = [0.25, 0.0], np.array([0.0, 1])
    model = inf.ContinuousModel(
        step=lambda state, action: (prices[0] * (1 - action) + prices[1] * action, state, 0.5),
        actions=actions,
        low=0.0,
        high=1.0,
        assumption=inf.Contracting(0.5, 0, 1),
    )

    def solve():
        return inf.solve_continuous(model, inf.Multilinear([0, 1]), errors=inf.Monotone())

    first = solve()
    prices[1] = 0.75
    assert encloses(solve(), 0.5, 1.5) and model.snapshot() is model.snapshot()
    actions[1] = 0.5
    assert encloses(solve(), 0.5, 1.0)
    assert encloses(first, 0.5, 0.5) and first.active(0.5).tolist() == [True, False]


def test_a_proof_on_an_ordered_grid_covers_only_ordered_states():
    model = inf.ContinuousModel(
        step=lambda state, action: (state[0], state, 0.5),
        actions=np.zeros(1),
        low=[0, 0],
        high=[1, 1],
        assumption=inf.Contracting(0.5, 0, 1),
    )
    axes = [np.linspace(0, 1, 11)] * 2
    schedule = [(inf.Multilinear(axes, ordered=True), 10)]
    solution = inf.solve_continuous(model, schedule, errors=inf.Monotone())
    assert encloses(solution, [[1, 0], [0.3, 0.3]], np.array([2, 0.6]))
    with pytest.raises(jm.ModelError, match="out of order"):
        solution.lower([0, 1])
    swapping = dataclasses.replace(model, step=lambda state, action: (state[0], state[::-1], 0.5))
    with pytest.raises(jm.ModelError, match="out of order"):
        inf.solve_continuous(swapping, schedule, errors=inf.Monotone())
    with pytest.raises(jm.ModelError, match="all grids or none"):
        inf.solve_continuous(model, [*schedule, (inf.Multilinear(axes), 1)], errors=inf.Monotone())
