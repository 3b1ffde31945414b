"""Constrained optima and Pareto fronts, against every deterministic policy in exact arithmetic."""

import collections
import itertools
import warnings

import numpy as np
from helpers.exact import rational, solve_linear
from helpers.exact_average import ExactChain
from helpers.exact_mixtures import best_mixture, is_matched
from helpers.exact_total import ExactTotal
from quicktions import Fraction

import jaxmdp as jm
from checker.forms import FORMS
from checker.problems import FAMILIES, PATTERNS, draw

CRITERIA = ("Discounted", "Total", "FiniteHorizon", "Average")
STEPS, N = 2, 4


class Case:
    """A random problem. Its exact `payoffs` are maximised: the reward, and minus each cost."""

    def __init__(self, seed, form):
        self.rng = rng = np.random.default_rng(seed)
        self.name, self.dtype = CRITERIA[seed % 4], (np.float64, np.float32)[seed // 4 % 2]
        self.family = str(rng.choice(["tame"] * 4 + list(FAMILIES)))
        pattern = PATTERNS[str(rng.choice(["tangle", "leaking", "islands"]))](rng)
        signs = (-1, -1, -1, 0) if self.name == "Total" else None
        sense = str(rng.choice(["max", "min"]))
        problem = draw(rng, pattern, self.family, self.dtype, sense, signs)
        self.mdp, self.sign = FORMS[form].build(problem), problem.sign
        self.allowed, (self.rows, rewards) = pattern.admissible, problem.exact()
        shape = (int(rng.integers(1, 3)), N, 2)
        costs = [rng.random(shape), rng.integers(0, 2, shape), rng.normal(size=shape)][
            rng.integers(2 if self.name == "Total" else 3)
        ]
        self.costs = costs * 10.0 ** rng.choice([0, 0, 0, -9, 7], (len(costs), 1, 1))
        self.payoffs = [self.sign * rewards, *rational(-self.costs)]
        start = rng.choice([0, 0, 1, 2], N) + np.eye(N)[0]
        self.start = start / start.sum()
        self.criterion = self._criterion()

    def _criterion(self):
        rng, self.terminal = self.rng, np.zeros(N, self.dtype)
        if self.name == "Total":
            return jm.Total(np.arange(N) == N - 1)
        if self.name == "Average":
            self.times = rng.choice([0.125, 1, 2.5] if rng.random() < 0.4 else [1.0], (N, 2))
            return jm.Average(self.shaped(self.times) if (self.times != 1).any() else None)
        if self.name == "Discounted":
            self.discount = rng.choice([0.5, 0.9, 0.999], (N,)[: rng.integers(2)]).astype(
                self.dtype
            )
            return jm.Discounted(self.discount, per="state")
        self.discount = np.asarray(rng.choice([0.5, 1, 1]), self.dtype)
        self.terminal = (rng.normal(size=N) * rng.integers(2)).astype(self.dtype)
        return jm.FiniteHorizon(STEPS, self.discount, self.sign * self.terminal)

    def shaped(self, numbers):
        return numbers.reshape(self.mdp.pair_shape)

    def earned(self, policy, terminals=1):
        """What any policy earns in each payoff. So many of them count the terminal value."""
        if hasattr(policy, "policies"):
            shares = rational(policy.probabilities)
            return shares @ [self.earned(each) for each in policy.policies] / shares.sum()
        if isinstance(policy, jm.Randomized):
            chances = rational(policy.probabilities).reshape(-1, N, 2)
            assert not chances[:, ~self.allowed].any()
            chances = chances / chances.sum(-1, keepdims=True)
        else:
            chances = np.eye(2, dtype=int)[np.reshape(policy, (-1, N))]
        start = rational(self.start) / rational(self.start).sum()
        values = [self._value(chances, x, i < terminals) for i, x in enumerate(self.payoffs)]
        return np.array([start[start > 0] @ value[start > 0] for value in values], object)

    def _value(self, chances, payoff, ends):
        matrices, paid = (chances[..., None] * self.rows).sum(2), (chances * payoff).sum(2)
        if self.name == "FiniteHorizon":
            value = rational(self.terminal * ends)
            for matrix, own in zip(matrices[::-1], paid[::-1], strict=True):
                value = own + Fraction(float(self.discount)) * (matrix @ value)
            return value
        matrix, eye = matrices[0], np.eye(N + 1, dtype=int)
        if self.name == "Discounted":
            discounts = rational(self.discount).reshape(-1, 1)
            return solve_linear(eye[:N, :N] - discounts * matrix, paid[0])
        if self.name == "Total":
            one = np.ones((N, 1), bool)
            return ExactTotal(matrix[:, None], paid.T, one, "max", self.criterion.target).value
        chain = ExactChain(np.vstack([np.column_stack([matrix, 1 - matrix.sum(1)]), eye[-1]]))
        times = (chances[0] * rational(self.times)).sum(1)
        return chain.gain(np.append(paid[0], 0), np.append(times, 1))[:N]

    def every_point(self, terminals=1):
        """Those of the deterministic policies that are finite. None if one gains without limit."""
        rows = list(itertools.product(*map(np.flatnonzero, self.allowed)))
        policies = itertools.product(rows, repeat=STEPS if self.name == "FiniteHorizon" else 1)
        points = np.array([self.earned(policy, terminals) for policy in policies])
        self.all_finite = not any(isinstance(x, float) for x in points.ravel())
        if any(x != x or x == np.inf for x in points.ravel()):
            return None
        return points[(points > -np.inf).all(1)]

    @property
    def easy(self):
        return self.family in ("tame", "tied") and self.dtype == np.float64 and self.all_finite


def check_limits(case, counts):
    if (points := case.every_point()) is None or not len(points):
        return
    # A limit lies among the policies' costs, at the least of them, or below it.
    spent, rng = -points[:, 1:].astype(float), case.rng
    shares = rng.choice([0.1, 0.3, 0.3, 0.6, 0.6, 0, 1.5, -0.05], len(case.costs))
    limits = spent.min(0) + shares * np.ptp(spent, axis=0)
    best, costs = best_mixture(points, rational(-limits)), list(map(case.shaped, case.costs))
    for most in (rng.integers(4), 60):
        found = jm.solve_constrained(
            case.mdp, case.criterion, costs, limits, case.start, max_iterations=most
        )
        lower, upper = sorted((case.sign * found.lower, case.sign * found.upper))
        assert lower <= (-np.inf if best is None else best) <= upper, f"{found} for {best}"
        if found.status is jm.Status.INFEASIBLE:
            prices = rational(found.multipliers)
            assert ((points[:, 1:] + rational(limits)) @ prices < 0).all() and upper == -np.inf
        if found.policy is not None:
            earned = case.earned(found.policy)
            assert (-earned[1:] <= found.costs).all() and lower <= earned[0]
            assert found.status is jm.Status.UNDECIDED or (found.costs <= limits).all()
            assert len(found.mixture.policies) <= len(limits) + 1
        assert lower == -np.inf or found.policy is not None
        counts["solutions"] += 1
    counts[str(found.status)] += 1
    slack = 1e-6 * rational(np.abs(case.costs).max((1, 2)) + np.abs(limits))
    if case.easy and best_mixture(points, rational(-limits) + slack) is not None:
        assert found.converged, f"an easy problem ended as {found}"
        assert case.name in ("Average", "Total") or isinstance(found.policy, jm.Randomized)
    if case.easy and best_mixture(points, rational(-limits) - slack) is None:
        assert found.status is jm.Status.INFEASIBLE, f"an easy problem ended as {found}"


def check_front(case, counts):
    first = np.array(case.payoffs[0].tolist(), float).astype(case.dtype).astype(float)
    rewards = [case.shaped(case.sign * x) for x in (first, *-case.costs)]
    case.payoffs[0], k = rational(first), len(rewards)
    if (points := case.every_point(k)) is None or not len(points):
        return
    for most in (k + case.rng.integers(3), 200):
        front = jm.pareto(case.mdp, case.criterion, rewards, case.start, max_iterations=most)
        if front.gap == np.inf:
            continue
        earned, gap = np.array([case.earned(x, k) for x in front.policies]), Fraction(front.gap)
        assert (abs(earned - rational(case.sign * front.points)) <= gap).all()
        for point in {tuple(x) for x in points if not (earned + gap >= x).all(1).any()}:
            assert is_matched(np.array(point) - gap, earned), f"{point} is beyond {front}"
        counts["solutions"] += 1
    counts[f"front {front.status!s}"] += 1
    if case.easy:
        assert front.converged and front.gap <= 1e-9 * (1 + abs(points).max()), front
        for i, point in enumerate(earned):
            assert not is_matched(point, np.delete(earned, i, 0)), f"{i} is no vertex of {front}"


def check(seed, form=None):
    """One model, for both tools. Few are generated ones, since each of those is compiled."""
    forms = ("function", "afterstates") if seed % 101 == 100 else ("table", "pairs")
    case, counts = Case(seed, form or forms[seed // 8 % 2]), collections.Counter(models=1)
    for tool in (check_limits, check_front):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jm.ConvergenceWarning)
            try:
                tool(case, counts)
            except jm.ModelError as error:
                assert case.family not in ("tame", "tied"), f"refused: {error}"
                counts["refusals"] += 1
    return counts
