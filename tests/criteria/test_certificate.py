"""The discounted certificate against exact rational arithmetic."""

import jax
import numpy as np
import pytest
from helpers.exact import (
    ExactDiscounted,
    check_bounds,
    check_loss,
    normalised,
    random_model,
    rational,
)
from helpers.exact_discounted import DISCOUNTS, FORMS, check_copied_seed, check_discounted_seed
from helpers.vandal import Vandal

import jaxmdp as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")


SOLVERS = {
    "default": None,
    "value": jm.ValueIteration(),
    "modified": jm.ModifiedPolicyIteration(),
    "policy": jm.PolicyIteration(),
    "vandal": Vandal(),
}


def case(seed, dtype):
    rng = np.random.default_rng(seed)
    transitions, rewards, admissible = random_model(rng, dtype=dtype)
    discount, sense = float(rng.choice(DISCOUNTS)), ("max", "min")[seed % 2]
    kernel = rational(discount) * normalised(transitions)
    exact = ExactDiscounted(kernel, rational(rewards), admissible, sense)
    return jm.from_dense(transitions, rewards, admissible, sense=sense), discount, exact


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", SOLVERS)
def test_promises_hold_at_every_cap(name, dtype):
    for seed in range(30):
        last = check_discounted_seed(seed, dtype, SOLVERS[name])[-1]
        assert last.converged or name in ("value", "modified", "vandal"), (seed, last.status)


@pytest.mark.parametrize("form", FORMS[1:])
def test_promises_hold_in_every_form(form):
    for seed in range(4 if form == "afterstates" else 10):
        assert check_discounted_seed(seed, np.float32, jm.ValueIteration(), form)


@pytest.mark.thorough
@pytest.mark.parametrize("reach", [None, 1])
def test_promises_hold_on_large_models(reach):
    for seed in range(3):
        assert check_copied_seed(seed, np.float64, reach=reach)[-1].converged


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rewards_per_transition_that_cancel(dtype):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        transitions, _, admissible = random_model(rng, dtype=dtype)
        rewards = rng.normal(size=transitions.shape) * 1e8
        rewards = (rewards - (transitions * rewards).sum(-1, keepdims=True)).astype(dtype)
        rows = normalised(transitions)
        exact = ExactDiscounted(rows / 2, (rows * rational(rewards)).sum(-1), admissible)
        exact.check(jm.solve(jm.from_dense(transitions, rewards, admissible), jm.Discounted(0.5)))


@pytest.mark.thorough
def test_traced_solve_in_float32_holds_for_the_float64_model():
    solve = jax.jit(lambda m, d, cap: jm.solve(m, jm.Discounted(d), max_iterations=cap))
    transitions, _, admissible = random_model(np.random.default_rng(3))
    base = jm.from_dense(transitions, np.zeros((4, 3)), admissible)
    for seed, discount in enumerate(DISCOUNTS * 3):
        rewards = random_model(np.random.default_rng(seed))[1]
        kernel = rational(discount) * normalised(transitions)
        exact = ExactDiscounted(kernel, rational(rewards), admissible)
        for cap in (1, 2, 4, 1000):
            exact.check(solve(base.replace(rewards=rewards), discount, cap))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.thorough
def test_evaluate_encloses_the_policy_and_bounds_its_loss(dtype):
    for seed in range(20):
        mdp, discount, exact = case(seed, dtype)
        policy = (np.random.default_rng(seed).random((4, 3)) * exact.admissible).argmax(1)
        for cap in (1, None):
            solution = jm.evaluate(mdp, jm.Discounted(discount), policy, max_iterations=cap)
            check_bounds(solution, exact.policy_value(policy))
            check_loss(solution, exact.sign * (exact.value - exact.policy_value(policy)))
            assert (solution.policy == policy).all()
            assert solution.active[exact.optimal].all()
        assert solution.converged
