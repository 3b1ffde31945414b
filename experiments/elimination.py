"""Warm seconds with elimination and without.

    python experiments/elimination.py [PART ...]

Run it with nothing else running. The parts are the functions listed in `PARTS`.
"""

import argparse
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from measure import in_turns, print_table
from workloads import WORKLOADS

import jaxmdp as jm
from jaxmdp import infinite


def compared(call, rounds=3) -> dict:
    on, off = in_turns(rounds, partial(call, eliminate=True), partial(call, eliminate=False))
    return {"on": on, "off": off, "off / on": off / on}


def random_model(n=10_000, actions=10, width=6):
    """Garnet with costs, in which every step may lead to the absorbing state 0."""
    rng = np.random.default_rng(0)
    successors = rng.integers(0, n, (n, actions, width), np.int32)
    law, rewards = rng.dirichlet(np.ones(width), (n, actions)), -rng.random((n, actions))
    successors[..., 0], successors[0], rewards[0] = 0, 0, 0
    return successors, law, rewards


def unstored(successors, law, rewards):
    def step(state, action, event, p):
        return p[0][state, action, event], p[1][state, action, event], p[2][state, action]

    return jm.from_function(*law.shape, step, params=(successors, law, rewards), tabulate=False)


def criteria() -> None:
    """Each criterion and form, on a random model with 10,000 states at a tolerance of 1e-9."""
    data, rows = random_model(), []
    table, last = jm.from_successors(*data), np.arange(len(data[2])) == 0
    for criterion in (jm.Discounted(0.99), jm.Average(), jm.Total(last), jm.FiniteHorizon(50)):
        name = type(criterion).__name__
        traced = jax.jit(
            partial(jm.solve, criterion=criterion, tol=1e-9), static_argnames="eliminate"
        )
        forms = {
            "table": partial(jm.solve, table, criterion, tol=1e-9),
            "table under jit": lambda f=traced, **how: jax.block_until_ready(f(table, **how)),
            "unstored": partial(jm.solve, unstored(*data), criterion, tol=1e-9),
        }
        if name == "Total":
            del forms["unstored"]
        for form, call in forms.items():
            with jax.enable_x64(True):
                active = call(eliminate=True).active
                left = "-" if active is None else float(np.mean(active))
                rows.append({"criterion": name, "form": form, **compared(call, 7), "active": left})
    print_table(rows)


def continuous() -> None:
    """Continuous states. A solve includes measuring its errors, which searches every action."""
    group, rows = jm.problems.group_replacement(), []
    growth = infinite.ContinuousModel(
        step=lambda k, saved: (jnp.log((1 - saved) * k**0.4), saved * k**0.4, 0.95),
        actions=np.linspace(0.1, 0.9, 801),
        low=0.02,
        high=1.0,
        assumption=infinite.Contracting(0.95, low=-1.7, high=0),
    )
    coarse, fine = (
        infinite.Multilinear([np.arange(0, 5.3, step)] * 2, ordered=True) for step in (1.75, 0.125)
    )
    capital = infinite.Multilinear(np.geomspace(0.02, 1, 250))
    cases = {
        "group replacement, 15 fine sweeps": (group, [(coarse, 30), (fine, 15)], None),
        "group replacement, 45 fine sweeps": (group, [(coarse, 30), (fine, 45)], None),
        "growth, 801 actions, proven": (growth, [(capital, 300)], infinite.Monotone()),
    }
    for name, (model, schedule, errors) in cases.items():
        call = partial(infinite.solve_continuous, model, schedule, errors=errors)
        rows.append({"case": name, **compared(call, 1)})
    on, off = (rows[1][key] - rows[0][key] for key in ("on", "off"))
    print_table(
        [*rows, {"case": "the 30 later sweeps", "on": on, "off": off, "off / on": off / on}]
    )


def workloads() -> None:
    """The discounted workloads. Value iteration stops at 500 sweeps on slow chains."""
    rows = []
    for name, make in WORKLOADS.items():
        data, cap = make(), 500 if name in ("queue", "grid") else None
        mdp = jm.from_pairs(data.states, data.actions, data.transitions, data.rewards)
        for label, solver in (("default", None), ("value iteration", jm.ValueIteration())):
            call = partial(jm.solve, mdp, jm.Discounted(data.discount), solver, tol=1e-6)
            call = partial(call, max_iterations=cap, engine="xla")
            rows.append({"workload": name, "solver": label, **compared(call, 3 if solver else 11)})
    print_table(rows)


def many_actions() -> None:
    """Savings on 600 points with 600 choices and 5 shocks, which stores nothing."""
    points = np.linspace(0.1, 10, 600)

    def step(state, saved, shock, law):
        left = state.wealth - 0.98 * jnp.asarray(points)[saved] + 0.5
        after = jnp.clip(saved + 10 * (shock - 2), 0, len(points) - 1)
        utility = jnp.where(left > 0, jnp.log(jnp.abs(left)), -jnp.inf)
        return {"wealth": jnp.asarray(points)[after]}, law[shock], utility

    law = np.array([0.1, 0.2, 0.4, 0.2, 0.1])
    mdp = jm.from_function(jm.Grid(wealth=points), 600, 5, step, params=law, tabulate=False)
    call = partial(jm.solve, mdp, jm.Discounted(0.99), tol=1e-9)
    solvers = {"default": None, "value iteration": jm.ValueIteration()}
    print_table([{"solver": k, **compared(partial(call, v), 1)} for k, v in solvers.items()])


PARTS = {part.__name__: part for part in (criteria, many_actions, continuous, workloads)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"among {', '.join(PARTS)}; by default all")
    warnings.simplefilter("ignore", jm.ConvergenceWarning)
    for part in parser.parse_args().parts or PARTS:
        print(f"\n{PARTS[part].__doc__}\n")
        PARTS[part]()
