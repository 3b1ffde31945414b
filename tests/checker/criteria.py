"""Each criterion with its exact answer. An answer has `value`, `policy_value` and `check`."""

import decimal
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from helpers.exact import ExactDiscounted, check_bounds, check_loss, rational, solve_linear
from helpers.exact_average import ExactAverage
from helpers.exact_total import ExactReach, ExactTotal
from quicktions import Fraction

import jaxmdp as jm

STEPS = 12


class Kind(NamedTuple):
    """`make(problem, setting)` is the criterion, and `answer(problem, setting, *exact)` the truth.

    The setting is an array from `draw(rng, problem)`, and may be traced.
    """

    draw: Callable
    make: Callable
    answer: Callable
    needs_lists: bool = False
    signs: tuple | None = None
    """The signs from which rewards are drawn, if not every sign gives a finite value."""
    patterns: tuple = ("tangle", "leaking", "islands", "line")
    families: tuple | None = None


def _nothing(rng, problem):
    return np.zeros(())


def _discount(rng, problem):
    return np.asarray(rng.choice([0, 0.5, 0.9, 0.9, 0.999, 1 - 2.0**-20]))


def _discounts(rng, problem):
    """One for each state. One is above 1 if every policy still contracts."""
    discounts = rng.choice([0, 0.6, 0.9, 0.999], len(problem.rewards))
    raised = np.where(np.arange(len(discounts)) == rng.integers(len(discounts)), 1.2, discounts)
    kernel, states = (
        problem.exact()[0].astype(float) * raised[:, None, None],
        np.arange(len(raised)),
    )
    policies = itertools.product(*map(np.flatnonzero, problem.pattern.admissible))
    radius = max(np.abs(np.linalg.eigvals(kernel[states, f])).max() for f in policies)
    return raised if radius < 0.9995 else discounts


def _kernel(discount, rows):
    return rational(discount).reshape(-1, 1, 1) * rows


def _discounted(problem, discount, rows, rewards):
    return ExactDiscounted(
        _kernel(discount, rows), rewards, problem.pattern.admissible, problem.sense
    )


class ExactHorizon:
    """Backward induction, from a terminal value of zero."""

    def __init__(self, problem, discount, rows, rewards):
        self.kernel, self.rewards, self.sign = _kernel(discount, rows), rewards, problem.sign
        self.admissible = problem.pattern.admissible
        self.value = self.policy_value(None)

    def policy_value(self, policy):
        value = np.zeros(len(self.rewards), object)
        for step in reversed(range(STEPS)):
            q = np.where(self.admissible, self.sign * self.rewards + self.kernel @ value, -np.inf)
            value = q.max(1) if policy is None else q[np.arange(len(q)), policy[step]]
        return self.sign * value

    def check(self, solution):
        check_bounds(solution, self.value)
        if solution.policy_loss < np.inf:
            check_loss(solution, self.sign * (self.value - self.policy_value(solution.policy)))


class NearlyExactSoft:
    """The value at a temperature of 1, by Newton's method with 60 digits."""

    def __init__(self, problem, discount, rows, rewards):
        kernel, self.sign, value = _kernel(discount, rows), problem.sign, 0 * rewards[:, 0]
        self.admissible, digits = problem.pattern.admissible, decimal.Context(60)

        def apply(function, numbers):
            flat = (function(digits.divide(x.numerator, x.denominator)) for x in numbers.ravel())
            return np.array([Fraction(x) for x in flat], object).reshape(numbers.shape)

        for _ in range(100):
            q = np.where(self.admissible, self.sign * rewards + kernel @ value, -np.inf)
            top = q.max(1)
            weights = apply(digits.exp, np.maximum(q - top[:, None], Fraction(-150)))
            residual = top + apply(digits.ln, weights.sum(1)) - value
            if max(abs(residual)) <= Fraction(1, 10**45) * (1 + max(abs(value))):
                break
            mixed = (kernel * (weights / weights.sum(1, keepdims=True))[..., None]).sum(1)
            step = solve_linear(np.eye(len(value), dtype=int) - mixed, residual)
            value = apply(digits.plus, value + step)
        self.value = self.sign * value

    policy_value, step = None, Fraction(1, 10**22)

    def check(self, solution):
        check_bounds(solution, self.value)


def _durations(rng, problem):
    return rng.choice([0.125, 1, 1, 2.5, 40], problem.rewards.shape[:2])


def _average(problem, durations, rows, rewards):
    """A last state stands for having stopped."""
    n, admissible = len(rows), problem.pattern.admissible
    durations = durations if durations.ndim else np.ones(rewards.shape)
    if not problem.pattern.stops.any():
        return ExactAverage(rows, rewards, admissible, problem.sense, durations)
    whole = np.full((n + 1, 2, n + 1), Fraction(0))
    whole[:n, :, :n], whole[:, :, n] = rows, np.vstack([1 - rows.sum(-1), [1, 1]])
    more = (np.vstack(x) for x in ((rewards, [0, 0]), (admissible, [True, False])))
    return _WithoutLast(ExactAverage(whole, *more, problem.sense, np.vstack([durations, [1, 1]])))


class _WithoutLast:
    def __init__(self, whole):
        self.whole, self.sign, self.value = whole, whole.sign, whole.value[:-1]
        self.needed = whole.must_stay_active()[:-1]

    def policy_value(self, policy):
        return self.whole.policy_value([*policy, 0])[:-1]

    def terms(self, policy, order):
        return self.whole.terms([*policy, 0], order)[:, :-1]

    def check(self, solution):
        check_bounds(solution, self.value)
        check_loss(solution, self.sign * (self.value - self.policy_value(solution.policy)))
        assert np.asarray(solution.active)[self.needed].all(), "an optimal action was eliminated"


def _last(problem, back=1):
    return np.arange(len(problem.rewards)) == len(problem.rewards) - back


def _total(problem, _, rows, rewards):
    return ExactTotal(rows, rewards, problem.pattern.admissible, problem.sense, _last(problem))


def _reach(problem, _, rows, rewards):
    ends = (_last(problem), _last(problem, 4))
    return ExactReach(rows, problem.pattern.admissible, problem.sense, *ends)


CRITERIA = {
    "Discounted": Kind(_discount, lambda _, b: jm.Discounted(b), _discounted),
    "Discounted by state": Kind(
        _discounts, lambda _, b: jm.Discounted(b, per="state"), _discounted
    ),
    "Discounted, soft": Kind(
        _discount,
        lambda _, b: jm.Discounted(b, temperature=1.0),
        NearlyExactSoft,
        patterns=("tangle", "leaking"),
        families=("tame", "cancelling", "penalty", "rare", "offset", "tied"),
    ),
    "FiniteHorizon": Kind(
        lambda rng, problem: rng.choice([0, 0.5, 1, 1, 1.5], len(problem.rewards)),
        lambda _, b: jm.FiniteHorizon(STEPS, b, per="state"),
        ExactHorizon,
    ),
    "Average": Kind(_nothing, lambda *_: jm.Average(), _average),
    "Average with durations": Kind(_durations, lambda _, times: jm.Average(times), _average),
    "BiasOptimal": Kind(_nothing, lambda *_: jm.BiasOptimal(1), _average, True),
    "Total": Kind(_nothing, lambda p, _: jm.Total(_last(p)), _total, True, (-1, -1, -1, 0, 0, 1)),
    "Reach": Kind(_nothing, lambda p, _: jm.Reach(_last(p), _last(p, 4)), _reach, True),
}
