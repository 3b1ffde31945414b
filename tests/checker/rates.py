"""Models in continuous time, whose numbers are rates and so fit no other form."""

import collections
import decimal
import warnings

import numpy as np
from helpers.exact import ExactDiscounted, rational, solve_linear
from helpers.exact_average import ExactAverage, ExactChain
from quicktions import Fraction

import jaxmdp as jm


def hard_rates(seed, dtype):
    """Rates up to twelve orders of magnitude apart, and rewards that nearly cancel."""
    rng, shape = np.random.default_rng(seed), (3, 2, 3)
    rates = (rng.random(shape) + 0.1) * 10.0 ** rng.choice([-6, 0, 6], shape)
    rates *= rng.random(shape) < 0.7
    paid, flows = rng.normal(size=shape) * (seed % 3 > 0), rng.normal(size=shape[:2])
    flows -= (rates * paid).sum(2) * (seed % 3 == 2)
    return rates.astype(dtype), flows.astype(dtype), paid.astype(dtype)


def uniformised(rates, flows, paid, discount):
    """Rows, rewards and the time of a step, in fractions. It shares nothing with the jump chain."""
    rates, flows, paid = map(rational, (rates, flows, paid))
    earned, pace = flows + (rates * paid).sum(2), 2 * rates.sum(2).max() + 1
    steps = rates + np.eye(3, dtype=int)[:, None] * (pace - rates.sum(2, keepdims=True))
    if discount is None:
        return steps / pace, earned, 1
    interest = -Fraction(decimal.Decimal(discount).ln(decimal.Context(60)))
    return steps / (pace + interest), earned / (pace + interest), 1 / (pace + interest)


def check_mixture(mdp, criterion, rows, rewards, step, chances):
    """The occupancy and the value of a randomised policy from state 0."""
    shares = rational(chances) / rational(chances).sum(1, keepdims=True)
    matrix, eye = (shares[..., None] * rows).sum(1), np.eye(3, dtype=int)
    if isinstance(criterion, jm.Average):
        visits = sum(ends[0] * x / x.sum() for ends, x in ExactChain(matrix).parts)
    else:
        visits = solve_linear((eye - matrix).T, rational(eye[0]))
    found = jm.occupancy(mdp, criterion, chances, 0)
    if bounded := bool(found.error < np.inf):
        assert abs(rational(found.states) - visits * step).sum() <= float(found.error)
    own = jm.evaluate(mdp, criterion, chances, max_iterations=60)
    assert float(own.lower[0]) <= visits @ (shares * rewards).sum(1) <= float(own.upper[0])
    return collections.Counter(solutions=1, occupancies=int(bounded))


def check_rates(seed, dtype, discount):
    """Check one model after one iteration and after many. No discount means `Average`."""
    rates, flows, paid = hard_rates(seed, dtype)
    mdp, steps = jm.from_rates(rates, flows, None, paid), uniformised(rates, flows, paid, discount)
    exact = (ExactDiscounted if discount else ExactAverage)(*steps[:2], np.ones((3, 2), bool))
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
    if seed % 4 == 0:
        first = np.random.default_rng(seed).choice([0, 1e-7, 0.3, 1], 3)
        chances = np.stack([first, 1 - first], 1).astype(dtype)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jm.ConvergenceWarning)
            counts += check_mixture(mdp, criterion, *steps, chances)
    return counts + collections.Counter(converged=int(solution.converged))
