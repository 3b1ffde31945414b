"""Total reward and reachability beside Storm's default sound solver, to a relative 1e-6.

    python experiments/storm.py FOLDER [--cache FOLDER] [--only wlan] [--all]

The folder holds the PRISM models of the Quantitative Verification Benchmark Set. Storm builds each
one and exports it for us; neither step is timed. Both times include graph analysis. Each question
is asked of us twice in a new process, and the first call includes compiling. Without `--all`, the
two largest models get one question each.
"""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from measure import in_new_process, print_table, timed


class Question(NamedTuple):
    sense: str
    reward: str | None
    target: str
    avoid: str | None = None

    def formula(self) -> str:
        def quoted(expression: str) -> str:
            terms = (term.strip() for term in expression.split("&"))
            return " & ".join("!" * (term[0] == "!") + f'"{term.lstrip("!")}"' for term in terms)

        operator = f'R{{"{self.reward}"}}' if self.reward else "P"
        path = f"!{quoted(self.avoid)} U" if self.avoid else "F"
        return f"{operator}{self.sense}=? [{path} {quoted(self.target)}]"


class Benchmark(NamedTuple):
    constants: str
    questions: list[Question]
    large: bool = False
    more_labels: str = ""


CONSENSUS = [
    Question("max", "steps", "finished"),
    Question("min", "steps", "finished"),
    Question("min", None, "finished & all_coins_equal_1"),
    Question("max", None, "finished & !agree"),
]
CSMA = [
    Question("max", "time", "all_delivered"),
    Question("min", "time", "all_delivered"),
    Question("max", None, "all_delivered", "collision_max_backoff"),
]
WLAN = [Question("max", "time", "sent"), Question("min", "cost", "sent")]
BENCHMARKS = {
    "wlan.4": Benchmark("COL=0", WLAN, more_labels='label "sent" = s1=12 & s2=12;'),
    "consensus.4": Benchmark("K=4", CONSENSUS),
    "csma.3-4": Benchmark("", CSMA, large=True),
    "consensus.6": Benchmark("K=2", CONSENSUS, large=True),
}


def ours(path: str, name: str, count: int) -> list[dict[str, Any]]:
    """Our times and bounds for a model's first `count` questions."""
    import jaxmdp as jm

    results = []
    for sense, reward, target, avoid in BENCHMARKS[name].questions[:count]:
        mdp = jm.read(path, reward, sense, max_bytes=1 << 32)
        goal = jm.states_where(mdp, target)
        criterion = jm.Total(goal, missed=np.inf) if reward else jm.Reach(goal, avoid)

        def solve(mdp: Any = mdp, criterion: Any = criterion) -> Any:
            return jm.solve(mdp, criterion, rtol=1e-6)

        (first, _), (again, solution) = timed(solve), timed(solve)
        assert solution.converged
        bounds = [solution.lower[mdp.initial_state], solution.upper[mdp.initial_state]]
        results.append({"first": first, "again": again, "bounds": bounds})
    return results


def compare(folder: Path, cache: Path, name: str, everything: bool) -> list[dict[str, Any]]:
    """One row for each question about a model."""
    import stormpy

    constants, questions, large, more_labels = BENCHMARKS[name]
    source, exported = cache / f"{name}.prism", cache / f"{name}.umb"
    source.write_text((folder / source.name).read_text() + "\n" + more_labels + "\n")
    program = stormpy.parse_prism_program(str(source))
    formulas = stormpy.parse_properties(";".join(q.formula() for q in questions), program)
    program, formulas = stormpy.instantiate_constants(program, constants, formulas)
    if exported.exists():
        model = stormpy.build_model_from_umb(str(exported))
    else:
        model = stormpy.build_model(program, formulas)
        stormpy.io.export_to_umb(model, exported)
    count, rows = 1 if large and not everything else len(questions), []
    results = in_new_process(__file__, "--ours", exported, name, count)
    for question, formula, result in zip(questions, formulas, results, strict=False):
        seconds, checked = timed(lambda formula=formula: stormpy.model_checking(model, formula))
        value, (lower, upper) = checked.get_value(model.initial_states[0]), result["bounds"]
        assert lower * (1 - 2e-6) <= value <= upper * (1 + 2e-6), (name, question, value, result)
        rows.append(
            {
                "model": name,
                "states": model.nr_states,
                "question": question.formula(),
                "value": f"{lower / 2 + upper / 2:.9g}",
                "Storm (s)": seconds,
                "first call (s)": result["first"],
                "second call (s)": result["again"],
                "first / Storm": result["first"] / seconds,
                "second / Storm": result["again"] / seconds,
            }
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?", help="the folder of the PRISM models")
    parser.add_argument("--cache", type=Path, help="where to keep the built models between runs")
    parser.add_argument("--only", default="", help="only the models whose names start with this")
    parser.add_argument("--all", action="store_true", help="every question about every model")
    parser.add_argument("--ours", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.ours:
        path, name, count = arguments.ours
        return print(json.dumps(ours(path, name, int(count))))
    names = [name for name in BENCHMARKS if name.startswith(arguments.only)]
    if arguments.folder is None or not names:
        parser.error(f"give the folder, and for --only the start of one of {', '.join(BENCHMARKS)}")
    with tempfile.TemporaryDirectory() as temporary:
        cache = arguments.cache or Path(temporary)
        cache.mkdir(parents=True, exist_ok=True)
        tables = [compare(arguments.folder, cache, name, arguments.all) for name in names]
    print_table([row for table in tables for row in table])


if __name__ == "__main__":
    main()
