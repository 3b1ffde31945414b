"""What a gradient with respect to all rewards costs, in solves.

    python experiments/gradient_cost.py [--scale 0.2] [workload ...]

Both are compiled with `jit` at a tolerance of 1e-6, and the gradient's time includes its solve.
The gradient is the discounted occupancy of each pair, which is checked against its own equation.
"""

import argparse

import jax
import numpy as np
from measure import best_of, print_table, timed
from workloads import WORKLOADS

import jaxmdp as jm


def mean_value(rewards, mdp, discount):
    solution = jm.solve(mdp.replace(rewards=rewards), jm.Discounted(discount), tol=1e-6)
    return solution.value.mean()


def measure(name, scale):
    data = WORKLOADS[name](scale)
    mdp = jm.from_pairs(data.states, data.actions, data.transitions, data.rewards)
    rewards, row = jax.device_put(data.rewards), {"workload": name, "states": mdp.n_states}
    for label, function in (("solve", mean_value), ("gradient", jax.value_and_grad(mean_value))):
        compiled = jax.jit(function, static_argnums=2)

        def call(compiled=compiled):
            return jax.block_until_ready(compiled(rewards, mdp, data.discount))

        row[f"{label}, cold s"] = timed(call)[0]
        row[f"{label}, warm s"], result = best_of(3, call)
    occupancy = np.asarray(result[1])
    inflow = 1 / mdp.n_states + data.discount * (occupancy @ data.transitions)
    residual = np.abs(np.bincount(data.states, occupancy) - inflow).sum()
    assert residual < 1e-7 and abs(occupancy @ data.rewards - result[0]) < 1e-4, residual
    return row | {"solves": row["gradient, warm s"] / row["solve, warm s"], "residual": residual}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=["garnet", "queue", "inventory"])
    parser.add_argument("--scale", type=float, default=0.2)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_table([measure(name, arguments.scale) for name in arguments.workloads])


if __name__ == "__main__":
    main()
