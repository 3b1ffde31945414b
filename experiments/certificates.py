"""Check random results against exact rational arithmetic.

    python experiments/certificates.py [MODELS] [--seconds S] [--seed N] [--part I N] [--only REGEX]

It runs MODELS models in each cell of `tests/checker`: fewer where each has to be compiled, or
where they take more than S seconds. Each further feature gets S seconds. A check is one solution
(its bounds in every state, its policy's loss, its mask, its status and any bias), one derivative,
chain, occupancy or ranging. `--part 0 2` takes every second cell, so that two processes can share
the work.
"""

import argparse
import collections
import contextlib
import functools
import itertools
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
from measure import print_table

import jaxmdp as jm

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from checker import analysis, cells, constrained, countable, elimination, grids, horizon, robust
from checker.platforms import emulating
from checker.rates import check_rates
from helpers.exact_discounted import check_copied_seed

SHARES = {"closure": 0.002, "sweep": 0.005, "concrete": 0.05, "grad": 0.025}
CHECKS = ("solutions", "derivatives", "chains", "occupancies", "rangings")
Outcome = tuple[collections.Counter, list[str]]


def large_model(seed: int) -> collections.Counter:
    """A table of 40,000 states, on which the default solver's shortcuts run."""
    dtype, reach = (np.float32, np.float64)[seed % 2], (None, 1)[seed // 2 % 2]
    return collections.Counter(solutions=len(check_copied_seed(seed, dtype, reach=reach)), models=1)


def rates(seed: int) -> collections.Counter:
    return check_rates(seed, (np.float64, np.float32)[seed % 2], (None, 0.9)[seed // 2 % 2])


FEATURES = {
    "Discounted, 40,000 states": large_model,
    "Continuous time": rates,
    "Numbers by step, and Reach within": horizon.check,
    "Interpolated and monotone": grids.check,
    "Robust": robust.check,
    "Constraints and fronts": constrained.check,
    "Elimination under Average": elimination.check,
    "Countable": countable.check,
}


def run_feature(name: str, first: int, seconds: float) -> Outcome:
    """Check one seed after another while the time lasts."""
    counts, failures, deadline = collections.Counter(), [], time.monotonic() + seconds
    for seed in itertools.takewhile(lambda _: time.monotonic() < deadline, itertools.count(first)):
        try:
            counts += FEATURES[name](seed)
        except AssertionError as error:
            failures.append(f"{name}, seed {seed}: {error}")
    return counts, failures


def jobs(options: argparse.Namespace) -> Iterator[tuple[str, str, Callable[[], Outcome]]]:
    """The row of the table, the name that `--only` sees, and the work."""
    for cell in cells.covering(options.seed):
        fewest = 2 if cell.call in ("closure", "sweep") else 20
        models = max(int(options.models * SHARES.get(cell.call, 1)), fewest)
        yield cell.criterion, str(cell), functools.partial(cells.run, cell, models, options.seconds)
    for cell in analysis.covering(options.seed):
        models = max(options.models // 200, 10)
        yield cell.criterion, f"Analysis of {cell}", functools.partial(analysis.run, cell, models)
    for name in FEATURES:
        work = functools.partial(run_feature, name, 10_000 * options.seed, options.seconds)
        yield name, f"Feature {name}", work


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="?", type=int, default=4000)
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--part", type=int, nargs=2, default=(0, 1))
    parser.add_argument("--only", default="", help="run the cells whose names match this pattern")
    parser.add_argument("--emulate", choices=["cuda", "tpu"], help="use its layout and its errors")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jm.ConvergenceWarning)
    totals = collections.defaultdict(collections.Counter)
    chosen = [job for job in jobs(options) if re.search(options.only, job[1])]
    if options.emulate == "tpu":  # It refuses float64.
        chosen = [job for job in chosen if "'float32" in job[1]]
    for row, name, work in chosen[options.part[0] :: options.part[1]]:
        began = time.perf_counter()
        with emulating(options.emulate) if options.emulate else contextlib.nullcontext():
            counts, failures = work()
        checks = sum(counts[kind] for kind in CHECKS)
        totals[row] += counts + collections.Counter(checks=checks, failures=len(failures))
        for failure in failures:
            print("FAILED", failure, flush=True)
        print(name, dict(counts), f"{time.perf_counter() - began:.0f} s", file=sys.stderr)
        jax.clear_caches()
    totals["All"] = sum(totals.values(), collections.Counter())
    columns = ("checks", "models", "refusals", "failures")
    print_table([{"": row} | {k: found[k] for k in columns} for row, found in totals.items()])
    sys.exit(bool(totals["All"]["failures"]))


if __name__ == "__main__":
    main()
