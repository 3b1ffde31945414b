"""Robust models against exact rationals, and KL and entropic ones against 110 digits.

A seed picks the kind, the criterion, the precision and the pattern, and its models share compiled
code. An undiscounted answer is taken at a discount of 1 - 2^-130, which moves it by far less than
any rounding.
"""

import collections
import decimal
import warnings

import jax
import numpy as np
from helpers.exact_robust import PRECISE, Game

import jaxmdp as jm

KINDS = ("intervals", "l1", "cvar", "kl", "entropic")
CRITERIA = ("discounted", "by pair", "horizon", "average", "total", "reach")
S, A = 5, 2
TARGET, TRAP = np.arange(S) == 0, np.arange(S) == 1


def _rows(rng, width, dtype, mild):
    rows = rng.dirichlet(np.ones(width) * 3, (S, A))
    family = rng.integers(2 if mild else 4)
    if family == 1:
        rows = np.full_like(rows, 1 / width)
    elif family == 2:
        rows *= 10.0 ** rng.integers(-25, 1, rows.shape)
    elif family == 3:
        rows[..., 1:] *= rng.random(rows[..., 1:].shape) < 0.6
        rows[0, 0] = 1
    return (rows / rows.sum(2, keepdims=True)).astype(dtype)


def _rewards(rng, shape, dtype):
    return [
        rng.normal(size=shape),
        rng.integers(-1, 2, shape),
        1e4 + rng.normal(size=shape),
        rng.normal(size=shape) * 10.0 ** rng.integers(-8, 8, shape),
        rng.normal(size=shape) * 1e-12,
    ][rng.integers(5)].astype(dtype)


def _numbers(rng, kind, rows, mild):
    """Nature's numbers. If `mild`, she can cut no transition."""
    least = rows.min(2).astype(float)
    if kind == "intervals":
        scales = rng.choice(
            [0, 1e-15, 1e-7, 0.3, 0.9] if mild else [0, 1e-7, 0.3, 2, 50], (S, A, 1)
        )
        lower = rows * np.maximum(1 - scales * rng.random(rows.shape), 0)
        upper = np.minimum(rows + scales * rng.random(rows.shape) * (rows if mild else 0.2), 1)
        return lower, np.maximum(upper, lower)
    if mild:
        share = least * rng.choice([0, 1e-9, 0.3, 0.8], (S, A))
        return ({"cvar": 1 - share, "entropic": share / 10}.get(kind, share),)
    choices = {
        "l1": [0, 1e-16, 1e-6, 0.1, 0.7, 2, 5],
        "cvar": [1, 1 - 1e-7, 0.5, 0.1, 1e-9],
        "kl": [0, 1e-20, 1e-8, 0.05, np.log(2), 3, 40, 1e6],
        "entropic": [0, 1e-20, 1e-6, 0.3, 5, 1e6],
    }
    return (rng.choice(choices[kind], (S, A)),)


def _reference(game, name, discount, terminal):
    """The optimum, its Q or None, and the function that gives the value of a policy."""
    one = game.number(1)
    if name == "horizon":
        discounts = game.exactly(np.full((S, A), discount))

        def induce(policy=None):
            value = game.exactly(terminal)
            for step in (2, 1, 0):
                q = game.q_values(value, discounts)
                value = [max(q[s]) if policy is None else q[s][policy[step][s]] for s in range(S)]
            return value

        return induce(), None, induce
    if name in ("discounted", "by pair"):
        discounts = game.exactly(np.broadcast_to(discount, (S, A)))
        return *game.solve(discounts), lambda policy: game.evaluate(policy, discounts)
    gap = one / 2**130
    discounts, factor = [[one - gap] * A] * S, gap if name == "average" else one
    value, q = game.solve(discounts)
    return (
        [factor * v for v in value],
        None if name == "average" else q,
        lambda policy: [factor * v for v in game.evaluate(policy, discounts)],
    )


def _check(solution, sign, value, q, following, blur, evaluated):
    solution = jax.device_get(solution)
    assert solution.status != jm.Status.INVALID
    lower, upper = (
        (solution.lower, solution.upper) if sign > 0 else (-solution.upper, -solution.lower)
    )
    own, loss = following(solution.policy.tolist()), float(solution.policy_loss)
    for s, truth in enumerate(own if evaluated else value):
        assert float(lower[s]) <= truth + blur and truth - blur <= float(upper[s]), (
            s,
            float(truth),
        )
        assert value[s] - own[s] - blur <= loss
        for a in range(A if q else 0):
            assert solution.active[s, a] or q[s][a] < value[s], (s, a)


def check(seed, models=6):
    """Solve a few models of one cell, stopping early and late, and assert all that they claim."""
    rng, counts = np.random.default_rng(seed), collections.Counter()
    kind, name = KINDS[seed % 5], CRITERIA[seed // 5 % 6]
    dtype, sense = rng.choice([np.float32, np.float64]), rng.choice(["max", "min"])
    nature = "worst" if kind in ("cvar", "entropic") else rng.choice(["worst", "best"])
    width = 34 if kind in KINDS[:3] and rng.random() < 0.2 else 3
    by_successor, call = rng.random() < 0.6, rng.choice(["solve", "solve", "jit", "evaluate"])
    ends, sign = name in ("total", "reach"), 1 if sense == "max" else -1
    successors = rng.integers(S, size=(S, A, width))
    if name == "total" or (name == "average" and kind == "entropic"):
        successors[..., 0] = 0
    traced = jax.jit(lambda mdp, criterion, most: jm.solve(mdp, criterion, max_iterations=most))
    for _ in range(models):
        mild = ends or name == "average"
        rows = _rows(rng, width, dtype, mild)
        rewards = _rewards(rng, rows.shape if by_successor else (S, A), dtype)
        if mild and kind == "entropic":
            rewards /= max(np.abs(rewards).max(), 1)
        numbers = _numbers(rng, kind, rows, mild)
        table = jm.from_successors(successors, rows, rewards, sense=str(sense))
        sides = {} if kind in ("cvar", "entropic") else {"nature": str(nature)}
        mdp = getattr(jm.robust, kind)(table, *numbers, **sides)

        shape = (S, A) if name == "by pair" else ()
        discount = rng.choice([0, 1e-30, 0.5, 0.9, 0.999] + [1, 1.5] * (name == "horizon"), shape)
        discount, terminal = np.asarray(discount, dtype), _rewards(rng, S, dtype)
        criterion = {
            "horizon": jm.FiniteHorizon(3, discount, terminal),
            "average": jm.Average(),
            "total": jm.Total(TARGET),
            "reach": jm.Reach(TARGET, TRAP),
        }.get(name, jm.Discounted(discount))
        paid = np.broadcast_to(sign * rewards.reshape(S, A, -1), rows.shape) * (name != "reach")
        given = numbers if kind == "intervals" else (rows, *numbers)
        with decimal.localcontext(PRECISE), warnings.catch_warnings():
            warnings.simplefilter("ignore", jm.ConvergenceWarning)
            game = Game(kind, successors, paid, *given, 1 if nature == "worst" else -1)
            game.held = {"total": {0: 0}, "reach": {0: sign, 1: 0}}.get(name, {})
            reference = _reference(game, name, discount, sign * terminal)
            exact = not mild and kind in KINDS[:3]
            blur = game.number(
                0 if exact else 1e-30 * (float(np.abs(paid).max()) + (name == "reach"))
            )
            for most in (3,) if name == "horizon" else (1, 2, 4, 2000):
                if call == "evaluate":
                    policy = np.arange(S) % A
                    solution = jm.evaluate(mdp, criterion, policy, max_iterations=most)
                elif call == "jit" and not ends:
                    with jax.enable_x64(dtype == np.float64):
                        solution = traced(mdp, criterion, most)
                else:
                    solution = jm.solve(mdp, criterion, max_iterations=most, tol=0)
                try:
                    _check(solution, sign, *reference, blur, call == "evaluate")
                except AssertionError as error:
                    cell = (seed, kind, name, dtype.__name__, call, most)
                    raise AssertionError(f"{cell}: {error}\n{solution}") from error
                counts.update(solutions=1)
        finite = np.isfinite(solution.lower).all() and np.isfinite(solution.upper).all()
        counts.update(models=1, unbounded=int(not finite))
    return counts
