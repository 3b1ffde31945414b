"""The first answer and later ones, beside QuantEcon's best method. Float64, a tolerance of 1e-6.

    python experiments/first_answer.py [MODEL ...]

Run it with nothing else running. The first answer is timed from SciPy's arrays to the values in a
new process, without imports and with numba's cache filled. The warm time is the best of up to
eight more solves of the built model.
"""

import json
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import peers
from later_models import LATER
from measure import in_new_process, print_table, timed
from other_workloads import OTHER_WORKLOADS
from scipy import stats
from textbook_models import TEXTBOOK
from workloads import WORKLOADS

MODELS = WORKLOADS | OTHER_WORKLOADS | TEXTBOOK | LATER
MOST_RATIO = 20
"""No model counts for more in a mean."""


def measured(build: Callable[[], Any], solve: Callable[[Any], np.ndarray]) -> dict:
    building, model = timed(build)
    first, value = timed(lambda: solve(model))
    later: list[float] = []
    while not later or (len(later) < 8 and sum(later) + min(later) < 4):
        later.append(timed(lambda: solve(model))[0])
    sample = value[:: len(value) // 100 + 1].tolist()
    return {"first": building + first, "warm": min(later), "value": sample, "states": len(value)}


def child(name: str, method: str) -> dict:
    data = MODELS[name]()
    if method != "jaxmdp":
        import quantecon  # noqa: F401

        return measured(
            lambda: peers.quantecon_model(data), lambda m: peers.quantecon_solve(m, method)
        )
    import jaxmdp as jm

    return measured(
        lambda: jm.from_pairs(data.states, data.actions, data.transitions, data.rewards),
        lambda mdp: jm.solve(mdp, jm.Discounted(data.discount), tol=peers.TOLERANCE).value,
    )


def compare(name: str) -> dict:
    ours = in_new_process(__file__, "--child", name, "jaxmdp")
    methods = peers.QUANTECON_METHODS.get(name, ["pi", "mpi"])
    theirs = [in_new_process(__file__, "--child", name, method) for method in methods]
    assert np.allclose(ours["value"], theirs[0]["value"], rtol=0, atol=2 * peers.TOLERANCE)
    row = {"model": name, "states": f"{ours['states']:,}"}
    for kind in ("first", "warm"):
        best = min(run[kind] for run in theirs)
        row |= {f"{kind} s": ours[kind], f"{kind}, peer": best, f"{kind} ratio": best / ours[kind]}
    print(row, file=sys.stderr, flush=True)
    return row


def main(names: list[str]) -> None:
    for name in ("replacement", "dense"):
        in_new_process(__file__, "--child", name, "mpi")  # Fills numba's cache.
    for later in (False, True):
        if rows := [compare(name) for name in names if (name in LATER) == later]:
            print_table(rows)
            for kind in ("first", "warm"):
                ratios = np.minimum([row[f"{kind} ratio"] for row in rows], MOST_RATIO)
                print(f"{kind}: mean {stats.gmean(ratios):.2f}, least {ratios.min():.2f}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(child(*sys.argv[2:])))
    else:
        main(sys.argv[1:] or list(MODELS))
