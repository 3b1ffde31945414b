"""Variants of a 1,000-state garnet's rewards and discount, beside a QuantEcon loop.

    python experiments/sweep.py [--side 32] [--factor 10]

There are side x side members. Each method runs in a process of its own. The second table sweeps
`factor` times as many and keeps one state's answers, so that its memory is the working memory.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
from measure import best_of, in_new_process, peak_gib, print_table, timed
from workloads import garnet

TOLERANCE = 1e-6
DATA = garnet(0.01)
DIRECTION = np.random.default_rng(1).normal(size=DATA.rewards.shape)


def quantecon_loop(grid):
    from quantecon.markov import DiscreteDP

    # The peer builds its model once too, and uses its quickest method here.
    ddp = DiscreteDP(DATA.rewards, DATA.transitions, 0.9, DATA.states, DATA.actions)

    def member(shift, discount):
        ddp.R, ddp.beta = DATA.rewards + shift * DIRECTION, discount
        return ddp.solve("modified_policy_iteration", epsilon=TOLERANCE).v

    return lambda: np.array([member(x, g) for x in grid["shift"] for g in grid["discount"]])


def posed():
    import jaxmdp as jm

    mdp = jm.from_pairs(DATA.states, DATA.actions, DATA.transitions, DATA.rewards)

    def problem(shift, discount):
        return mdp.replace(rewards=DATA.rewards + shift * DIRECTION), jm.Discounted(discount)

    return jm, problem


def own_vmap(grid):
    import jax

    jax.config.update("jax_enable_x64", True)
    jm, problem = posed()
    solve = jax.jit(jax.vmap(lambda *member: jm.solve(*problem(*member), tol=TOLERANCE)))
    members = [axis.ravel() for axis in np.meshgrid(*grid.values(), indexing="ij")]
    return lambda: converged_values(solve(*members))


def sweep(grid, **options):
    jm, problem = posed()
    return lambda: converged_values(jm.sweep(problem, grid, tol=TOLERANCE, **options))


def converged_values(result):
    assert np.all(result.converged)
    return np.asarray(result.value).reshape(-1, result.value.shape[-1])


METHODS = {"QuantEcon loop": quantecon_loop, "jit(vmap(solve))": own_vmap, "sweep": sweep}


def grid_of(shifts, discounts):
    return {"shift": np.linspace(0, 1, shifts), "discount": np.linspace(0.9, 0.99, discounts)}


def time_method(name, side, folder):
    call = METHODS[name](grid_of(side, side))
    cold, values = timed(call)
    np.save(Path(folder) / name, values)
    return {"cold s": cold, "warm s": best_of(2, call)[0], "peak GiB": peak_gib()}


def time_growth(side, factor):
    sweep(grid_of(side, side), states=[0])()
    rows = []
    for shifts in (side, factor * side):
        seconds = timed(sweep(grid_of(shifts, side), states=[0]))[0]
        rows.append({"members": shifts * side, "warm s": seconds, "peak GiB so far": peak_gib()})
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=32)
    parser.add_argument("--factor", type=int, default=10)
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    side, factor = arguments.side, arguments.factor
    if arguments.child:
        name, folder = arguments.child
        found = time_method(name, side, folder) if name in METHODS else time_growth(side, factor)
        print(json.dumps(found))
        return
    rows, child = [], (__file__, "--side", side, "--factor", factor, "--child")
    with tempfile.TemporaryDirectory() as folder:
        for name in METHODS:
            row = {"method": name} | in_new_process(*child, name, folder)
            values, peer = (np.load(Path(folder) / f"{n}.npy") for n in (name, "QuantEcon loop"))
            row["largest difference"] = float(np.abs(values - peer).max())
            assert row["largest difference"] <= TOLERANCE
            rows.append(row)
        for row in rows:
            row |= {f"{k} speed-up": rows[0][f"{k} s"] / row[f"{k} s"] for k in ("cold", "warm")}
        print_table(rows)
        print()
        print_table(in_new_process(*child, "growth", folder))


if __name__ == "__main__":
    main()
