"""Exact gains, biases and finite-horizon values of small models, and checks against them."""

import itertools
import warnings

import numpy as np

import jaxmdp as jm
from helpers.exact import (
    check_bounds,
    check_loss,
    closure,
    normalised,
    random_model,
    rational,
    solve_linear,
)

CAPS = (0, 1, 2, 3, 5, 8, 13, 30, None)


class ExactChain:
    """A chain of fractions whose rows sum to one."""

    def __init__(self, matrix):
        n = len(matrix)
        reach = closure(matrix != 0)
        recurrent = (reach <= reach.T).all(1)
        self.matrix, self.limit, self.eye = matrix, 0 * matrix, np.eye(n, dtype=int)
        self.classes = [np.flatnonzero(row) for row in np.unique(reach[recurrent], axis=0)]
        absorbing = self.eye - np.where(recurrent[:, None], 0, matrix)
        self.parts = []
        for members in self.classes:
            balance = (self.eye - matrix)[np.ix_(members, members)].T
            balance[0], shares = 1, np.zeros(n, object)
            shares[members] = solve_linear(balance, self.eye[0, : len(members)].tolist())
            ends = solve_linear(absorbing, self.eye[members].sum(0).tolist())
            self.parts.append((ends, shares))
            self.limit = self.limit + np.outer(ends, shares)

    def gain(self, rewards, durations):
        return sum(ends * (shares @ rewards) / (shares @ durations) for ends, shares in self.parts)

    def terms(self, rewards, count):
        """The gain, the bias and `count` further Laurent terms."""
        fundamental, terms = self.eye - self.matrix + self.limit, [self.limit @ rewards]
        right = rewards - terms[0]
        for _ in range(count + 1):
            terms.append(solve_linear(fundamental, right))
            right = -terms[-1]
        return np.array(terms)


class ExactAverage:
    """The optimal gain, by trying every stationary policy. Rewards are kept maximised."""

    def __init__(self, transitions, rewards, admissible, sense="max", durations=None):
        self.sign, self.admissible = 1 if sense == "max" else -1, np.asarray(admissible)
        self.rows, self.rewards = normalised(transitions), self.sign * rational(rewards)
        self.durations = rational(np.ones(rewards.shape) if durations is None else durations)
        self.states = np.arange(len(rewards))
        policies = itertools.product(*(np.flatnonzero(row).tolist() for row in admissible))
        self.chains = {f: ExactChain(self.rows[self.states, f]) for f in policies}
        self.gains = {
            f: chain.gain(self.rewards[self.states, f], self.durations[self.states, f])
            for f, chain in self.chains.items()
        }
        self.best = np.max(list(self.gains.values()), 0)
        self.value = self.sign * self.best
        self.best_policies = [f for f, gain in self.gains.items() if (gain == self.best).all()]

    def policy_value(self, policy):
        return self.sign * self.gains[tuple(np.asarray(policy).tolist())]

    def terms(self, policy, order):
        policy = tuple(np.asarray(policy).tolist())
        return self.chains[policy].terms(self.rewards[self.states, policy], order)

    def best_terms(self, order):
        every = [self.terms(policy, order) for policy in self.best_policies]
        return np.array([max(tuple(terms[:, s]) for terms in every) for s in self.states]).T

    def must_stay_active(self):
        """The actions of the gain-optimal policies that no other action improves upon."""
        needed = np.zeros(self.admissible.shape, bool)
        keeps = self.admissible & (self.rows @ self.best == self.best[:, None])
        net = self.rewards - self.durations * self.best[:, None]
        for policy in self.best_policies:
            values = self.chains[policy].terms(net[self.states, policy], 0)[1]
            if (net + self.rows @ values <= values[:, None])[keeps].all():
                needed[self.states, policy] = True
        return needed

    def check(self, solution):
        """Every promise of a solution."""
        check_bounds(solution, self.value)
        check_loss(solution, self.sign * (self.value - self.policy_value(solution.policy)))
        if not hasattr(self, "_needed"):
            self._needed = self.must_stay_active()
        active = np.asarray(solution.active)
        assert active[self._needed].all(), "an optimal action was eliminated"
        assert not active[~self.admissible].any()


PATTERNS = {
    "cycle": [[[1], [1]], [[2], [0, 2]], [[3], [3, 1]], [[0], [0]]],
    "islands": [[[0], [1]], [[0], [2, 3]], [[2], [2]], [[3], [3]]],
    "funnel": [[[1, 2, 3], [0, 1]], [[2], [2]], [[1], [1, 3]], [[3], [3]]],
}
"""The successors of each pair, in models that are periodic or have several end components."""


def patterned_model(rng, name, dtype=np.float64):
    """Random numbers on a fixed pattern. Models of one pattern share their compiled code."""
    transitions = np.zeros((4, 2, 4))
    for state, action in np.ndindex(4, 2):
        successors = PATTERNS[name][state][action]
        transitions[state, action, successors] = rng.random(len(successors)) ** 3 + 1e-3
    transitions /= transitions.sum(-1, keepdims=True)
    rewards = random_model(rng, 4, 2, dtype)[1]
    return transitions.astype(dtype), rewards, np.ones((4, 2), bool)


def average_case(seed, dtype=np.float64, pattern=None, timed=False):
    """A random model, its criterion and its exact answer."""
    rng, sense = np.random.default_rng(seed), ("max", "min")[seed % 2]
    arrays = patterned_model(rng, pattern, dtype) if pattern else random_model(rng, 4, 2, dtype)
    durations = rng.choice([0.1, 1, 1, 2.5, 40], (4, 2)).astype(dtype) if timed else None
    exact = ExactAverage(*arrays, sense, durations)
    return jm.from_dense(*arrays, sense=sense), jm.Average(durations), exact


def check_average_seed(seed, dtype=np.float64, solver=None, caps=CAPS, criterion=None, **kind):
    """Check one random model at each iteration cap. Returns the solutions, one for each check."""
    mdp, average, exact = average_case(seed, dtype, **kind)
    criterion = criterion or average
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.ConvergenceWarning)
        solutions = [jm.solve(mdp, criterion, solver, max_iterations=cap) for cap in caps]
    for cap, solution in zip(caps, solutions, strict=True):
        exact.check(solution)
        assert solution.value.dtype == dtype and (cap is None or solution.iterations <= cap)
    return solutions


def check_horizon_seed(seed, dtype=np.float64):
    """Check one random finite-horizon problem, and the evaluation of a random policy."""
    rng, sign = np.random.default_rng(seed), (1, -1)[seed % 2]
    transitions, rewards, admissible = random_model(rng, dtype=dtype)
    steps, discount = int(rng.choice([0, 1, 2, 7, 20])), float(rng.choice([1, 1, 0.9, 0, 1.5]))
    terminal = rng.normal(size=4) * rng.choice([0, 1, 1e7])
    mdp = jm.from_dense(transitions, rewards, admissible, sense=("max", "min")[seed % 2])
    kernel, gains = rational(discount) * normalised(transitions), sign * rational(rewards)

    def induct(policy):
        value = sign * rational(terminal)
        for step in reversed(range(steps)):
            q = np.where(admissible, gains + kernel @ value, -np.inf)
            value = q.max(1) if policy is None else q[np.arange(4), policy[step]]
        return value

    criterion, best = jm.FiniteHorizon(steps, discount, terminal), induct(None)
    solution = jm.solve(mdp, criterion)
    check_bounds(solution, sign * best)
    check_loss(solution, best - induct(solution.policy))
    other = (rng.random((steps, 4, 3)) * admissible).argmax(-1)
    evaluated = jm.evaluate(mdp, criterion, other)
    check_bounds(evaluated, sign * induct(other))
    check_loss(evaluated, best - induct(other))
    return [solution, evaluated]


# Each action is a reward and the next state. Then come the best action, g, y_0, y_1 and y_2.
LADDER = [
    ([(0, 0)], 0, [0, 0, 0, 0]),
    ([(1, 2), (0, 1)], 1, [0, 0, 0, 0]),
    ([(-2, 0)], 0, [0, -2, 2, -2]),
    ([(0, 1), (0.25, 0)], 1, [0, 0.25, -0.25, 0.25]),
    ([(0, 5), (1, 0)], 1, [0, 1, -1, 1]),
    ([(1, 0)], 0, [0, 1, -1, 1]),
    ([(2, 7)], 0, [1, 0.5, -0.25, 0.125]),
    ([(0, 6)], 0, [1, -0.5, 0.25, -0.125]),
    ([(100, 0), (0, 6)], 1, [1, -0.5, 0.25, -0.125]),
    ([(0, 0), (1, 10)], 1, [0, 0, 0, 1]),
    ([(-2, 5)], 0, [0, -1, 0, 1]),
    ([(0, 11), (1, 0)], 1, [0, 1, -1, 1]),
]


def ladder():
    """The transitions and rewards of `LADDER`."""
    transitions, rewards = np.zeros((12, 2, 12)), np.full((12, 2), -np.inf)
    for state, (actions, *_) in enumerate(LADDER):
        for action, (reward, successor) in enumerate(actions):
            rewards[state, action], transitions[state, action, successor] = reward, 1
    return transitions, rewards
