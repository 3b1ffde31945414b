"""Exact rational answers for small models, and checks of a certificate against them."""

import numpy as np
from quicktions import Fraction

import jaxmdp as jm


def rational(array):
    """The same numbers as an object array of fractions."""
    array = np.asarray(array)
    return np.array([Fraction(x) for x in array.ravel().tolist()], object).reshape(array.shape)


def normalised(transitions):
    """Exact rows that sum to one. Rows of zeros stay zero."""
    rows = rational(transitions)
    sums = rows.sum(-1, keepdims=True)
    return rows / np.where(sums == 0, 1, sums)


def closure(links):
    """Which states can reach which, in any number of steps."""
    return np.linalg.matrix_power(links.astype(bool) | np.eye(len(links), dtype=bool), len(links))


def solve_linear(matrix, right):
    """Gauss-Jordan elimination on fractions."""
    rows = [[Fraction(x) for x in (*row, b)] for row, b in zip(matrix, right, strict=True)]
    for i in range(len(rows)):
        pivot = next(k for k in range(i, len(rows)) if rows[k][i])
        rows[i], rows[pivot] = rows[pivot], rows[i]
        rows[i] = [x / rows[i][i] for x in rows[i]]
        for k, row in enumerate(rows):
            if k != i and row[i]:
                rows[k] = [x - row[i] * y for x, y in zip(row, rows[i], strict=True)]
    return np.array([row[-1] for row in rows], object)


class ExactDiscounted:
    """v = best(rewards + kernel v), where `kernel[s, a, next]` includes the discount."""

    def __init__(self, kernel, rewards, admissible, sense="max"):
        self.kernel, self.rewards, self.admissible = kernel, rewards, np.asarray(admissible)
        self.sign = 1 if sense == "max" else -1
        self._values = {}
        policy = self.admissible.argmax(1)
        while True:
            self.value = self.policy_value(policy)
            gains = self.sign * (rewards + kernel @ self.value - self.value[:, None])
            gains = np.where(self.admissible, gains, -1)
            if (gains <= 0).all():
                break
            policy = np.where(gains.max(1) > 0, gains.argmax(1), policy)
        self.optimal = gains == 0

    def policy_value(self, policy):
        key, states = tuple(policy), np.arange(len(policy))
        if key not in self._values:
            matrix = np.eye(len(states), dtype=int) - self.kernel[states, policy]
            self._values[key] = solve_linear(matrix, self.rewards[states, policy])
        return self._values[key]

    def check(self, solution):
        """Every promise of a solution."""
        policy = np.asarray(solution.policy)
        assert self.admissible[np.arange(len(policy)), policy].all()
        check_bounds(solution, self.value)
        check_loss(solution, self.sign * (self.value - self.policy_value(policy)))
        active = np.asarray(solution.active).reshape(self.optimal.shape)
        assert active[self.optimal].all(), "an optimal action was eliminated"
        assert not active[~self.admissible].any()


def check_bounds(solution, optimum):
    """Python compares a float with a fraction exactly."""
    parts = (np.asarray(x).tolist() for x in (solution.lower, solution.value, solution.upper))
    for state, (low, value, high, exact) in enumerate(zip(*parts, optimum, strict=True)):
        assert low <= exact <= high, f"state {state}: {float(exact)!r} not in [{low!r}, {high!r}]"
        assert low <= value <= high


def check_loss(solution, losses):
    assert max(losses) <= float(solution.policy_loss), "the policy loses more than stated"


def check_finished(solution):
    """Converged, or at a floor of float32 that leaves the bounds fewer than two common digits."""
    width = np.maximum(solution.upper - solution.lower, solution.policy_loss).max()
    default_tolerance = 1e-6
    vague = width > max(0.01 * np.maximum(solution.lower, -solution.upper).max(), default_tolerance)
    assert solution.status == (jm.Status.PRECISION if vague else jm.Status.CONVERGED)
    assert not vague or solution.value.dtype == np.float32


def random_model(rng, n_states=4, n_actions=3, dtype=np.float64):
    """Dense transitions, rewards and a mask, with zeros, ties, odd scales and large offsets."""
    shape = (n_states, n_actions, n_states)
    weights = rng.random(shape) ** rng.choice([1, 8]) * (
        rng.random(shape) < rng.choice([0, 0.4, 1])
    )
    pairs = np.indices(shape[:2])
    weights[*pairs, rng.integers(0, n_states, shape[:2])] += rng.random(shape[:2]) + 0.01
    transitions = weights / weights.sum(-1, keepdims=True)
    rewards = rng.integers(-2, 3, shape[:2]) if rng.random() < 0.4 else rng.normal(size=shape[:2])
    rewards = rewards * rng.choice([1, 1, 1e-6, 1e5]) + rng.choice([0, 0, 1e3, -1e6, 1e9])
    if rng.random() < 0.4:
        transitions[:, -1], rewards[:, -1] = transitions[:, 0], rewards[:, 0]
    admissible = rng.random(shape[:2]) < 0.8
    admissible[np.arange(n_states), rng.integers(0, n_actions, n_states)] = True
    return transitions.astype(dtype), rewards.astype(dtype), admissible
