"""Elimination under `Average` at tolerances and limits that make it act, against exact answers."""

import collections
import warnings

import jax
import numpy as np

import jaxmdp as jm
from checker.calls import CALLS, Bench
from checker.criteria import CRITERIA
from checker.forms import FORMS
from checker.problems import FAMILIES, PATTERNS, draw

WAYS = (
    ("table", "concrete"),
    ("table", "vmap"),
    ("unstored function", "concrete"),
    ("unstored function", "vmap"),
    ("pairs", "concrete"),
)


def check(seed, models=20):
    """No optimal action is lost. `eliminated` counts the pairs that were dropped."""
    rng, (form, call) = np.random.default_rng(seed), WAYS[seed % len(WAYS)]
    kind = CRITERIA[("Average", "Average with durations")[rng.integers(2)]]
    dtype, sense = (np.float64, np.float32)[seed % 2], str(rng.choice(["max", "min"]))
    pattern = PATTERNS[str(rng.choice(["tangle", "tangle", "islands", "line"]))](rng)
    first, counts = draw(rng, pattern, "tame", dtype, sense), collections.Counter()
    with warnings.catch_warnings(), jax.enable_x64(dtype == np.float64):
        warnings.simplefilter("ignore")
        solve = CALLS[call](
            Bench(FORMS[form], kind, first, FORMS[form].build(first), {"tol": 1e-7})
        )
        for family in np.resize(list(FAMILIES), models):
            problem = draw(rng, pattern, family, dtype, sense)
            setting = kind.draw(rng, problem).astype(dtype)
            try:
                solutions = solve(problem, setting)
            except jm.ModelError:
                assert family != "tame"
                continue
            needed = kind.answer(problem, setting, *problem.exact()).must_stay_active()
            counts["models"] += 1
            for solution in solutions:
                active = np.reshape(solution.active, needed.shape)
                assert active[needed].all(), f"seed {seed}, {family}: an optimal action was lost"
                counts.update(solutions=1, eliminated=int((pattern.admissible & ~active).sum()))
    return counts
