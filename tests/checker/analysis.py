"""Occupancies, randomised policies and ranging, against exact arithmetic.

`covering` and `run` are as in `cells`. A cell's call is "concrete", "jit", "grad" or "ranging".
"""

import collections
import itertools
import warnings

import jax
import numpy as np
from helpers.exact import check_bounds, closure, rational, solve_linear
from helpers.exact_average import ExactChain
from quicktions import Fraction

import jaxmdp as jm
from checker import checks
from checker.calls import Bench
from checker.cells import PRECISIONS, Cell, check_each
from checker.criteria import CRITERIA, STEPS
from checker.forms import FORMS
from checker.problems import FAMILIES, PATTERNS, draw

RANGED = ("Discounted", "Discounted by state", "FiniteHorizon", "Average", "Total")
_STEP = Fraction(1, 2**200)


def covering(seed):
    """Every criterion with every call, and the forms and precisions in turn."""
    rng, cells = np.random.default_rng(seed), []
    for criterion, call in itertools.product(CRITERIA, ("concrete", "jit", "grad", "ranging")):
        each = [Cell(criterion, form, call, p) for form in FORMS for p in PRECISIONS]
        each = [cell for cell in each if _applies(cell)]
        chosen = rng.permutation(len(each))[:3]
        cells += [each[i]._replace(seed=int(rng.integers(2**31))) for i in chosen]
    return cells


def _applies(cell):
    if cell.call == "ranging":
        plain = cell.precision == "float64" and not cell.form.startswith("sharded")
        return plain and cell.criterion in RANGED and cell._replace(call="concrete").applies
    return cell.applies


def run(cell, models):
    """Check so many models. Returns the counts, and a line for each failure."""
    rng, kind, form = np.random.default_rng(cell.seed), CRITERIA[cell.criterion], FORMS[cell.form]
    dtype, sense = PRECISIONS[cell.precision][0], str(rng.choice(["max", "min"]))
    shape = str(
        rng.choice([name for name in kind.patterns if name != "line" or rng.random() < 0.3])
    )
    pattern = PATTERNS[shape](rng)
    first = draw(rng, pattern, "tame", dtype, sense)
    bench = Bench(form, kind, first, form.build(first), {})
    check = _check_ranging if cell.call == "ranging" else _Policies(cell, bench)
    families = ["tame", "tied", "drifting"] if cell.call == "ranging" else kind.families or FAMILIES
    families, models = (
        rng.permutation(list(families)),
        min(models, 4) if shape == "line" else models,
    )

    def counted(*drawn):
        return check(bench, *drawn) + collections.Counter(models=1)

    return check_each(counted, cell, first, families, models, np.inf, shape)


def _exact_visits(name, problem, setting, rows, chances, start):
    """The exact visits of the states, under probabilities `[S, A]` that sum to one."""
    matrix, n = (chances[..., None] * rows).sum(1), len(rows)
    eye = np.eye(n, dtype=int)
    if name.startswith(("Discounted", "FiniteHorizon")):
        matrix = rational(setting).reshape(-1, 1) * matrix
        if name != "FiniteHorizon":
            return solve_linear((eye - matrix).T, start)
        return np.array(list(itertools.accumulate([matrix] * (STEPS - 1), np.dot, initial=start)))
    if name in ("Total", "Reach"):
        ended = np.isin(np.arange(n), [n - 1, n - 4] if name == "Reach" else [n - 1])
        matrix = np.where(ended[:, None], 0, matrix)
        reach = closure(matrix != 0)
        trapped = (reach <= reach.T).all(1) & ~(reach & (matrix.sum(1) < 1)).any(1)
        visits = solve_linear((eye - np.where(trapped[:, None], 0, matrix)).T, start)
        endless = trapped & reach[start > 0].any(0)
        return np.where(endless, np.inf, np.where(ended | trapped, 0, visits))
    whole = np.vstack([np.column_stack([matrix, 1 - matrix.sum(1)]), np.eye(n + 1, dtype=int)[-1]])
    times = np.append((chances * rational(setting)).sum(1) if setting.ndim else np.ones(n, int), 1)
    parts = ExactChain(whole).parts
    return sum((start @ ends[:-1]) * x * times / (x @ times) for ends, x in parts)[:-1]


def _exact_value(name, kind, problem, setting, rows, rewards, chances):
    """The answer to the problem in which both actions of a state are the mixture."""

    def mixed(numbers):
        weights = chances.reshape(chances.shape + (1,) * (numbers.ndim - 2))
        return np.repeat((weights * numbers).sum(1, keepdims=True), 2, 1)

    setting = mixed(rational(setting)) if name == "Average with durations" else setting
    return kind.answer(problem, setting, mixed(rows), mixed(rewards))


class _Policies:
    """The occupancy of a plain and of a randomised policy, and the value of the latter."""

    def __init__(self, cell, bench):
        self.cell = cell

        def posed(law, paid, setting, policy):
            return self._fitted(*bench.pose(law, paid, setting), policy)

        def visits(law, paid, setting, policy, start):
            return jm.occupancy(*posed(law, paid, setting, policy), start)

        def slopes(law, paid, setting, policy, start, tangent):
            def moved(step):
                return visits(law + step * tangent, paid, setting, policy, start).states.ravel()

            zero = np.zeros((), law.dtype)
            found, forward = jax.linearize(moved, zero)
            units = np.eye(len(found), dtype=found.dtype)
            return forward(zero + 1), jax.vmap(jax.linear_transpose(forward, zero))(units)[0]

        self.visits, self.slopes = jax.jit(visits), jax.jit(slopes)
        self.value = jax.jit(lambda *numbers: jm.evaluate(*posed(*numbers), max_iterations=400))

    @staticmethod
    def _fitted(model, criterion, policy):
        policy = policy if policy.ndim == 1 else jm.Randomized(policy.reshape(model.pair_shape))
        return model, Bench.fitted(model, criterion), policy

    def __call__(self, bench, rng, problem, setting, family):
        admissible, dtype = problem.pattern.admissible, problem.rewards.dtype
        weights = rng.choice([0, 1e-9, 0.3, 1, 1], admissible.shape) * admissible
        weights[:, 0] += weights.sum(1) == 0
        chances = (weights / weights.sum(1, keepdims=True)).astype(dtype)
        start = rng.choice([0, 0, 1, 3], len(chances)) + np.eye(len(chances))[0]
        start = (start / start.sum()).astype(dtype)
        counts = collections.Counter()
        for policy in (chances.argmax(1).astype(np.int32), chances):
            exact = rational(np.eye(2)[policy] if policy.ndim == 1 else policy)
            exact = exact / exact.sum(1, keepdims=True)
            arguments = (bench, problem, setting, policy, exact)
            if self.cell.call == "grad":
                counts["derivatives"] += self._check_slopes(*arguments, start, rng, family)
                continue
            counts["occupancies"] += self._check_visits(*arguments, start, family)
            if policy.ndim == 2 and self.cell.criterion != "Discounted, soft":
                counts["solutions"] += self._check_value(*arguments, family)
        return counts

    def _concrete(self, bench, problem, setting, policy):
        return self._fitted(bench.built(problem), bench.kind.make(problem, setting), policy)

    def _check_visits(self, bench, problem, setting, policy, chances, start, family):
        if self.cell.call == "concrete":
            found = jm.occupancy(*self._concrete(bench, problem, setting, policy), start)
        else:
            found = jax.device_get(self.visits(*problem[1:3], setting, policy, start))
        easy = family == "tame" and policy.ndim == 1 and len(start) == 4 and setting.max() < 0.9991
        easy &= not problem.pattern.stops.any() and bench.form.listed
        if not found.error < np.inf:
            assert not easy, "an easy occupancy has no bound"
            return 0
        rows = problem.exact()[0]
        truth = _exact_visits(self.cell.criterion, problem, setting, rows, chances, rational(start))
        finite = truth != np.inf
        assert (np.isfinite(found.states) == finite).all(), f"{found.states} for {truth}"
        distance = abs(rational(found.states[finite]) - truth[finite]).sum()
        assert distance <= float(found.error), f"{float(distance)} away, not {found.error}"
        assert not easy or found.error <= checks.accuracy(start.dtype) * 10 * (
            1 + truth[finite].sum()
        )
        pairs = found.pairs.reshape(*found.states.shape, 2)
        np.testing.assert_allclose(pairs.sum(-1), found.states, rtol=1e-5, atol=1e-30)
        assert not pairs[..., chances == 0].any()
        return 1

    def _check_value(self, bench, problem, setting, policy, chances, family):
        name = self.cell.criterion
        answer = _exact_value(name, bench.kind, problem, setting, *problem.exact(), chances)
        try:
            if self.cell.call == "concrete":
                posed = self._concrete(bench, problem, setting, policy)
                found = jm.evaluate(*posed, max_iterations=400)
            else:
                found = jax.device_get(self.value(*problem[1:3], setting, policy))
        except jm.ModelError as error:
            hard = family != "tame" or setting.max() > 0.9991
            assert hard or getattr(answer, "may_refuse", bool)(), f"refused: {error}"
            return 0
        if found.status == jm.Status.INVALID:
            return 0
        check_bounds(found, answer.value)
        return 1

    def _check_slopes(self, bench, problem, setting, policy, chances, start, rng, family):
        law, stops = problem.probabilities, problem.pattern.stops
        tangent = (law * rng.integers(-4, 5, law.shape) / 4).astype(law.dtype)
        # The other rows would begin to stop.
        tangent *= stops[..., None] if stops.any() else True
        if any((abs(x[x != 0]) < np.finfo(x.dtype).tiny).any() for x in (law, tangent)):
            return 0
        before, after = (
            _exact_visits(self.cell.criterion, problem, setting, rows, chances, rational(start))
            for rows in (problem.exact()[0], problem.exact(_STEP, (tangent, 0))[0])
        )
        finite = (before != np.inf).ravel()
        truth = (after.ravel()[finite] - before.ravel()[finite]) / _STEP
        allowed = checks.accuracy(law.dtype) * max(checks.largest(truth), checks.largest(before))
        slopes = jax.device_get(self.slopes(*problem[1:3], setting, policy, start, tangent))
        for slope in slopes:
            for found, exact in zip(slope[finite].tolist(), truth, strict=True):
                near = found != found or abs(found - exact) <= allowed + 1e-15
                assert near, f"a slope is {found}, not {float(exact)}"
        return sum(not np.isnan(slope).all() for slope in slopes)


def _check_ranging(bench, rng, problem, setting, family):
    """Each policy is optimal just inside both its ends, and not beyond the next breakpoint."""
    kind, shape = bench.kind, problem.rewards.shape
    if setting.max() > 0.9991 and not setting.ndim:
        setting = np.asarray(0.99)
    slopes = np.broadcast_to(rng.integers(-4, 5, (*shape[:2], 1)) / 4, shape)
    if kind.signs is not None:
        # No reward changes its sign, which could make a total infinite.
        slopes = problem.rewards * slopes / 2.5

    def posed(t):
        model = bench.built(problem._replace(rewards=problem.rewards + t * slopes))
        return model, Bench.fitted(model, kind.make(problem, setting))

    def answer(t):
        return kind.answer(problem, setting, *problem.exact(Fraction(t), (0, slopes)))

    def loss(exact, policy):
        pairs = zip(exact.value, exact.policy_value(policy), strict=True)
        return max(0 if best == own else abs(best - own) for best, own in pairs)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", jm.ConvergenceWarning)
            path = jm.sensitivity.ranging(posed, -2, 2)
    except jm.ConvergenceWarning:
        assert len(problem.rewards) > 4, "an easy ranging is vague"
        return collections.Counter(refusals=1)
    except jm.ModelError as error:
        assert kind.signs is not None and "affine" not in str(error), f"refused: {error}"
        return collections.Counter(refusals=1)
    ends = [path.low, *path.breakpoints, path.high]
    assert (np.diff(ends) > 0).all(), f"the breakpoints do not rise: {ends}"
    for i, policy in enumerate(path.policies):
        margin = min(1e-7, (ends[i + 1] - ends[i]) / 2)
        for t in (ends[i] + margin, ends[i + 1] - margin):
            exact = answer(t)
            size = 1 + checks.largest(exact.value)
            assert loss(exact, policy) <= 1e-9 * size, f"policy {i} is not optimal at {t}"
        assert not i or loss(exact, path.policies[i - 1]) > 0, f"{ends[i]} is no breakpoint"
    return collections.Counter(rangings=1, breakpoints=len(path.breakpoints))
