"""`jaxmdp sweep`."""

import argparse
import itertools
from pathlib import Path
from typing import Any

import numpy as np

import jaxmdp as jm
from jaxmdp.cli import report
from jaxmdp.cli.question import Posed, Question
from jaxmdp.models.names import Names, policy_at
from jaxmdp.sensitivity.sweeps.results import SweepResult


def run(options: argparse.Namespace) -> bool:
    """Solve every combination of the parameters' values. Returns whether all converged."""
    question = Question(options)
    swept = {name: values for name, values in question.values.items() if len(values) > 1}
    if not swept:
        raise ValueError("nothing varies; give a range, such as --discount 0.5:0.99:50, or a list")
    if options.plot is not None and len(swept) > 2:
        raise ValueError(f"--plot shows one or two parameters, and {len(swept)} vary")
    report.check_outputs(options, (".csv", ".json"))
    first = {name: values[0] for name, values in question.values.items()}
    posed = question.pose(*question.load(first), first.get("discount"))
    if "discount" in swept:
        posed = posed._replace(words=posed.words.partition(" at discount ")[0])
    state = question.state(posed.model) or 0
    shaping = list(filter(question.shapes_model, swept))

    def problem(**values: Any) -> tuple[jm.Model, jm.Criterion]:
        parts = question.load(first | values) if shaping else (posed.model, None)
        return question.pose(*parts, (first | values).get("discount"))[:2]

    result = jm.sweep(problem, swept, **question.settings())
    # The first model's names serve only if no parameter changes them.
    same = bool(np.isin(result.n_states, (0, posed.model.n_states)).all()) and all(
        _named_alike(posed.model, question, first | {name: swept[name][-1]}) for name in shaping
    )
    named = posed.model if same else None
    try:
        if options.out is not None and Path(options.out).suffix.lower() == ".json":
            report.write_json(options.out, _data(options, posed, result, state))
        elif options.out is not None:
            _write_csv(options.out, result, named)
        if options.plot is not None:
            figure, axes = report.new_figure(1)
            jm.plot.sweep(result, ax=axes[0], state=state, mdp=named)
            report.save_figure(figure, options.plot, f"{Path(options.model).name}: {posed.words}")
    finally:
        if options.json:
            print(report.as_json(_data(options, posed, result, state)))
        else:
            _print(options, posed, result, state, named)
    return bool(result.converged.all())


def _named_alike(model: jm.Model, question: Question, values: dict[str, Any]) -> bool:
    """Whether a ready-made problem keeps its grids at other values."""
    try:
        return Names.of(question.load(values)[0]) == Names.of(model)
    except ValueError:
        return False


def _parameters(result: SweepResult, index: tuple[int, ...]) -> dict[str, Any]:
    return {name: result.parameters[name][i] for name, i in zip(result.axes, index, strict=True)}


def _print(
    options: argparse.Namespace,
    posed: Posed,
    result: SweepResult,
    state: int,
    named: jm.Model | None,
) -> None:
    regions, size, names = result.policy_regions(), result.status.size, Names.of(named)

    def row(index: tuple[int, ...]) -> list[str]:
        member, cells = result[index], ["-"] * 4
        if state < result.n_states[index]:
            action = int(policy_at(member.policy, None)[state])
            cells = [*report.bounded(member, state), names.action(state, action)]
        region = "-" if regions[index] < 0 else str(regions[index])
        return [*map(str, _parameters(result, index).values()), *cells, region, str(member.status)]

    report.print_facts(
        {
            "model": options.model,
            "question": posed.words,
            "status": f"{np.count_nonzero(result.converged):,} of {size:,} converged",
            "policies": f"{regions.max() + 1:,} different",
            "state": names.state(state),
        }
    )
    header = [*result.axes, "value", "lower", "upper", "action", "policy", "status"]
    indices = itertools.islice(np.ndindex(result.shape), options.rows)
    report.print_table(header, list(map(row, indices)), size)


def _data(
    options: argparse.Namespace, posed: Posed, result: SweepResult, state: int
) -> dict[str, Any]:
    def member(index: tuple[int, ...]) -> dict[str, Any]:
        solution = result[index]
        names = ("iterations", "policy_loss", "value", "lower", "upper", "policy")
        return {
            "parameters": _parameters(result, index),
            "status": str(solution.status),
            "converged": bool(solution.converged),
            "error": result.errors.get(index),
            **{name: getattr(solution, name) for name in names},
        }

    return {
        "model": options.model,
        "question": posed.words,
        "sense": posed.model.sense,
        "state": state,
        "converged": bool(result.converged.all()),
        "parameters": result.parameters,
        "members": list(map(member, np.ndindex(result.shape))),
    }


def _write_csv(path: str, result: SweepResult, named: jm.Model | None) -> None:
    """A row for each member and state. A member without an answer has one row."""
    from jaxmdp.io.text_output import csv_names, write_csv

    sizes = result.n_states.reshape(-1)
    members, states = np.nonzero(np.arange(len(result.states)) < np.maximum(sizes, 1)[:, None])
    index = np.unravel_index(members, result.shape)
    columns = {
        name: values if values.dtype.kind in "iuf" else csv_names(values.astype(str))
        for name, values in _parameters(result, index).items()  # type: ignore[arg-type]
    }
    fields = {name: getattr(result, name)[*index, states] for name in ("value", "lower", "upper")}
    if result.policy.size:
        fields["action"] = result.policy.reshape(*result.shape, -1)[*index, states]
    columns |= (
        {"state": states} | fields if named is None else report.csv_columns(named, states, fields)
    )
    statuses = csv_names([str(jm.Status(code)) for code in result.status.flat]).take(members)
    write_csv(path, columns | {"policy_loss": result.policy_loss[index], "status": statuses})
