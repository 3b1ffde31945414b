"""Check random certificates against exact rational arithmetic.

    python experiments/certificates.py [CHECKS] [--seed FIRST] [--part I N]

A check is one solution: its bounds in every state, its policy's loss and its mask. The cases and
the exact answers are those of the tests, over many more seeds. `--part 0 2` takes every second
kind of case, so that two processes can share the work.
"""

import argparse
import collections
import itertools
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
from measure import print_table

import jaxmdp as jm

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from exact_average import check_average_seed, check_horizon_seed
from exact_discounted import FORMS, check_copied_seed, check_discounted_seed, check_traced_seed
from exact_total import check_seed as check_total_seed

SOLVERS = (None, jm.ValueIteration(), jm.ModifiedPolicyIteration(), jm.PolicyIteration())
SHORT = (0, 1, 2, 3, 5, 8, 13, 30, 300)


def kinds() -> list[tuple[str, float, partial]]:
    """A name, a relative number of checks, and a function of the seed."""
    found = []

    def add(name, share, check, **options):
        for dtype in (np.float32, np.float64):
            found.append((name, share, partial(check, dtype=dtype, **options)))

    for form, solver in itertools.product(FORMS, SOLVERS):
        add("Discounted", 2, check_discounted_seed, form=form, solver=solver)
    for form in FORMS:
        add("Discounted, varying", 4, check_discounted_seed, form=form, per="pair")
    for per in ("state", "transition"):
        add("Discounted, varying", 6, check_discounted_seed, per=per)
    add("Discounted, under jit and vmap", 12, check_traced_seed)
    for reach in (None, 1):
        add("Discounted, 40,000 states", 0.25, check_copied_seed, reach=reach)
    for solver in SOLVERS:
        add("Total and Reach", 3, check_total_seed, solver=solver)
    for solver in (None, jm.ValueIteration(), jm.PolicyIteration(), jm.HordijkTijms()):
        add("Average", 2, check_average_seed, solver=solver, caps=SHORT)
    add("Average with durations", 3, check_average_seed, timed=True)
    add("BiasOptimal", 1, check_average_seed, criterion=jm.BiasOptimal(1))
    add("FiniteHorizon", 2, check_horizon_seed)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="?", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=10_000)
    parser.add_argument("--part", type=int, nargs=2, default=(0, 1))
    options = parser.parse_args()
    every = kinds()
    shares = sum(share for _, share, _ in every)
    checks, failures = collections.Counter(), collections.Counter()
    for index, (name, share, check) in list(enumerate(every))[options.part[0] :: options.part[1]]:
        done = 0
        for seed in itertools.count(options.seed + index * 1_000_000):
            if done >= options.checks * share / shares:
                break
            try:
                done += len(check(seed))
            except AssertionError as error:
                done, failures[name] = done + 1, failures[name] + 1
                print(f"FAILED {name}, seed {seed}, {check.keywords}: {error}", flush=True)
        checks[name] += done
        print(f"{name}: {done} checks", file=sys.stderr, flush=True)
        jax.clear_caches()
    print_table(
        [{"criterion": name, "checks": n, "failures": failures[name]} for name, n in checks.items()]
    )
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
