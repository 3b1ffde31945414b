"""Check and time jaxmdp on the device that JAX finds, and write a table that can be sent to us.

    make benchmark [ARGS="--scale 0.1 --cells 8"]

The certificate checker runs first, and nothing is timed if it finds a wrong bound.
"""

import argparse
import collections
import contextlib
import sys
from pathlib import Path

import jax
import numpy as np
from measure import best_of, print_table, timed
from workloads import WORKLOADS

import jaxmdp as jm

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from checker import cells

HERE = Path(__file__).resolve().parent


def check(dtypes: list[type], most: int | None) -> list[str]:
    """Run cells of the checker, print its counts, and return its failures."""
    counts, failures = collections.Counter(), []
    chosen = [cell for cell in cells.covering(0) if cells.PRECISIONS[cell.precision][0] in dtypes]
    for cell in chosen[:most]:
        found, failed = cells.run(cell, 2 if cell.call in ("closure", "sweep") else 40, seconds=5)
        counts, failures = counts + found, failures + failed
        print(cell, dict(found), file=sys.stderr, flush=True)
        jax.clear_caches()
    print(f"The checker found {len(failures)} failures in {dict(counts)}.\n", *failures, sep="\n")
    return failures


def measure(name: str, scale: float, dtype: type) -> dict:
    """One model, by a concrete solve and by a compiled one, to a relative width of 1e-3 or 1e-8."""
    data, rtol = WORKLOADS[name](scale), 1e-3 if dtype == np.float32 else 1e-8
    criterion = jm.Discounted(data.discount)
    mdp = jm.from_pairs(data.states, data.actions, data.transitions, data.rewards, dtype=dtype)

    def solve(model: jm.Model) -> jm.Solution:
        return jm.solve(model, criterion, rtol=rtol)

    first, solution = timed(lambda: solve(mdp))
    warm = best_of(3, lambda: solve(mdp))[0]
    with jax.enable_x64(dtype == np.float64):
        placed, value = jax.device_put((mdp, solution.value))
        whole, backup = jax.jit(solve), jax.jit(lambda *at: jm.bellman(at[0], criterion, at[1]))
        compiled = best_of(3, lambda: jax.block_until_ready(whole(placed)))[0]
        one = best_of(20, lambda: backup(placed, value).block_until_ready())[0]
    return {
        "model": name,
        "precision": np.dtype(dtype).name,
        "transitions": f"{data.transitions.nnz:,}",
        "status": solution.status.name,
        "iterations": solution.iterations,
        "first, s": first,
        "warm, s": warm,
        "under jit, s": compiled,
        "backup, ms": 1e3 * one,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=10, help="at 10, garnet has 1e6 states")
    parser.add_argument("--cells", type=int, help="run only so many cells of the checker")
    parser.add_argument("--models", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--output", type=Path, default=HERE / "output" / "device.md")
    options, device = parser.parse_args(), jax.devices()[0]
    dtypes = [np.float32] if device.platform == "tpu" else [np.float64, np.float32]
    options.output.parent.mkdir(parents=True, exist_ok=True)
    with options.output.open("w") as file, contextlib.redirect_stdout(file):
        print(f"{device.device_kind} ({device.platform}), JAX {jax.__version__}\n")
        if not (failures := check(dtypes, options.cells)):
            print_table(
                [measure(name, options.scale, t) for name in options.models for t in dtypes]
            )
    print(options.output.read_text(), f"Written to {options.output}.", sep="\n")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
