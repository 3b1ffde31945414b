"""Countable models that list only some successors, against exact answers.

The truth is a small finite model. Each pair hides some of its successors in the tail.
"""

import collections
import itertools
import warnings

import numpy as np
from helpers.exact import rational, solve_linear

from jaxmdp import infinite


def check(seed, models=10):
    """The bounds hold whatever is hidden, wherever the truncation ends."""
    rng, counts = np.random.default_rng(seed), collections.Counter()
    for _ in range(models):
        n, sign, discount = 4, rng.choice([-1, 1]), rng.choice([0.5, 0.9, 0.999])
        law = rng.multinomial(2**30, rng.dirichlet(np.full(n, 0.3)), (n, 2)) / 2**30
        rewards = (rng.normal(size=(n, 2)) + rng.choice([0, 5])) * 10.0 ** rng.integers(-30, 30)
        hidden = (law < rng.choice([0, 1e-6, 0.1, 2])) & (rng.random(law.shape) < 0.8)
        rows, paid = rational(law) * rational(np.array(discount)), rational(rewards)
        values = [
            solve_linear(np.eye(n, dtype=int) - rows[range(n), policy], paid[range(n), policy])
            for policy in itertools.product((0, 1), repeat=n)
        ]
        truth, best = sign * (sign * np.array(values)).max(0), sign * (sign * rewards).max(1)
        parts = (np.indices(law.shape)[2], law * ~hidden, rewards, (law * hidden).sum(-1))
        model = infinite.CountableModel(
            dynamics=lambda states, parts=parts: tuple(part[states] for part in parts),
            discount=discount,
            weights=np.ones_like,
            rate=discount,
            reward_bounds=(best.min(), best.max()),
            sense="max" if sign > 0 else "min",
        )
        for last, budget in itertools.product(range(n), ({"tol": 0}, {"time_limit": 0})):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found = infinite.solve_countable(model, range(last + 1), truncation=last, **budget)
            for low, exact, high in zip(found.lower, truth, found.upper, strict=False):
                assert float(low) <= exact <= float(high), f"seed {seed}: a bound is wrong"
            counts["solutions"] += 1
        counts["models"] += 1
    return counts
