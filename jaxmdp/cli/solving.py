"""`jaxmdp solve`."""

import argparse
import decimal
from pathlib import Path
from typing import Any

import numpy as np

import jaxmdp as jm
from jaxmdp.cli import limits, report
from jaxmdp.cli.question import Posed, Question
from jaxmdp.io.description import action_names
from jaxmdp.models.names import Names, initial_states, policy_at


def run(options: argparse.Namespace) -> bool:
    """Solve and report. Returns whether the run converged."""
    question = Question(options)
    values = question.single_values()
    report.check_outputs(options, (".csv", ".json", ".npz"))
    posed = question.pose(*question.load(values), values.get("discount"))
    state = question.state(posed.model)
    if options.at_most or options.at_least:
        if (status := limits.run(question, posed, state)) is jm.Status.INTERRUPTED:
            raise KeyboardInterrupt
        return status is jm.Status.CONVERGED
    history = options.plot is not None and posed.criterion.policy_steps is None
    solution = jm.solve(
        posed.model, posed.criterion, history=history, engine=options.engine, **question.settings()
    )
    try:
        if options.out is not None:
            _write(options, posed, solution, state)
        if options.plot is not None:
            _plot(options, posed, solution)
    finally:
        # A full disk must not cost the answer.
        if options.json:
            print(report.as_json(_data(options, posed, solution, state)))
        else:
            _print(options, posed, solution, state)
    if solution.status is jm.Status.INTERRUPTED:
        raise KeyboardInterrupt
    return bool(solution.converged)


def _print(
    options: argparse.Namespace, posed: Posed, solution: jm.Solution, state: int | None
) -> None:
    model, actions = posed.model, policy_at(solution.policy, None)
    names, initial = Names.of(model), initial_states(model)

    def row(state: int) -> list[str]:
        bounds = report.bounded(solution, state)
        bias = [] if solution.bias is None else [report.number(solution.bias[state])]
        action = names.action(state, int(actions[state]))
        return [names.state(state), *bounds, *bias, action]

    method = f" of {solution.solver}" if solution.solver else ""
    loss = report.number(solution.policy_loss, decimal.ROUND_CEILING, 2)
    facts = {
        "model": f"{options.model}, {model.n_states:,} states",
        "question": posed.words,
        "status": f"{solution.status!s} after {solution.iterations:,} iterations{method}",
        "policy loss": f"at most {loss}",
    }
    if options.state is None and len(initial) > 1:
        values = solution.value[initial]
        lower = report.number(solution.lower[initial].min(), decimal.ROUND_FLOOR)
        upper = report.number(solution.upper[initial].max(), decimal.ROUND_CEILING)
        facts["initial states"] = (
            f"{report.some_states(names, initial)} have values from {report.number(values.min())} "
            f"to {report.number(values.max())}, all in [{lower}, {upper}]"
        )
    elif state is not None:
        name, value, lower, upper, *_, action = row(state)
        title = "initial state" if options.state is None else "state"
        facts[title] = f"{name} has value {value} in [{lower}, {upper}], action {action}"
    report.print_facts(facts)
    header = ["state", "value", "lower", "upper", *["bias"] * (solution.bias is not None)]
    header.append("action" if solution.policy.ndim == 1 else "first action")
    report.print_table(
        header, list(map(row, range(model.n_states)[: options.rows])), model.n_states
    )


def _fields(solution: jm.Solution) -> dict[str, np.ndarray]:
    fields = {name: getattr(solution, name) for name in ("value", "lower", "upper", "bias")}
    return {name: field for name, field in fields.items() if field is not None}


def _data(
    options: argparse.Namespace, posed: Posed, solution: jm.Solution, state: int | None
) -> dict[str, Any]:
    model = posed.model
    data = {
        "model": options.model,
        "question": posed.words,
        "sense": model.sense,
        "n_states": model.n_states,
        "status": str(solution.status),
        "converged": bool(solution.converged),
        "iterations": solution.iterations,
        "solver": solution.solver,
        "engine": solution.engine,
        "policy_loss": solution.policy_loss,
        "initial_state": model.initial_state,
        "initial_states": initial_states(model),
        "result": None,
    }
    if state is not None:
        fields = _fields(solution) | {"action": policy_at(solution.policy, None)}
        data["result"] = {"state": state} | {name: field[state] for name, field in fields.items()}
    data |= _fields(solution) | {"policy": solution.policy}
    if model.description.state_names is not None:
        data["state_names"] = list(model.description.state_names)
    if (names := Names.of(model)).names_actions:
        data["policy_names"] = action_names(model.description, solution.policy)
    data |= report.grid_values(names.states, "state", np.arange(model.n_states))
    data |= report.grid_values(names.actions, "policy", np.asarray(solution.policy))
    return data


def _write(
    options: argparse.Namespace, posed: Posed, solution: jm.Solution, state: int | None
) -> None:
    suffix = Path(options.out).suffix.lower()
    if suffix == ".npz":
        jm.save(solution, options.out)
    elif suffix == ".json":
        report.write_json(options.out, _data(options, posed, solution, state))
    else:
        from jaxmdp.io.text_output import write_csv

        policy = np.asarray(solution.policy)
        actions = {"action": policy}
        if policy.ndim == 2:
            actions = {f"action_{step}": row for step, row in enumerate(policy)}
        states = np.arange(posed.model.n_states)
        write_csv(options.out, report.csv_columns(posed.model, states, _fields(solution) | actions))


def _plot(options: argparse.Namespace, posed: Posed, solution: jm.Solution) -> None:
    has_history = solution.history is not None and len(solution.history.width) > 0
    has_policy = solution.policy.size > 0
    figure, axes = report.new_figure(1 + has_policy + has_history)
    jm.plot.value(solution, posed.model, ax=axes[0])
    if has_policy:
        jm.plot.policy(solution, posed.model, ax=axes[1])
    if has_history:
        jm.plot.convergence(solution, ax=axes[-1])
    report.save_figure(figure, options.plot, f"{Path(options.model).name}: {posed.words}")
