"""Check random results against exact rational arithmetic.

    python experiments/certificates.py [MODELS] [--seconds S] [--seed N] [--part I N] [--only REGEX]

It runs MODELS models in each cell of `tests/checker`: fewer where each has to be compiled, or
where they take more than S seconds. A check is one solution (its bounds in every state, its
policy's loss, its mask, its status and any bias), one derivative, or one chain. `--part 0 2` takes
every second cell, so that two processes can share the work.
"""

import argparse
import collections
import re
import sys
import time
from pathlib import Path

import jax
import numpy as np
from measure import print_table

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from checker import analysis, cells
from checker.rates import check_rates
from helpers.exact_discounted import check_copied_seed

SHARES = {"closure": 0.002, "sweep": 0.005, "concrete": 0.05, "grad": 0.025}
KINDS = (
    "solutions",
    "derivatives",
    "chains",
    "occupancies",
    "rangings",
    "models",
    "refusals",
    "failures",
)


def large_models(seeds: range) -> collections.Counter:
    """Tables of 40,000 states, on which the default solver's shortcuts run."""
    counts = collections.Counter()
    for seed in seeds:
        dtype, reach = (np.float32, np.float64)[seed % 2], (None, 1)[seed // 2 % 2]
        counts.update(solutions=len(check_copied_seed(seed, dtype, reach=reach)), models=1)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="?", type=int, default=4000)
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--part", type=int, nargs=2, default=(0, 1))
    parser.add_argument("--only", default="", help="run the cells whose names match this pattern")
    options = parser.parse_args()
    totals = collections.defaultdict(collections.Counter)
    for cell in cells.covering(options.seed)[options.part[0] :: options.part[1]]:
        if not re.search(options.only, str(cell)):
            continue
        began, fewest = time.perf_counter(), 2 if cell.call in ("closure", "sweep") else 20
        counts, failures = cells.run(
            cell, max(int(options.models * SHARES.get(cell.call, 1)), fewest), options.seconds
        )
        totals[cell.criterion] += counts + collections.Counter(failures=len(failures))
        for failure in failures:
            print("FAILED", failure, flush=True)
        print(
            cell, dict(counts), f"{time.perf_counter() - began:.0f} s", file=sys.stderr, flush=True
        )
        jax.clear_caches()
    for cell in analysis.covering(options.seed)[options.part[0] :: options.part[1]]:
        if re.search(options.only, str(cell)):
            counts, failures = analysis.run(cell, max(options.models // 200, 10))
            totals[cell.criterion] += counts + collections.Counter(failures=len(failures))
            for failure in failures:
                print("FAILED", failure, flush=True)
            jax.clear_caches()
    if options.part[0] == 0 and not options.only:
        first = 1000 * options.seed
        totals["Discounted, 40,000 states"] = large_models(
            range(first, first + options.models // 400)
        )
        for seed in range(first, first + options.models // 10):
            dtype, discount = (np.float64, np.float32)[seed % 2], (None, 0.9)[seed // 2 % 2]
            totals["Continuous time"] += check_rates(seed, dtype, discount)
    totals["All"] = sum(totals.values(), collections.Counter())
    print_table(
        [{"criterion": name} | {k: found[k] for k in KINDS} for name, found in totals.items()]
    )
    sys.exit(bool(totals["All"]["failures"]))


if __name__ == "__main__":
    main()
