"""The first answer and later ones, beside QuantEcon's best method. Float64, a tolerance of 1e-6.

    python experiments/first_answer.py [--traced] [MODEL ...]

Run it with nothing else running. The first answer is timed from SciPy's arrays to the values in a
new process, without imports and with numba's cache filled. The warm time is the best of up to
eight more solves of the built model. `--traced` adds the warm time of `jit(solve)`, which is the
pure JAX that an accelerator runs. Memory is what the first answer adds to the process at its peak,
as a multiple of the caller's arrays.
"""

import json
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import peers
from later_models import LATER
from measure import in_new_process, peak_gib, print_table, reset_peak, timed
from other_workloads import OTHER_WORKLOADS
from scipy import sparse, stats
from textbook_models import TEXTBOOK
from workloads import WORKLOADS, Pairs

MODELS = WORKLOADS | OTHER_WORKLOADS | TEXTBOOK | LATER
MOST_RATIO = 20
"""No model counts for more in a mean."""


def measured(data: Pairs, build: Callable[[], Any], solve: Callable[[Any], np.ndarray]) -> dict:
    before = reset_peak()
    building, model = timed(build)
    first, value = timed(lambda: solve(model))
    matrix, later = data.transitions, []
    rows = (matrix.data, matrix.indices, matrix.indptr) if sparse.issparse(matrix) else (matrix,)
    arrays = (data.states, data.actions, data.rewards, *rows)
    memory = (peak_gib() - before) * 2**30 / sum(array.nbytes for array in arrays)
    while not later or (len(later) < 8 and sum(later) + min(later) < 4):
        later.append(timed(lambda: solve(model))[0])
    return {
        "first": building + first,
        "warm": min(later),
        "memory": memory,
        "value": value[:: len(value) // 100 + 1].tolist(),
        "states": len(value),
    }


def child(name: str, method: str) -> dict:
    data = MODELS[name]()
    if method not in ("jaxmdp", "traced"):
        import quantecon  # noqa: F401

        return measured(
            data, lambda: peers.quantecon_model(data), lambda m: peers.quantecon_solve(m, method)
        )
    import jax

    import jaxmdp as jm

    def solve(mdp: jm.Model) -> Any:
        return jm.solve(mdp, jm.Discounted(data.discount), tol=peers.TOLERANCE).value

    if method == "traced":
        jax.config.update("jax_enable_x64", True)
    call, place = (jax.jit(solve), jax.device_put) if method == "traced" else (solve, lambda m: m)
    return measured(
        data,
        lambda: place(jm.from_pairs(data.states, data.actions, data.transitions, data.rewards)),
        lambda mdp: np.asarray(call(mdp)),
    )


def compare(name: str, traced: bool) -> dict:
    def run(method: str) -> dict:
        return in_new_process(__file__, "--child", name, method)

    ours, theirs = run("jaxmdp"), list(map(run, peers.QUANTECON_METHODS.get(name, ["pi", "mpi"])))
    row, checked = {"model": name, "states": f"{ours['states']:,}"}, [ours]
    for kind in ("first", "warm"):
        best = min(each[kind] for each in theirs)
        row |= {f"{kind} s": ours[kind], f"{kind}, peer": best, f"{kind} ratio": best / ours[kind]}
    if traced:
        checked.append(pure := run("traced"))
        row |= {"jit s": pure["warm"], "jit ratio": row["warm, peer"] / pure["warm"]}
    for each in checked:
        assert np.allclose(each["value"], theirs[0]["value"], rtol=0, atol=2 * peers.TOLERANCE)
    print(row := row | {"memory": ours["memory"]}, file=sys.stderr, flush=True)
    return row


def main(names: list[str], traced: bool) -> None:
    for name in ("replacement", "dense"):
        in_new_process(__file__, "--child", name, "mpi")  # Fills numba's cache.
    for later in (False, True):
        if rows := [compare(name, traced) for name in names if (name in LATER) == later]:
            print_table(rows)
            for kind in ("first", "warm", "jit")[: 2 + traced]:
                ratios = np.minimum([row[f"{kind} ratio"] for row in rows], MOST_RATIO)
                print(f"{kind}: mean {stats.gmean(ratios):.2f}, least {ratios.min():.2f}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(child(*sys.argv[2:])))
    else:
        names = [name for name in sys.argv[1:] if name != "--traced"]
        main(names or list(MODELS), "--traced" in sys.argv)
