"""A life cycle of 60 steps, 500 wealth points, 15 incomes and 500 choices, beside its peers.

    python experiments/life_cycle.py [--pylcm PYTHON] [--steps N]

Each method runs in a process of its own, in float64. Cold is the first answer, with building and
compiling but not importing, and warm is the same call again. The plain peer is backward induction
with `jit` and `vmap`. pylcm 0.0.1 needs Python 3.12 and an older JAX, so it gets its own
interpreter: `pip install pylcm jax==0.5.3 dags==0.3.0`.
"""

import argparse
import dataclasses
import json
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from measure import in_new_process, print_table, timed

WEALTH, INCOMES, CHOICES, MOST, RETURN, DISCOUNT = 500, 15, 500, 40.0, 1.03, 0.96


def ours(income, law):
    import jaxmdp as jm

    def prepare():
        problem = jm.problems.life_cycle(steps=len(income))
        return lambda: jm.solve(*problem).values[:-1].reshape(-1, WEALTH, INCOMES)

    return prepare


def plain(income, law):
    wealth, shares = jnp.linspace(0, MOST, WEALTH), jnp.linspace(1 / CHOICES, 1, CHOICES)

    def best(own, earned, later):
        cash = RETURN * own + earned
        place = jnp.minimum(cash - shares * cash, MOST) * ((WEALTH - 1) / MOST)
        below = jnp.minimum(place.astype(jnp.int32), WEALTH - 2)
        future = later[below] + (place - below) * (later[below + 1] - later[below])
        q = -1 / (shares * cash) + DISCOUNT * future
        return q.max(), q.argmax()

    def back(value, earned):
        over_incomes = jax.vmap(best, (None, 0, 0))
        found = jax.vmap(over_incomes, (0, None, None))(wealth, earned, law @ value.T)
        return found[0], found

    def prepare():
        solve = jax.jit(
            lambda rows: jax.lax.scan(back, np.zeros((WEALTH, INCOMES)), rows, None, True)
        )
        return lambda: np.asarray(solve(income)[1][0])

    return prepare


def pylcm(income, law):
    import lcm
    from lcm.entry_point import get_lcm_function

    def cash(wealth, shock, _period):
        return RETURN * wealth + jnp.asarray(income)[_period, shock]

    def utility(share, cash):
        return -1 / (share * cash)

    def next_wealth(share, cash):
        return jnp.minimum(cash - share * cash, MOST)

    def share_constraint(share):  # pylcm needs at least one.
        return share > 0

    @lcm.mark.stochastic
    def next_shock(shock):
        pass

    def prepare():
        levels = dataclasses.make_dataclass("Levels", [(f"s{i}", int, i) for i in range(INCOMES)])
        functions = (cash, utility, next_wealth, next_shock, share_constraint)
        model = lcm.Model(
            n_periods=len(income),
            functions={function.__name__: function for function in functions},
            actions={"share": lcm.LinspaceGrid(start=1 / CHOICES, stop=1, n_points=CHOICES)},
            states={
                "wealth": lcm.LinspaceGrid(start=0, stop=MOST, n_points=WEALTH),
                "shock": lcm.DiscreteGrid(levels),
            },
        )
        solve, params = get_lcm_function(model, targets="solve", debug_mode=False)
        params |= {"beta": DISCOUNT, "shocks": {"shock": jnp.asarray(law)}}
        return lambda: np.stack([v.T for _, v in sorted(solve(params).items())])

    return prepare


METHODS = {"jaxmdp": ours, "plain jit and vmap": plain, "pylcm": pylcm}


def run(name, folder):
    """Time one method, and leave its values `[steps, wealth, income]` in the folder."""
    jax.config.update("jax_enable_x64", True)
    prepare = METHODS[name](**np.load(folder / "data.npz"))
    building, solve = timed(prepare)
    first, values = timed(solve)
    began = time.process_time()
    warm = timed(solve)[0]
    np.save(folder / f"{name}.npy", values)
    times = {"cold s": building + first, "warm s": warm, "warm CPU s": time.process_time() - began}
    return {"method": name, "JAX": jax.__version__} | times


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pylcm", metavar="PYTHON", help="an interpreter that has pylcm")
    parser.add_argument("--steps", type=int, default=60)
    options = parser.parse_args()
    import jaxmdp as jm

    mdp, horizon = jm.problems.life_cycle(steps=options.steps, wealth_points=2, choices=2)
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder, income = Path(name), horizon.by_step["params"]["income"]
        np.savez(folder / "data.npz", income=income, law=mdp.params["law"])
        for method in METHODS:
            if python := options.pylcm if method == "pylcm" else sys.executable:
                row = in_new_process(__file__, "--run", method, folder, python=python)
                gap = np.load(folder / f"{method}.npy") - np.load(folder / "jaxmdp.npy")
                rows.append(row | {"greatest difference": float(np.abs(gap).max())})
    print_table(rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--run"]:
        print(json.dumps(run(sys.argv[2], Path(sys.argv[3]))))
    else:
        main()
