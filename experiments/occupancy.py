"""What the occupancy of the optimal policy costs, as a multiple of the solve that found it.

    python experiments/occupancy.py [WORKLOAD ...] [--scale SCALE] [--average]

Both calls are concrete and warm. `error` is the occupancy's bound, as a share of all the visits.
"""

import argparse
from functools import partial

from measure import in_turns, print_table
from workloads import WORKLOADS

import jaxmdp as jm


def measure(name: str, scale: float, average: bool) -> dict:
    data = WORKLOADS[name](scale)
    mdp = jm.from_pairs(data.states, data.actions, data.transitions, data.rewards)
    criterion = jm.Average() if average else jm.Discounted(data.discount)
    solve = partial(jm.solve, mdp, criterion)
    count = partial(jm.occupancy, mdp, criterion, solve())
    solving, counting = in_turns(3, solve, count)
    visits = count()
    return {
        "workload": name,
        "states": mdp.n_states,
        "solve, s": solving,
        "occupancy, s": counting,
        "solves": counting / solving,
        "error": float(visits.error / visits.states.sum()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--scale", type=float, default=1)
    parser.add_argument("--average", action="store_true", help="long-run shares, not discounted")
    options = parser.parse_args()
    print_table([measure(name, options.scale, options.average) for name in options.workloads])


if __name__ == "__main__":
    main()
