"""Models in continuous time, whose numbers are rates and so fit no other form."""

import collections
import decimal
import warnings
from fractions import Fraction

import numpy as np
from helpers.exact import ExactDiscounted, rational
from helpers.exact_average import ExactAverage

import jaxmdp as jm


def hard_rates(seed, dtype):
    """Rates up to twelve orders of magnitude apart, and rewards that nearly cancel."""
    rng, shape = np.random.default_rng(seed), (3, 2, 3)
    rates = (rng.random(shape) + 0.1) * 10.0 ** rng.choice([-6, 0, 6], shape)
    rates *= rng.random(shape) < 0.7
    paid, flows = rng.normal(size=shape) * (seed % 3 > 0), rng.normal(size=shape[:2])
    flows -= (rates * paid).sum(2) * (seed % 3 == 2)
    return rates.astype(dtype), flows.astype(dtype), paid.astype(dtype)


def exact_answer(rates, flows, paid, discount):
    """By uniformisation in fractions, which shares nothing with the library's jump chain."""
    rates, flows, paid = map(rational, (rates, flows, paid))
    earned, pace = flows + (rates * paid).sum(2), 2 * rates.sum(2).max() + 1
    steps = rates + np.eye(3, dtype=int)[:, None] * (pace - rates.sum(2, keepdims=True))
    if discount is None:
        return ExactAverage(steps / pace, earned, np.ones((3, 2), bool))
    interest = -Fraction(decimal.Decimal(discount).ln(decimal.Context(60)))
    return ExactDiscounted(
        steps / (pace + interest), earned / (pace + interest), np.ones((3, 2), bool)
    )


def check_rates(seed, dtype, discount):
    """Check one model after one iteration and after many. No discount means `Average`."""
    rates, flows, paid = hard_rates(seed, dtype)
    mdp, exact = jm.from_rates(rates, flows, None, paid), exact_answer(rates, flows, paid, discount)
    criterion = jm.Discounted(discount) if discount else jm.Average()
    counts = collections.Counter(models=1)
    for limit in (1, 60):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jm.ConvergenceWarning)
            try:
                solution = jm.solve(mdp, criterion, max_iterations=limit)
            except jm.ModelError:
                assert dtype == np.float32
                return collections.Counter(refusals=1)
        bounds = zip(solution.lower.tolist(), exact.value, solution.upper.tolist(), strict=True)
        assert all(low <= best <= high for low, best, high in bounds), seed
        counts["solutions"] += 1
    return counts + collections.Counter(converged=int(solution.converged))
