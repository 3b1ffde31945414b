"""The commands' options and help."""

import argparse
import importlib.metadata
import inspect
import re
from typing import Any, NoReturn

import jaxmdp as jm
from jaxmdp.cli.problems import problem_names

_EXAMPLES = {
    "solve": """\
  jaxmdp solve machine.csv --discount 0.9
  jaxmdp solve machine.csv --horizon 12 --out plan.csv
  jaxmdp solve robot.tra --total "goal1 | goal2" --missed inf --reward time --min
  jaxmdp solve csma.drn.gz --reach delivered --avoid collision --json
  jaxmdp solve forest ages=20 fire=0.05 --average --plot forest.png""",
    "info": """\
  jaxmdp info robot.tra
  jaxmdp info perishable life=3""",
    "sweep": """\
  jaxmdp sweep machine.csv --discount 0.5:0.99:50 --plot discounts.png
  jaxmdp sweep forest ages=10 fire=0.05,0.1,0.2 cut_reward=1:20:39 --out forest.csv""",
}
_SUMMARIES = {
    "solve": "find the optimal values and a policy, with bounds that hold",
    "info": "describe a model: its size, labels, reward models and parameters",
    "sweep": "solve for many values, each given as a list A,B,C or a range FIRST:LAST:COUNT",
}
_EXIT_CODES = "exit codes: 0 success, 2 bad input, 3 not converged (the bounds still hold)"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def solvers() -> dict[str, type[jm.Solver]]:
    """The public solvers by names such as policy-iteration."""
    return {
        re.sub(r"(?<=.)([A-Z])", r"-\1", name).lower(): kind
        for name, kind in sorted(vars(jm).items())
        if inspect.isclass(kind) and issubclass(kind, jm.Solver) and not inspect.isabstract(kind)
    }


def count(text: str) -> int:
    """A whole number from 0 upwards, which may be written 1e6."""
    if not (0 <= (value := float(text)) < 2**63 and value.is_integer()):
        raise ValueError(text)
    return int(value)


def parse(arguments: list[str]) -> argparse.Namespace:
    """The options. `parameters` holds the NAME=VALUE words, wherever they stood."""
    parser = _build()
    if not arguments:
        parser.error("give a command: solve, info or sweep")
    # argparse would take -inf for an option.
    text = "\0".join(arguments).replace("--missed\0-", "--missed=-")
    options, rest = parser.parse_known_args(text.split("\0"))
    words = options.words + rest
    # In `solve --average model.csv`, the option has swallowed the model.
    for name in ("average", "total"):
        if label := getattr(options, name, None):
            if "=" in label and words and not re.search(r'["(]', label):
                words.append(label)
            elif all(re.match(r"\w+=", word) for word in words):
                words.insert(0, label)
            else:
                continue
            setattr(options, name, "")
    hint = f"(see jaxmdp {options.command} --help)"
    unknown = [word for word in rest if word.startswith("-")]
    if unknown := unknown or [word for word in words[1:] if not re.match(r"\w+=", word)]:
        raise ValueError(f"{unknown[0]!r} is neither an option nor NAME=VALUE {hint}")
    if not words:
        raise ValueError(f"give a model: a file, or one of {', '.join(problem_names())} {hint}")
    options.model = words[0]
    options.parameters = dict(word.split("=", 1) for word in words[1:])
    return options


def _build() -> argparse.ArgumentParser:
    shared: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    examples = "\n".join(text.splitlines()[0] for text in _EXAMPLES.values())
    parser = _Parser(
        prog="jaxmdp",
        description="Solve Markov decision processes, with bounds that provably hold.",
        epilog=f"examples:\n{examples}\n\n{_EXIT_CODES}",
        **shared,
    )
    parser.add_argument("--version", action="version", version=f"jaxmdp {_version()}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in _SUMMARIES.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            usage=f"jaxmdp {name} MODEL [NAME=VALUE ...] [options]",
            epilog=f"examples:\n{_EXAMPLES[name]}\n\n{_EXIT_CODES}",
            prog=f"jaxmdp {name}",
            **shared,
        )
        command.add_argument(
            "words",
            nargs="*",
            metavar="MODEL",
            help="a CSV, Excel, Parquet, DRN, PRISM .tra, UMB, PETSc or saved .npz file; or a "
            f"problem with its parameters: {', '.join(problem_names())}",
        )
        if name != "info":
            _add_question(command)
            _add_solving(command, name)
        if name == "solve":
            _add_limits(command)
        _add_output(command, name)
        _add_reading(command)
    return parser


def _version() -> str:
    try:
        return importlib.metadata.version("jaxmdp")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def _add_question(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "what to optimise", "LABEL is a label, a state, or an expression with ! & | ( )."
    )
    group.add_argument("--discount", metavar="D", help="the discounted reward")
    one = group.add_mutually_exclusive_group().add_argument
    optional: dict[str, Any] = {"nargs": "?", "const": "", "metavar": "LABEL"}
    one("--average", **optional, help="the long-run reward per step, or the share of time in LABEL")
    one("--total", **optional, help="the total reward, until LABEL if it is given")
    one("--reach", metavar="LABEL", help="the probability of reaching LABEL")
    group.add_argument(
        "--horizon",
        type=count,
        metavar="N",
        help="the reward of N steps, with --discount or not; with --reach, arrive within N steps",
    )
    group.add_argument("--avoid", metavar="LABEL", help="with --reach: fail on entering LABEL")
    group.add_argument(
        "--missed",
        choices=("inf", "-inf"),
        help="with --total: the score of a policy that may never arrive; PRISM and Storm use inf",
    )
    sense = group.add_mutually_exclusive_group().add_argument
    sense("--min", dest="sense", action="store_const", const="min", help="minimise")
    sense(
        "--max",
        dest="sense",
        action="store_const",
        const="max",
        help="maximise: the default, except for a column or problem of costs",
    )


def _add_limits(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "constraints", "NAME is a reward model, or a LABEL whose steps count. Each may be repeated."
    )
    for side in ("most", "least"):
        words = f"keep the expected NAME at {side} X, from the initial state or --state"
        group.add_argument(
            f"--at-{side}", action="append", default=[], metavar="NAME=X", help=words
        )


def _add_solving(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument_group("how to solve").add_argument
    add("--tol", type=float, help="the absolute tolerance (default 1e-6)")
    add("--rtol", type=float, help="the relative tolerance")
    add("--solver", choices=solvers(), metavar="NAME", help=f"one of {', '.join(solvers())}")
    if command == "solve":
        add(
            "--engine", choices=("host", "xla"), help="where to solve (default: by the work needed)"
        )
    add("--max-iterations", type=count, metavar="N", help="stop after N sweeps")
    add("--time-limit", type=float, metavar="SECONDS", help="stop after this time")
    add("--checkpoint", metavar="FILE", help="save the run here, and resume it if the file exists")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="a bar on standard error (default: on a terminal)",
    )


def _add_output(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print everything as JSON")
    if command == "info":
        return
    formats = ".csv, .json or .npz" if command == "solve" else ".csv or .json"
    add("--out", metavar="FILE", help=f"write all results as {formats}")
    add("--plot", metavar="FILE", help="draw them as .png, .pdf or .svg")
    rows = 20 if command == "solve" else 100
    add("--rows", type=count, default=rows, metavar="N", help=f"print N rows (default {rows})")
    add("--state", help="the state to report on (default: the initial ones)")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading").add_argument
    add("--reward", metavar="NAME", help="the reward model or column (default: the first)")
    add(
        "--companion",
        dest="companions",
        action="append",
        metavar="FILE",
        help="a label, state, reward or cost file; repeat for each (default: found by name)",
    )
    add(
        "--nature",
        choices=("worst", "best"),
        help="how probabilities fall within a model's intervals, for you (default: worst)",
    )
    add("--sheet", metavar="NAME", help="the sheet to take from a workbook with several models")
    add("--outcome", metavar="ID", help="the model to take from a table with an idoutcome column")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a table's decimal mark, . or ,")
    add("--encoding", metavar="NAME", help="a text file's code page, such as cp1251")
    add("--max-bytes", type=count, metavar="N", help="how far a compressed file may expand")
    add("--normalize", action="store_true", help="rescale probabilities that do not sum to 1")
    add("--substochastic", action="store_true", help="take what they lack as stopping")
    add("--dtype", choices=("float32", "float64"), help="the precision (default float64)")
