"""Running the models of one cell, and choosing the cells."""

import collections
import functools
import itertools
import time
import warnings
from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np

import jaxmdp as jm
from checker import checks
from checker.calls import CALLS, Bench, derivatives
from checker.criteria import CRITERIA
from checker.forms import FORMS
from checker.problems import EASY, FAMILIES, PATTERNS, draw
from jaxmdp.backend.platforms import on_cpu

PRECISIONS = {
    "float64": (np.float64, True),
    "float32": (np.float32, False),
    "float32 with x64": (np.float32, True),
    "float64 without x64": (np.float64, False),
}
"""The type of the data, and whether JAX's x64 mode is on."""
OPTIONS = ({}, {}, {"tol": 1e-3}, {"rtol": 1e-3})
SOLVERS = (None, None, jm.ValueIteration(), jm.ModifiedPolicyIteration(), jm.PolicyIteration())


class Cell(NamedTuple):
    """`call` is a name in `CALLS`, or "grad". The `seed` draws the pattern and the options."""

    criterion: str
    form: str
    call: str
    precision: str
    seed: int = 0

    @property
    def applies(self):
        """Whether the library promises this combination."""
        form, narrows = FORMS[self.form], self.precision == "float64 without x64"
        if CRITERIA[self.criterion].needs_lists and not form.listed:
            return False
        if self.call == "argument":
            return self.form in ("table", "pairs")
        if self.call == "sweep":
            return not self.form.startswith("sharded") and self.criterion != "FiniteHorizon"
        # Numbers that are arguments of a transformation reach the library already narrowed.
        return not narrows or self.call in ("concrete", "closure")


def covering(seed):
    """Cells in which any two values of two coordinates meet, if they can."""
    rng, axes = np.random.default_rng(seed), (CRITERIA, FORMS, [*CALLS, "grad"], PRECISIONS)
    left = [cell for each in itertools.product(*axes) if (cell := Cell(*each)).applies]
    left, met, chosen = [left[i] for i in rng.permutation(len(left))], set(), []

    def new(cell):
        return set(itertools.combinations(cell[:4], 2)) - met

    while new(best := max(left, key=lambda cell: len(new(cell)))):
        met |= new(best)
        chosen.append(best._replace(seed=int(rng.integers(2**31))))
    return chosen


def run(cell, models, seconds=np.inf):
    """Check so many models, or for so long after the first. Returns counts and failures."""
    rng, kind, form = np.random.default_rng(cell.seed), CRITERIA[cell.criterion], FORMS[cell.form]
    dtype, sense = PRECISIONS[cell.precision][0], str(rng.choice(["max", "min"]))
    shape = str(rng.choice(kind.patterns))
    pattern, options = PATTERNS[shape](rng), dict(OPTIONS[rng.integers(len(OPTIONS))])
    if cell.call == "concrete" and (solver := SOLVERS[rng.integers(len(SOLVERS))]):
        options["solver"] = solver
    if cell.call == "concrete" and cell.form in ("table", "pairs") and on_cpu():
        options["engine"] = ("host", "xla")[cell.seed % 3 == 0]
    first = draw(rng, pattern, "tame", dtype, sense)
    bench = Bench(form, kind, first, form.build(first), options)
    call = (derivatives if cell.call == "grad" else CALLS[cell.call])(bench)
    families = rng.permutation(kind.families or list(FAMILIES))
    # The long chain's exact answers take far longer.
    models = min(models, 10 + models // 20) if shape == "line" else models
    check = functools.partial(_check, cell, bench, call)
    return check_each(check, cell, first, families, models, seconds, f"{shape}, {options}")


def check_each(check, cell, first, families, models, seconds, label):
    """Draw problems like the `first`, and add up `check(rng, problem, setting, family)`."""
    kind, (dtype, x64) = CRITERIA[cell.criterion], PRECISIONS[cell.precision]
    counts, failures, deadline = collections.Counter(), [], np.inf
    for index in range(models):
        deadline = time.monotonic() + seconds if index == 1 else deadline
        if time.monotonic() > deadline:
            break
        own, family = np.random.default_rng([cell.seed, index]), families[index % len(families)]
        problem = draw(own, first.pattern, family, dtype, first.sense, kind.signs)
        setting = kind.draw(own, problem).astype(dtype)
        try:
            with warnings.catch_warnings(), jax.enable_x64(x64):
                warnings.simplefilter("ignore", jm.ConvergenceWarning)
                warnings.filterwarnings("ignore", "overflow encountered in cast")
                counts += check(own, problem, setting, family)
        except AssertionError as error:
            failures.append(f"{cell}, {label}, model {index} ({family}): {error}")
    return counts, failures


def _check(cell, bench, call, rng, problem, setting, family):
    kind, counts = bench.kind, collections.Counter(models=1)
    answer = kind.answer(problem, setting, *problem.exact())
    if cell.call == "grad":
        moves = rng.integers(-4, 5, (2, *problem.rewards.shape)) / 4
        tangents = [(x * z).astype(x.dtype) for x, z in zip(problem[1:3], moves, strict=True)]
        if problem.pattern.stops.any():
            # The other rows would begin to stop.
            tangents[0] *= problem.pattern.stops[..., None]
        if not _normal(*problem[1:3], *tangents):
            return collections.Counter()
        found = call(problem, setting, tangents)
        counts["derivatives"] = checks.check_slopes(
            kind, problem, setting, tangents, answer, *found
        )
        easy = family == "tame" and found[0].converged and setting.max() < 0.9991
        assert counts["derivatives"] or not easy or len(problem.rewards) > 4, "no derivative"
        return counts
    try:
        solutions = call(problem, setting)
    except jm.ModelError as error:
        hard = family != "tame" or setting.max() > 0.9991
        assert hard or getattr(answer, "may_refuse", bool)(), f"refused: {error}"
        return collections.Counter(refusals=1)
    for solution in solutions:
        counts["solutions"] += 1
        if solution.status == jm.Status.INVALID:
            assert (solution.lower == -np.inf).all() or np.isnan(solution.value).any()
            _check_bounds_alone(solution, answer)
            continue
        view = {name: getattr(solution, name) for name in ("value", "lower", "upper", "policy")}
        every = problem.pattern.admissible
        active = every if solution.active is None else np.reshape(solution.active, every.shape)
        answer.check(SimpleNamespace(**view, policy_loss=solution.policy_loss, active=active))
        checks.check_status(solution, answer, bench.options)
        if hasattr(solution, "terms") and solution.converged:
            checks.check_bias(solution, answer, problem)
    plain = cell.criterion in ("Discounted", "FiniteHorizon") and set(bench.options) <= {"engine"}
    if plain and family in EASY and setting.max() <= (0.9 if setting.ndim == 0 else 1):
        assert solution.converged, f"an easy problem ended as {jm.Status(int(solution.status))}"
    if cell.call == "concrete" and cell.criterion.startswith("Average") and bench.form.listed:
        counts["chains"] = checks.check_chain(bench.built(problem), problem, solution.policy)
    return counts


def _normal(*arrays):
    """Whether the arithmetic that moves these numbers along a tangent flushes none of them."""
    return all((abs(x[x != 0]) >= np.finfo(x.dtype).tiny).all() for x in arrays)


def _check_bounds_alone(solution, answer):
    for low, high, best in zip(solution.lower, solution.upper, answer.value, strict=True):
        assert best != best or float(low) <= best <= float(high), "an invalid run kept a bound"
