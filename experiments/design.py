"""Design a server (Federgruen and Schweitzer, Example 2): both methods against a fine grid.

A queue is served at a slow or a fast rate, and running fast burns fuel. The design is the fast rate
and its fuel use: speed and thrift both cost money to build. Sweeps are those of value iteration,
as in the paper.

    python experiments/design.py [--points 41]
"""

import argparse

import jax
import numpy as np
import optax
from measure import print_table

import jaxmdp as jm
from jaxmdp.sensitivity.descent import descend_design
from jaxmdp.sensitivity.search import search_design

ROOM, ARRIVAL, TOL = 30, 0.3, 1e-6
LIMITS = (np.array([0.35, 0.1]), np.array([0.7, 0.6]))
LENGTH = np.arange(ROOM)
SUCCESSORS = np.clip(LENGTH[:, None, None] + np.array([[-1, 0, 1]] * 2), 0, ROOM - 1)


def problem(design):
    fast = np.array([0.0, 1.0])
    rates, costs = 0.1 * (1 - fast) + design[0] * fast, LENGTH[:, None] + 5 * design[1] * fast
    law = rates[:, None] * np.array([1.0, -1, 0]) + np.array([0, 1 - ARRIVAL, ARRIVAL])
    laws = law * np.ones(SUCCESSORS.shape)
    return jm.from_successors(SUCCESSORS, laws, costs, sense="min"), jm.Discounted(0.98)


def design_cost(design):
    return 200 * design[0] ** 2 + 8 / design[1]


def objective(design):
    return design_cost(design) + jm.solve(*problem(design), tol=TOL).value[0]


def row(method, design, cost, designs, sweeps):
    return {
        "method": method,
        "design": f"{design[0]:.4f}, {design[1]:.4f}",
        "cost": f"{cost:.5f}",
        "designs": designs,
        "sweeps": sweeps,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=41)
    points = parser.parse_args().points
    jax.config.update("jax_enable_x64", True)
    grid = np.stack(np.meshgrid(*np.linspace(*LIMITS, points).T), -1).reshape(-1, 2)
    costs = jax.jit(lambda grid: jax.lax.map(objective, grid))(grid)
    best, spacing = grid[np.argmin(costs)], (LIMITS[1] - LIMITS[0]) / (points - 1)
    rows = [row("grid", best, costs.min(), len(grid), "")]

    options = {"design_cost": design_cost, "start": 0, "tol": TOL, "solver": jm.ValueIteration()}
    searched = search_design(problem, LIMITS, **options)
    descended = descend_design(problem, LIMITS, optax.adam(0.01, b1=0.5), **options)
    for method, found in (("direct search", searched), ("Adam", descended)):
        assert found.converged and found.lower <= costs.min() + 1e-3
        assert (np.abs(found.design - best) <= spacing).all()
        rows.append(row(method, found.design, found.cost, len(found.trials), found.sweeps))
    for warm, name in enumerate(("from zero", "from the last value")):
        sweeps, value = 0, None
        for trial in searched.trials:
            solution = jm.solve(*problem(trial.design), jm.ValueIteration(), tol=TOL, initial=value)
            sweeps, value = sweeps + solution.iterations, solution.value if warm else None
        method = f"the search's designs solved fully, {name}"
        rows.append(row(method, searched.design, searched.cost, len(searched.trials), sweeps))
    print_table(rows)


if __name__ == "__main__":
    main()
