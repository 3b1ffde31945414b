"""Exact totals and reaching probabilities of small models, by trying every policy.

`check_seed` solves one random case and tests every promise of the result.
"""

import itertools
import math
import warnings

import numpy as np
from quicktions import Fraction

import jaxmdp as jm
from helpers.exact import check_bounds, closure, rational, solve_linear

CAPS = (0, 1, 2, 3, 5, 8, 30, None)


class ExactTotal:
    """Rows may sum to less than one. NaN stands for a total that is undefined."""

    def __init__(self, rows, rewards, admissible, sense, target=None, missed=None):
        self.rows, self.rewards, self.admissible = rows, rewards, admissible
        self.sign, self.missed = (1 if sense == "max" else -1), missed
        self.stopping = target is None
        self.target = np.zeros(len(rows), bool) if target is None else target
        policies = itertools.product(*(np.flatnonzero(row).tolist() for row in admissible))
        self.values = {policy: self._evaluate(policy) for policy in policies}
        table = self.sign * np.array(list(self.values.values()), object)
        best = [max((x for x in column if x == x), default=math.nan) for column in table.T]
        self.value = self.sign * np.array(best, object)
        self.undefined = np.array([any(x != x for x in column) for column in table.T])

    def _evaluate(self, policy):
        states = np.arange(len(policy))
        rows, rewards = self.rows[states, policy], self.rewards[states, policy]
        rows[self.target], rewards[self.target] = 0, 0
        reach, stops = closure(rows > 0), rows.sum(1) < 1
        recurrent = (reach <= reach.T).all(1) & ~reach[:, stops].any(1)
        rest = ~recurrent
        value = np.zeros(len(states), object)
        value[rest] = solve_linear(
            np.eye(rest.sum(), dtype=int) - rows[rest][:, rest], rewards[rest]
        )
        if self.missed is not None:
            misses = recurrent | (stops & ~self.target & (not self.stopping))
            value[reach[:, misses].any(1)] = self.missed
            return value
        for state in np.flatnonzero(recurrent):
            members = reach[state]
            if (rewards[members] != 0).any():
                system = (np.eye(members.sum(), dtype=int) - rows[members][:, members]).T
                system[0] = 1
                gain = solve_linear(system, np.eye(members.sum(), dtype=int)[0].tolist())
                gain = gain @ rewards[members]
                sign = (gain > 0) - (gain < 0)
                for each in np.flatnonzero(reach[:, state]):
                    before = value[each] if isinstance(value[each], float) else 0.0
                    value[each] = before + math.inf * sign
        return value

    def policy_value(self, policy):
        return self.values[tuple(np.asarray(policy).tolist())]

    def may_refuse(self):
        """Whether a total is undefined, or arriving policies can gain without limit."""
        if self.missed is None:
            return self.undefined.any()
        plain = (self.rows, self.rewards, self.admissible, "max" if self.sign > 0 else "min")
        free = ExactTotal(*plain, self.target)
        unbounded = free.undefined.any() or (self.sign * free.value == math.inf).any()
        return self.sign * self.missed < 0 and unbounded

    def optimal(self):
        """The pairs that some optimal policy takes, or that attain a finite optimum."""
        marks = np.zeros(self.admissible.shape, bool)
        for policy, value in self.values.items():
            marks[np.arange(len(policy)), policy] |= (value == self.value).all()
        return marks

    def check(self, solution):
        """Every promise of a solution."""
        if not all(self.sign * self.value[self.undefined] == math.inf):
            assert not solution.policy_loss < np.inf, "it should have refused"
            return
        check_bounds(solution, self.value)
        own = self.values[tuple(np.asarray(solution.policy).tolist())]
        for best, mine in zip(self.value, own, strict=True):
            loss = 0 if best == mine else self.sign * (best - mine)
            assert loss <= float(solution.policy_loss), "the policy loses more than stated"
        active = np.asarray(solution.active)
        assert active[self.optimal()].all(), "an optimal action was eliminated"
        assert not active[~self.admissible].any()


class ExactReach(ExactTotal):
    """The probability of reaching is the total of the chances of stepping into the target."""

    def __init__(self, rows, admissible, sense, target, avoid):
        self.won = target
        super().__init__(rows, rows[..., target].sum(-1), admissible, sense, target | avoid)

    def _evaluate(self, policy):
        return super()._evaluate(policy) + self.won.astype(int).astype(object)


def random_rows(rng, dtype, n_states=5, n_actions=2):
    """Sparse rows with loops, ties and stops, as given to the model and exactly."""
    shape = (n_states, n_actions, n_states)
    weights = (rng.random(shape) < rng.choice([0, 0.2, 0.5])) * 1.0
    weights[*np.indices(shape[:2]), rng.integers(0, n_states, shape[:2])] += 1
    if rng.random() < 0.5:
        weights *= rng.random(shape) ** rng.choice([1, 3]) + 1e-3
    stops = rng.random(shape[:2]) < rng.choice([0, 0, 0.3])
    kept = np.where(stops, rng.choice([0, 0.5, 0.99], shape[:2]), 1)
    rows = (weights / weights.sum(-1, keepdims=True) * kept[..., None]).astype(dtype)
    exact = rational(rows)
    return rows, exact / np.where(stops[..., None], Fraction(1), exact.sum(-1, keepdims=True))


def random_case(seed, dtype=np.float64):
    """A model, a criterion and the exact answer."""
    rng = np.random.default_rng(seed)
    rows, exact = random_rows(rng, dtype)
    shape, sense = rows.shape[:2], ("max", "min")[seed % 2]
    rewards = rng.integers(1, 4, shape) if rng.random() < 0.5 else rng.random(shape)
    signs = [[-1], [-1, 0], [0, 0, 1], [-1, -1, 0, 1], [-3, -3, 1]][rng.integers(5)]
    rewards = rewards * rng.choice(signs, shape) * rng.choice([1, 1, 2.0**-20, 2.0**17])
    rewards = (rewards * (1 if sense == "max" else -1)).astype(dtype)
    admissible = rng.random(shape) < 0.9
    admissible[:, 0] |= ~admissible[:, 1]
    mdp = jm.from_dense(rows, rewards, admissible, sense=sense, substochastic=True)
    target = np.arange(len(rows)) == rng.integers(len(rows))
    if seed % 6 < 2:
        avoid = rng.random(len(rows)) < 0.3
        return mdp, jm.Reach(target, avoid), ExactReach(exact, admissible, sense, target, avoid)
    target = target if rng.random() < 0.75 else None
    missed = [None, None, math.inf, -math.inf][rng.integers(4)]
    answer = ExactTotal(exact, rational(rewards), admissible, sense, target, missed)
    return mdp, jm.Total(target, missed), answer


def check_seed(seed, dtype=np.float64, solver=None, caps=CAPS):
    """Check a case at each cap, and return the solutions. A case that is refused has none."""
    mdp, criterion, exact = random_case(seed, dtype)
    solutions = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.ConvergenceWarning)
        for cap in caps:
            try:
                solutions.append(jm.solve(mdp, criterion, solver, max_iterations=cap))
            except jm.ModelError:
                assert exact.may_refuse(), "a total that exists was refused"
                break
            assert solutions[-1].value.dtype == dtype
            exact.check(solutions[-1])
    return solutions
