"""Random problems with hard numbers, on a pattern that many of them can share."""

from typing import NamedTuple

import numpy as np
from helpers.exact import rational
from quicktions import Fraction

WIDTH = 3


class Pattern(NamedTuple):
    """Successors `[S, A, K]`, which of them can happen, and which pairs exist and may stop."""

    successors: np.ndarray
    support: np.ndarray
    admissible: np.ndarray
    stops: np.ndarray


def tangle(rng):
    """Four states with random successors, loops and probabilities of zero."""
    support = rng.random((4, 2, WIDTH)) < 0.7
    support[..., 0] = True
    admissible = rng.random((4, 2)) < 0.9
    admissible[:, 0] = True
    return Pattern(rng.integers(0, 4, support.shape), support, admissible, np.zeros((4, 2), bool))


def leaking(rng):
    """The same, with pairs that may stop."""
    return tangle(rng)._replace(stops=rng.random((4, 2)) < 0.4)


def islands(rng):
    """Two absorbing states, which the other two may reach."""
    pattern = tangle(rng)
    pattern.successors[2:] = np.arange(2, 4)[:, None, None]
    pattern.successors[:2, 0, 0] = 2, 3
    return pattern


def line(rng, n=22):
    """A long birth-death chain with its states shuffled, and a choice in two of them."""
    label, places = rng.permutation(n), np.clip(np.arange(n)[:, None] + [1, -1, 0], 0, n - 1)
    successors, admissible = np.empty((n, 2, WIDTH), int), np.ones((n, 2), bool)
    successors[label] = label[places][:, None]
    admissible[:, 1] = np.isin(np.arange(n), rng.choice(n, 2))
    return Pattern(successors, np.ones(successors.shape, bool), admissible, np.zeros((n, 2), bool))


PATTERNS = {shape.__name__: shape for shape in (tangle, leaking, islands, line)}


class Problem(NamedTuple):
    """Probabilities `[S, A, K]` and rewards per transition, which are always finite."""

    pattern: Pattern
    probabilities: np.ndarray
    rewards: np.ndarray
    sense: str

    @property
    def sign(self):
        return 1 if self.sense == "max" else -1

    def exact(self, step=0, tangents=(0, 0)):
        """Exact rows `[S, A, S]` and expected rewards, after a `step` along the tangents."""
        given = (self.probabilities, self.rewards)
        law, paid = (rational(x) + step * rational(t) for x, t in zip(given, tangents, strict=True))
        law = law / np.where(self.pattern.stops[..., None], Fraction(1), law.sum(-1, keepdims=True))
        rows = np.full((*law.shape[:2], len(law)), Fraction(0))
        np.add.at(rows, (*np.indices(law.shape)[:2], self.pattern.successors), law)
        return rows, (law * paid).sum(-1)


def tame(rng, weights, rewards, info):
    return weights, rewards


def magnitudes(rng, weights, rewards, info):
    """From subnormal to near overflow in one model."""
    least, most = np.log10(float(info.smallest_subnormal)) + 1, np.log10(float(info.max)) - 6
    powers = rng.choice([least, most, *rng.uniform(least, most, 3)], rng.integers(1, 4))
    return weights, rewards * 10 ** rng.choice(powers, rewards.shape[:2])[..., None]


def cancelling(rng, weights, rewards, info):
    """Large rewards per transition whose mean is at the level of their rounding."""
    law, large = weights / weights.sum(-1, keepdims=True), 10.0 ** rng.integers(3, 13)
    bets = rng.normal(size=rewards.shape) * large
    return weights, bets - (law * bets).sum(-1, keepdims=True) + rewards * rng.integers(0, 2)


def fair(rng, weights, rewards, info):
    """Bets on a coin, which are exactly fair or off by the last digit."""
    weights = np.broadcast_to([1.0, 1.0, 0.0], weights.shape)
    stakes = rng.choice([0, 1, 0.1, 9e6], rewards.shape[:2])[..., None]
    return weights + [0, 0, 1e-3], stakes * [1, -1 - rng.choice([0, info.eps]), 0]


def penalty(rng, weights, rewards, info):
    """The second action of some states is ruinous, and so never used."""
    ruinous = rng.random(len(rewards)) < 0.6
    rewards[ruinous, 1] = -rng.choice([1e9, 1e30, float(info.max) / 4])
    return weights, rewards


def trap(rng, weights, rewards, info):
    """Every action of one state is ruinous."""
    rewards[rng.integers(len(rewards))] = -rng.choice([1e9, 1e30])
    return weights, rewards


def rare(rng, weights, rewards, info):
    """Tiny probabilities beside large ones, which couple the states weakly."""
    chances = [1, 1, 1e-6, 1e-9, 1e-18, 64 * float(info.smallest_subnormal)]
    weights[..., 1:] *= rng.choice(chances, weights[..., 1:].shape)
    return weights, rewards


def drifting(rng, weights, rewards, info):
    """Most of the mass on the first successor, or on the second."""
    return (weights + 1) * rng.permutation([9.0, 1, 1]), rewards


def offset(rng, weights, rewards, info):
    return weights, rewards + rng.choice([1e3, -1e6, 1e9])


def tied(rng, weights, rewards, info):
    """Few distinct numbers, so that actions tie."""
    return np.ceil(2 * weights), np.round(rewards)


FAMILIES = {
    family.__name__: family
    for family in (tame, magnitudes, cancelling, fair, penalty, trap, rare, drifting, offset, tied)
}
EASY = ("tame", "penalty")
"""The families whose discounted and finite-horizon problems must converge."""


def draw(rng, pattern, family, dtype, sense, signs=None):
    """A problem. With `signs`, the plain rewards are multiplied by one of those for each pair."""
    shape = pattern.support.shape
    rewards = rng.normal(size=shape[:2] + ((1,) if rng.random() < 0.5 else (WIDTH,)))
    rewards = np.broadcast_to(rewards, shape).copy()
    if signs is not None:
        rewards = np.abs(rewards) * rng.choice(signs, shape[:2])[..., None]
    weights, rewards = FAMILIES[family](rng, rng.random(shape) + 0.05, rewards, np.finfo(dtype))
    weights = weights * pattern.support
    kept = 1 - rng.choice([0.5, 0.01, 1e-4 if dtype == np.float32 else 1e-9], shape[:2])
    law = weights / weights.sum(-1, keepdims=True) * np.where(pattern.stops, kept, 1)[..., None]
    rewards = rewards * (1 if sense == "max" else -1)
    return Problem(pattern, law.astype(dtype), rewards.astype(dtype), sense)
