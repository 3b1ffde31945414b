"""A garnet with two constraints, against HiGHS on the linear program over occupancies.

    python experiments/constrained.py [--states 10000] [--highs-limit 60] [--method highs]
    python experiments/constrained.py --states 1000000 --highs-limit 0

The time is that of a first call, to the default tolerance. The peak memory includes building the
model, and is read before HiGHS starts.
"""

import argparse

import numpy as np
from measure import peak_gib, print_table, timed
from scipy import optimize, sparse

import jaxmdp as jm

ACTIONS, SUCCESSORS, DISCOUNT, LIMITS = 10, 10, 0.99, [35.0, 40.0]
"""Without the limits, the best policy spends about 50 of each cost."""


def garnet(n_states):
    rng, shape = np.random.default_rng(0), (n_states, ACTIONS, SUCCESSORS)
    weights = rng.exponential(size=shape)
    weights /= weights.sum(-1, keepdims=True)
    successors = rng.integers(0, n_states, shape, np.int32)
    mdp = jm.from_successors(successors, weights, rng.normal(size=shape[:2]))
    return mdp, rng.random((len(LIMITS), *shape[:2]))


def with_highs(mdp, costs, method, seconds):
    states, _, transitions, rewards = mdp.to_pairs()
    leaving = sparse.csr_array((np.ones(len(states)), (np.arange(len(states)), states)))
    program = (
        -rewards,
        costs.reshape(len(LIMITS), -1),
        LIMITS,
        (leaving - DISCOUNT * transitions).T,
        np.eye(1, mdp.n_states)[0],
    )
    return timed(lambda: optimize.linprog(*program, method=method, options={"time_limit": seconds}))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--states", type=int, default=10_000)
    parser.add_argument("--highs-limit", type=float, default=60, help="seconds; 0 leaves HiGHS out")
    parser.add_argument("--method", choices=("highs", "highs-ds", "highs-ipm"), default="highs")
    options = parser.parse_args()
    mdp, costs = garnet(options.states)
    ours, best = timed(lambda: jm.solve_constrained(mdp, jm.Discounted(DISCOUNT), costs, LIMITS))
    row = {"states": options.states, "status": str(best.status), "solves": best.iterations}
    row |= {"value": f"{best.value:.7f}", "width": best.upper - best.lower}
    row |= {"peak GiB": peak_gib(), "jaxmdp, s": ours}
    if options.highs_limit:
        theirs, found = with_highs(mdp, costs, options.method, options.highs_limit)
        more = "" if found.success else "over "
        row["HiGHS value"] = f"{-found.fun:.7f}" if found.success else "stopped"
        row |= {"HiGHS, s": f"{more}{theirs:.3g}", "ratio": f"{more}{theirs / ours:.3g}"}
    print_table([row])


if __name__ == "__main__":
    main()
