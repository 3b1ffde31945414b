"""The cost of a robust backup, and the first answer on interval models beside Storm's.

    python experiments/robust.py [--states N] [--only backups|grid|random]

A backup is timed on rows of ten successors, compiled, in turns with the plain one. Each interval
model is written as DRN and read by both tools, which is not timed. Both then find the greatest
probability of reaching a goal against nature, graph analysis included; our first call is made in a
new process and includes compiling. Storm proves no bounds here, so its precision is tightened until
its answer is within a relative 1e-6 of the truth, or it is slower than we are. Only that last
run counts.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from measure import in_new_process, in_turns, print_table, timed


def backups(n: int) -> list[dict[str, Any]]:
    """One Bellman backup of each kind, with rewards by pair and by successor."""
    import jax

    import jaxmdp as jm

    rng, rows = np.random.default_rng(0), []
    successors, chances = rng.integers(n, size=(n, 4, 10)), rng.dirichlet(np.ones(10), (n, 4))
    backup = jax.jit(lambda equation, vector: equation.backup(vector, None, False)[0])
    for by, shape in (("pair", (n, 4)), ("successor", (n, 4, 10))):
        table = jm.from_successors(successors, chances, rng.random(shape))
        models = {
            "plain": table,
            "intervals": jm.robust.intervals(table, 0.8 * chances, np.minimum(1.2 * chances, 1)),
            "l1": jm.robust.l1(table, 0.2),
            "cvar": jm.robust.cvar(table, 0.5),
        }
        if by == "pair":
            models |= {"entropic": jm.robust.entropic(table, 1), "kl": jm.robust.kl(table, 0.05)}
        with jax.enable_x64(True):
            vector = jax.device_put(rng.random(n))
            equations = [jax.device_put(jm.Discounted(0.9).bind(m).bare()) for m in models.values()]
            calls = (lambda e=e, v=vector: jax.block_until_ready(backup(e, v)) for e in equations)
            times = in_turns(4, *calls)
        rows += [
            {"model": name, "rewards by": by, "ms": 1e3 * took, "times plain": took / times[0]}
            for name, took in zip(models, times, strict=True)
        ]
    return rows


def grid(n: int) -> tuple[np.ndarray, np.ndarray]:
    """A robot crosses a square from one corner to the other, and may slip sideways or break."""
    side = int(np.ceil(n**0.5))
    moves = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])
    steps = np.stack([np.roll(moves, turn, 0) for turn in (0, 1, -1)], 1)
    places = np.stack(np.divmod(np.arange(side**2), side), 1)[:, None, None] + steps
    cells = np.clip(places, 0, side - 1) @ [side, 1]
    cells = np.where(cells == side**2 - 1, side**2, cells)
    successors = np.concatenate([cells, np.full((side**2, 4, 1), side**2 + 1)], 2)
    risk = np.random.default_rng(0).uniform(0.2, 2, (side**2, 1, 1)) / (4 * side)
    chances = (1 - risk) * [0.8, 0.1, 0.1, 0] + risk * [0, 0, 0, 1]
    return successors, np.broadcast_to(chances, successors.shape)


def random(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Eight random successors, and a small chance each of the goal and of failure."""
    rng = np.random.default_rng(0)
    ends = np.broadcast_to([n, n + 1], (n, 4, 2))
    successors = np.concatenate([rng.integers(n, size=(n, 4, 8)), ends], 2)
    return successors, rng.dirichlet([25] * 8 + [2, 2], (n, 4)).clip(1e-4)


def write(path: Path, successors: np.ndarray, chances: np.ndarray) -> None:
    """Intervals of a tenth either way. The last two states are the goal and failure."""
    n, chances = len(successors), chances / chances.sum(2, keepdims=True)
    with path.open("w") as file:
        file.write("@type: MDP\n@value_type: double-interval\n@parameters\n\n@reward_models\n\n")
        file.write(f"@nr_states\n{n + 2}\n@nr_choices\n{4 * n + 2}\n@model\n")
        for state, rows in enumerate(zip(successors.tolist(), chances.tolist(), strict=True)):
            file.write(f"state {state}{'' if state else ' init'}\n")
            for action, row in enumerate(zip(*rows, strict=True)):
                merged: dict[int, float] = {}
                for end, chance in sorted(zip(*row, strict=True)):
                    merged[end] = merged.get(end, 0) + chance
                file.write(f"\taction {action}\n")
                file.writelines(
                    f"\t\t{end} : [{0.9 * p:.6g}, {min(1.1 * p, 1):.6g}]\n"
                    for end, p in merged.items()
                )
        for state, label in ((n, " goal"), (n + 1, "")):
            file.write(f"state {state}{label}\n\taction 0\n\t\t{state} : [1, 1]\n")


def ours(path: str) -> dict[str, Any]:
    """Our first and second time, and the bounds in the initial state."""
    import jaxmdp as jm

    mdp, began = jm.read(path), time.process_time()
    first, solution = timed(lambda: jm.solve(mdp, jm.Reach("goal"), rtol=1e-6))
    cpu, again = (
        time.process_time() - began,
        timed(lambda: jm.solve(mdp, jm.Reach("goal"), rtol=1e-6)),
    )
    assert solution.converged
    bounds = [solution.lower[0], solution.upper[0]]
    return {"first": first, "cpu": cpu, "again": again[0], "bounds": bounds}


def beside_storm(name: str, path: Path) -> dict[str, Any]:
    """One row of the table."""
    import stormpy

    result = in_new_process(__file__, "--ours", path)
    lower, upper = result["bounds"]
    model = stormpy.build_model_from_drn[stormpy.Interval](str(path))
    formula = stormpy.parse_properties('Pmax=? [F "goal"]')[0]
    mode = stormpy.UncertaintyResolutionMode.MINIMIZE
    for digits in range(6, 13):
        environment = stormpy.environments.default(model)
        environment.solver().min_max().precision = stormpy.Rational(10.0**-digits)
        options, began = (
            {"uncertainty_resolution_mode": mode, "environment": environment},
            time.process_time(),
        )
        seconds, checked = timed(lambda o=options: stormpy.model_checking(model, formula, **o))
        accurate = lower * (1 - 1e-6) <= checked.get_value(0) <= upper * (1 + 1e-6)
        if accurate or seconds > result["first"]:
            return {
                "model": name,
                "states": model.nr_states,
                "value": f"{lower / 2 + upper / 2:.7g}",
                "Storm's precision": f"1e-{digits}" + ", too coarse" * (not accurate),
                "Storm, s": seconds,
                "first, s": result["first"],
                "again, s": result["again"],
                "Storm, CPU s": time.process_time() - began,
                "first, CPU s": result["cpu"],
            }
    raise AssertionError(f"Storm gives {checked.get_value(0)}, outside {lower} to {upper}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--states", type=int, default=100_000)
    parser.add_argument("--only", choices=("backups", "grid", "random"))
    parser.add_argument("--ours", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.ours:
        print(json.dumps(ours(options.ours)))
        return
    if options.only in (None, "backups"):
        print_table(backups(options.states))
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for make in (random, grid):
            if options.only in (None, make.__name__):
                write(path := Path(folder) / "model.drn", *make(options.states))
                rows.append(beside_storm(make.__name__, path))
    if rows:
        print_table(rows)


if __name__ == "__main__":
    main()
