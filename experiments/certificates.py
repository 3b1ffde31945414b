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
from exact_discounted import FORMS, check_discounted_seed
from exact_total import check_seed as check_total_seed

SOLVERS = (None, jm.ValueIteration(), jm.ModifiedPolicyIteration(), jm.PolicyIteration())


def kinds() -> list[tuple[str, int, partial]]:
    """A name, a relative number of checks, and a function of the seed."""
    found = []
    for dtype in (np.float32, np.float64):
        for form, solver in zip(FORMS, SOLVERS, strict=True):
            check = partial(check_discounted_seed, dtype=dtype, form=form)
            found.append(("Discounted", 12, partial(check, solver=solver)))
            found.append(("Discounted per pair", 10, partial(check, per_pair=True)))
        for solver in (None, jm.ValueIteration()):
            found.append(
                ("Total and Reach", 3, partial(check_total_seed, dtype=dtype, solver=solver))
            )
            found.append(("Average", 3, partial(check_average_seed, dtype=dtype, solver=solver)))
        found.append(
            ("Average with durations", 2, partial(check_average_seed, dtype=dtype, timed=True))
        )
        found.append(("FiniteHorizon", 1, partial(check_horizon_seed, dtype=dtype)))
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
