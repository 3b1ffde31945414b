"""`Total` and `Reach` against exact rational arithmetic, concrete and traced."""

import math

import jax
import numpy as np
import pytest
from helpers.exact import check_bounds, rational
from helpers.exact_total import ExactReach, ExactTotal, check_seed, random_case
from helpers.vandal import Vandal

import jaxmdp as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_default_method(dtype):
    for seed in range(80):
        solutions = check_seed(seed, dtype, caps=(1, 2, None))
        assert not solutions or solutions[-1].converged, seed


@pytest.mark.parametrize(
    ("solver", "dtype"),
    [
        (jm.ValueIteration(), np.float64),
        (jm.ModifiedPolicyIteration(), np.float32),
        (jm.PolicyIteration(), np.float64),
        (Vandal(), np.float32),
    ],
    ids=["value", "modified", "policy", "vandal"],
)
def test_promises_hold_at_every_cap(solver, dtype):
    for seed in range(30):
        solutions = check_seed(seed, dtype, solver, caps=(0, 1, 2, 3, 5, 30, 400))
        if solutions and isinstance(solver, jm.PolicyIteration):
            assert solutions[-1].converged, seed


def test_evaluate_encloses_the_policy_and_bounds_its_loss():
    for seed in range(60):
        mdp, criterion, exact = random_case(seed)
        policy, own = list(exact.values.items())[seed % len(exact.values)]
        if any(x != x for x in own):
            with pytest.raises(jm.ModelError, match="undefined"):
                jm.evaluate(mdp, criterion, policy)
            continue
        solution = jm.evaluate(mdp, criterion, policy)
        check_bounds(solution, own)
        assert solution.converged and tuple(solution.policy) == policy
        losses = [abs(a - b) for a, b in zip(exact.value, own, strict=True) if a != b and a == a]
        assert max(losses, default=0) <= float(solution.policy_loss)
        assert solution.active[exact.optimal()].all()


def maze():
    """States 0 to 2 form a loop with two exits, 3 may wait, 4 is a trap and 5 the goal."""
    rows = np.zeros((6, 2, 6))
    rows[0, 0, 1] = rows[1, 0, 2] = rows[3, 0, 3] = rows[4, :, 4] = rows[5, :, 5] = 1
    rows[2, 0, [0, 1]] = rows[0, 1, [0, 2]] = rows[1, 1, [3, 4]] = rows[3, 1, [4, 5]] = 0.5
    rows[2, 1, [0, 4, 5]] = 0.25, 0.5, 0.25
    return rows, np.arange(6) == 5


def varied(rows, rng):
    """Other probabilities on the same pattern, in eighths so that they are exact."""
    varied = np.zeros(rows.shape)
    for place in np.ndindex(rows.shape[:2]):
        where = np.flatnonzero(rows[place])
        shares = rng.multinomial(8 - len(where), rng.dirichlet(np.ones(len(where)))) + 1
        varied[place][where] = shares / 8
    return varied


def members(batch):
    return (jax.tree.map(lambda x, i=i: x[i], batch) for i in range(len(batch.value)))


@pytest.mark.thorough
def test_reach_under_vmap_steers_to_each_members_exit():
    (rows, goal), rng = maze(), np.random.default_rng(0)
    mdp = jm.from_dense(rows, np.zeros((6, 2)))
    batch = np.stack([varied(rows, rng) for _ in range(16)] + [np.roll(rows, 1, -1)])
    solve = jax.jit(jax.vmap(lambda p: jm.solve(mdp.replace(probabilities=p), jm.Reach(goal))))
    *solutions, other_pattern = members(solve(batch))
    for numbers, solution in zip(batch, solutions, strict=False):
        exact = ExactReach(rational(numbers), np.ones((6, 2), bool), "max", goal, ~goal & goal)
        exact.check(solution)
        assert solution.converged
    assert len({tuple(solution.policy.tolist()) for solution in solutions}) > 1
    assert other_pattern.status == jm.Status.INVALID and np.isinf(other_pattern.upper).all()


@pytest.mark.parametrize("missed", [None, -math.inf])
@pytest.mark.thorough
def test_total_under_vmap_with_traced_rewards(missed, x64):
    (rows, goal), rng = maze(), np.random.default_rng(1)
    target = None if missed is None else goal | (np.arange(6) == 4)
    mdp, criterion = jm.from_dense(rows, np.zeros((6, 2))), jm.Total(target, missed)
    rewards = rng.integers(-4, 5, (24, 6, 2)).astype(float)
    rewards[:, 4:], rewards[:, 3, 0] = 0, -rng.integers(0, 2, 24)
    loop = (slice(None), [0, 0, 1, 2], [0, 1, 0, 0])
    rewards[loop] = [[0, 0, 0, 0], [-1, -2, -1, -1], [1, -1, -3, -1]] * 8
    rewards[-1, 3, 0] = 1
    batch = np.stack([varied(rows, rng) for _ in rewards])

    def solve(probabilities, rewards, cap):
        model = mdp.replace(probabilities=probabilities, rewards=rewards)
        return jm.solve(model, criterion, max_iterations=cap)

    solve = jax.jit(jax.vmap(solve, (0, 0, None)))
    exact = [
        ExactTotal(rational(p), rational(r), np.ones((6, 2), bool), "max", target, missed)
        for p, r in zip(batch, rewards, strict=True)
    ]
    for cap in (1, 3, 1000):
        *solutions, unbounded = members(jax.device_get(solve(batch, rewards, cap)))
        assert unbounded.status == jm.Status.INVALID
        for answer, solution in zip(exact, solutions, strict=False):
            answer.check(solution)
    assert all(solution.converged for solution in solutions)
