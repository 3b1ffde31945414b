"""Reading large files, beside pandas and Storm, at three sizes to show how the time grows.

    python experiments/reading.py [--rows 5000000] [--states 1000000] [--repeats 2]

jaxmdp's time includes checking the numbers and building the model. pandas only parses. The first
call of jaxmdp is shown apart. CPU time is shown too, as Arrow may use threads.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import best_of, print_table, timed

import jaxmdp as jm
from jaxmdp.io.text_output import write_csv as write_columns

ACTIONS = 2


def random_model(n_states: int, branches: int, digits: int) -> tuple[np.ndarray, ...]:
    """Successors near each state, and probabilities and rewards with so many decimals."""
    random, shape = np.random.default_rng(0), (n_states, ACTIONS, branches)
    steps = random.integers(1, 50, shape).cumsum(2)
    successors = np.sort((np.arange(n_states)[:, None, None] + steps) % n_states)
    probabilities = random.uniform(0.5 / branches, 1 / branches, shape).round(digits)
    probabilities[..., -1] = 1 - probabilities[..., :-1].sum(2)
    return successors, probabilities.round(digits), random.random(shape).round(digits)


def write_csv(path: Path, n_rows: int, digits: int) -> None:
    successors, probabilities, rewards = random_model(n_rows // (5 * ACTIONS), 5, digits)
    states, actions, _ = np.indices(successors.shape)
    names = ("idstatefrom", "idaction", "idstateto", "probability", "reward")
    columns = (states, actions, successors, probabilities, rewards)
    write_columns(path, {name: part.ravel() for name, part in zip(names, columns, strict=True)})


def write_drn(path: Path, n_states: int, digits: int) -> None:
    successors, probabilities, rewards = random_model(n_states, 2, digits)
    jm.write(jm.from_successors(successors, probabilities, rewards[..., 0]), path)


def measure(repeats: int, call: Callable[[], Any]) -> tuple[float, float, Any]:
    """The best wall time, the mean CPU time, and the result."""
    began = time.process_time()
    seconds, result = best_of(repeats, call)
    return seconds, (time.process_time() - began) / repeats, result


def frame_total(frame: pd.DataFrame) -> float:
    return (frame.probability * frame.reward).sum()


def storm_total(model: Any) -> float:
    return sum(model.reward_models["reward"].state_action_rewards)


def compare(path: Path, size: int, peer: str, read: Any, total: Any, repeats: int) -> dict:
    ours, our_cpu, mdp = measure(repeats, lambda: jm.read(path))
    theirs, their_cpu, result = measure(repeats, lambda: read(str(path)))
    assert np.isclose(mdp.pairs().rewards.sum(), total(result), rtol=1e-9)
    return {
        "file": path.name,
        "rows or states": f"{size:,}",
        "MB": round(path.stat().st_size / 1e6),
        "jaxmdp s": ours,
        "s per million": ours / size * 1e6,
        "peer": peer,
        "peer s": theirs,
        "ratio": ours / theirs,
        "CPU ratio": our_cpu / their_cpu,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--states", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    cases = [
        ("short.csv", write_csv, 3, options.rows, (4, 2, 1), "pandas", pd.read_csv, frame_total),
        ("long.csv", write_csv, 15, options.rows, (1,), "pandas", pd.read_csv, frame_total),
    ]
    try:
        import stormpy

        storm = ("stormpy", stormpy.build_model_from_drn, storm_total)
        cases.append(("short.drn", write_drn, 1, options.states, (4, 2, 1), *storm))
        cases.append(("long.drn", write_drn, 15, options.states, (1,), *storm))
    except ImportError:
        print("stormpy is not installed, so DRN is left out")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        write_csv(path := Path(folder) / "tiny.csv", 1000, 3)
        cold, warm = (timed(lambda: jm.read(path))[0] for _ in range(2))
        print(f"a CSV of 1,000 rows: first call {cold:.3g} s, second {warm:.3g} s\n")
        for name, write, digits, largest, divisors, *peer in cases:
            for divisor in divisors:
                write(path := Path(folder) / name, largest // divisor, digits)
                rows.append(compare(path, largest // divisor, *peer, options.repeats))
    print_table(rows)


if __name__ == "__main__":
    main()
