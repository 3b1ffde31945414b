"""Finite horizons whose numbers change with the step, and `Reach(within=)`, in exact arithmetic."""

import collections
import warnings
from types import SimpleNamespace

import jax
import numpy as np
from helpers.exact import check_bounds, rational
from quicktions import Fraction

import jaxmdp as jm
from checker import checks
from checker.forms import FORMS
from checker.problems import FAMILIES, PATTERNS, draw

STEPS = 5
NAMES = ("table", "pairs", "function", "unstored function", "afterstates")


def induce(steps, terminal, chances=None):
    """All values for each step's maximised (kernel, rewards), at best or under the chances."""
    values = [terminal]
    for step, (kernel, rewards) in reversed(list(enumerate(steps))):
        ruined = values[0] == -np.inf
        q = np.where(rewards == -np.inf, 0, rewards) + kernel @ np.where(ruined, 0, values[0])
        lost = (rewards == -np.inf) | ((kernel != 0) @ ruined)
        if chances is None:
            values.insert(0, np.where(lost, -np.inf, q).max(1))
        else:
            shares = chances[step] / chances[step].sum(1, keepdims=True)
            values.insert(0, np.where((lost & (shares > 0)).any(1), -np.inf, (shares * q).sum(1)))
    return values


def _exact(numbers):
    finite = np.isfinite(numbers)
    return np.where(finite, rational(np.where(finite, numbers, 0)), numbers.astype(float))


def _check(solution, steps, terminal, sign, chances, family):
    """The bounds, the status, the loss of the policy, and the values of every step."""
    if solution.status == jm.Status.INVALID:
        assert family in ("magnitudes", "penalty"), "only overflow makes these models invalid"
        assert (solution.lower == -np.inf).all() and (solution.upper == np.inf).all()
        return collections.Counter(overflows=1)
    best = induce(steps, terminal)
    followed = induce(steps, terminal, _certain(solution.policy) if chances is None else chances)
    own = best if chances is None else followed
    check_bounds(solution, sign * own[0])
    if chances is None:
        checks.check_status(solution, SimpleNamespace(value=sign * own[0]), {})
    for top, mine in zip(best[0], followed[0], strict=True):
        lost = 0 if top == mine else np.inf if mine == -np.inf else top - mine
        assert lost <= float(solution.policy_loss), "the policy loses more than stated"
    if family == "tame":
        assert solution.converged
        exact = sign * np.array(own, float)
        np.testing.assert_allclose(
            solution.values, exact, atol=1e3 * np.finfo(solution.value.dtype).eps
        )
    return collections.Counter(solutions=1)


def _certain(policy):
    return rational(np.eye(2)[np.asarray(policy)])


def _by_step(rng, name, problems):
    """The problems' numbers as a form takes them, and the pairs that each step admits."""
    first = problems[0]
    n, dtype, sign = len(first.rewards), first.rewards.dtype, first.sign
    admitted = first.pattern.admissible & (rng.random((STEPS, n, 2)) < 0.8)
    admitted[..., 0] |= ~admitted[..., 1]
    law, paid = (np.stack(part) for part in zip(*(each[1:3] for each in problems), strict=True))
    if name in ("table", "pairs"):
        paid = np.where(admitted[..., None], paid, -sign * np.inf).astype(dtype)
        shape = (STEPS, -1) if name == "pairs" else law.shape
        by_step = {"probabilities": law.reshape(shape), "rewards": paid.reshape(shape)}
    else:
        by_step = {"params": {"law": law, "paid": paid, "may": admitted}}
    return by_step, admitted


def check(seed):
    """One form, precision and way of calling, with several models. It asserts."""
    rng, counts = np.random.default_rng(seed), collections.Counter()
    name, dtype = NAMES[seed % len(NAMES)], (np.float32, np.float64)[rng.integers(2)]
    pattern = PATTERNS[str(rng.choice(["tangle", "leaking", "islands"]))](rng)
    first = draw(rng, pattern, "tame", dtype, str(rng.choice(["max", "min"])))
    model, n, sign = FORMS[name].build(first), len(first.rewards), first.sign
    traced, engine = rng.random() < 0.4, str(rng.choice(["host", "xla"]))
    options = {"engine": engine} if name in ("table", "pairs") and not traced else {}
    level = [(), (n,), (n, 2)][rng.integers(3)]
    per = {0: None, 1: "state", 2: "pair"}[len(level)]
    target, avoid = np.arange(n) == n - 1, np.arange(n) == 0

    def answers(by_step, terminal, chances, actions):
        horizon = jm.FiniteHorizon(STEPS, terminal=terminal, per=per, by_step=by_step)
        mixed = jm.Randomized(chances.reshape(STEPS, *model.pair_shape))
        return (
            jm.solve(model, horizon, **options),
            jm.evaluate(model, horizon, mixed),
            jm.evaluate(model, horizon, actions, **options),
            jm.occupancy(model, horizon, mixed, 0),
        )

    def arrival(law):
        own = FORMS[name].renumber(model, law, first.rewards)
        return jm.solve(own, jm.Reach(target, avoid, within=STEPS), **options)

    answers, arrival = map(jax.jit, (answers, arrival)) if traced else (answers, arrival)
    for family in rng.permutation(list(FAMILIES)):
        problems = [
            draw(rng, pattern, family if rng.random() < 0.6 else "tame", dtype, first.sense)
            for _ in range(STEPS)
        ]
        by_step, admitted = _by_step(rng, name, problems)
        discounts = rng.choice([0, 0.5, 1, 1, 1.5], (STEPS, *level)).astype(dtype)
        by_step["discount"] = (
            discounts.reshape(STEPS, *model.pair_shape) if per == "pair" else discounts
        )
        ends = np.where(rng.random(n) < rng.choice([0, 0.3]), -np.inf, rng.normal(size=n)).astype(
            dtype
        )
        chances = admitted * rng.choice([1e-9, 0.3, 1], admitted.shape)
        chances = (chances / chances.sum(2, keepdims=True)).astype(dtype)
        actions = chances.argmax(2).astype(np.int32)
        steps = []
        for problem, discount, allowed in zip(problems, discounts, admitted, strict=True):
            rows, rewards = problem.exact()
            factors = rational(discount).reshape(*level, *[1] * (3 - len(level)))
            steps.append((factors * rows, np.where(allowed, sign * rewards, -np.inf)))
        with warnings.catch_warnings(), jax.enable_x64(dtype == np.float64):
            warnings.simplefilter("ignore", jm.ConvergenceWarning)
            warnings.filterwarnings("ignore", "overflow encountered")
            *solutions, visits = jax.device_get(answers(by_step, sign * ends, chances, actions))
            reached = jax.device_get(arrival(problems[0].probabilities))
        for solution, policy in zip(
            solutions, (None, rational(chances), _certain(actions)), strict=True
        ):
            counts += _check(solution, steps, _exact(ends), sign, policy, family)
        counts += _check_visits(visits, steps, rational(chances))
        rows, held = problems[0].exact()[0] * ~(target | avoid)[:, None, None], sign * target
        rewards = np.where(pattern.admissible, rational(held)[:, None], -np.inf)
        counts += _check(reached, [(rows, rewards)] * STEPS, rational(held), sign, None, "tame")
        counts["models"] += 2
    return counts


def _check_visits(visits, steps, chances):
    now, distance = rational(np.eye(len(chances[0]))[0]), Fraction(0)
    for found, (kernel, _), shares in zip(visits.states, steps, chances, strict=True):
        distance += abs(rational(found) - now).sum()
        now = now @ (kernel * (shares / shares.sum(1, keepdims=True))[..., None]).sum(1)
    assert distance <= float(visits.error), "the visits are further off than stated"
    return collections.Counter(occupancies=1)
