"""`jaxmdp solve` with `--at-most` or `--at-least`."""

import argparse
import decimal
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxmdp as jm
from jaxmdp.cli import report
from jaxmdp.cli.question import Posed, Question, on_pairs
from jaxmdp.models.names import Names


class _Limit(NamedTuple):
    """`sign` times what `name` adds up to is at most `sign` times `level`."""

    name: str
    sign: int
    level: float

    @property
    def words(self) -> str:
        return "at most" if self.sign > 0 else "at least"


def run(question: Question, posed: Posed, state: int | None) -> jm.Status:
    """Solve within the limits, and report."""
    options, model, settings = question.options, posed.model, question.settings()
    if settings.pop("solver") or options.plot or (options.out or "").lower().endswith(".npz"):
        raise ValueError("--at-most and --at-least take no --solver, --plot or --out FILE.npz")
    if options.reach is not None:
        raise ValueError("--at-most and --at-least do not go with --reach; use --total LABEL")
    limits = [_parsed(text, 1) for text in options.at_most]
    limits += [_parsed(text, -1) for text in options.at_least]
    costs = [limit.sign * _amounts(model, limit.name) for limit in limits]
    levels = [limit.sign * limit.level for limit in limits]
    best = jm.solve_constrained(
        model, posed.criterion, costs, levels, state, engine=options.engine, **settings
    )
    columns = _policy_columns(model, best.policy)
    data = {"model": options.model, "question": posed.words, "status": str(best.status)}
    data |= {name: getattr(best, name) for name in ("converged", "value", "lower", "upper")}
    found = zip(limits, best.costs, best.multipliers, strict=True)
    data["limits"] = [
        {"name": own.name, own.words.replace(" ", "_"): own.level}
        | {"proven": own.sign * cost, "multiplier": multiplier}
        for own, cost, multiplier in found
    ]
    data |= {"iterations": best.iterations, "start": state or 0, "policy": columns}
    try:
        if options.out is not None and Path(options.out).suffix.lower() == ".json":
            report.write_json(options.out, data)
        elif options.out is not None and columns is not None:
            from jaxmdp.io.text_output import write_csv

            fields = {name: part for name, part in columns.items() if name != "state"}
            write_csv(options.out, report.csv_columns(model, columns["state"], fields))
    finally:
        if options.json:
            print(report.as_json(data))
        else:
            _print(options, model, data, limits)
    return best.status


def _parsed(text: str, sign: int) -> _Limit:
    name, _, level = text.rpartition("=")
    try:
        if name and math.isfinite(float(level)):
            return _Limit(name, sign, float(level))
    except ValueError:
        pass
    raise ValueError(f"the limit {text!r} is not NAME=NUMBER, as in --at-most fuel=20")


def _amounts(model: jm.Model, name: str) -> np.ndarray:
    """A reward model, or else 1 for each step in the states of a label."""
    if name in (rewards := getattr(model.description, "rewards", {})):
        return np.asarray(rewards[name])
    try:
        inside = jm.states_where(model, name).astype(float)
    except ValueError as error:
        others = f"; its reward models are {', '.join(rewards)}" if rewards else ""
        raise ValueError(f"{error}{others}") from None
    return inside if len(model.pair_shape) == 2 else on_pairs(model, inside, 0)


def _policy_columns(model: Any, policy: Any) -> dict[str, np.ndarray] | None:
    """A row for each action that may be taken. In a mixture, `draw` numbers the policies."""
    if policy is None:
        return None
    if not isinstance(policy, jm.Randomized):
        places = np.indices(policy.policies.shape).reshape(policy.policies.ndim, -1)
        names = ("draw", "state") if len(places) == 2 else ("draw", "step", "state")
        chosen = {"action": policy.policies.ravel(), "probability": policy.probabilities[places[0]]}
        return dict(zip(names, places, strict=True)) | chosen
    chances = policy.probabilities.reshape(-1, math.prod(model.pair_shape))
    steps, used = np.nonzero(chances)
    if len(model.pair_shape) == 2:
        states, actions = np.divmod(used, model.pair_shape[1])
    else:
        pairs, listed = model.pairs(), np.zeros(model.pair_shape, int)
        listed[pairs.sources] = np.arange(len(pairs.sources))
        states, actions = pairs.states[listed[used]], pairs.actions[listed[used]]
    columns = {} if policy.probabilities.shape == model.pair_shape else {"step": steps}
    return columns | {"state": states, "action": actions, "probability": chances[steps, used]}


def _print(
    options: argparse.Namespace, model: jm.Model, data: dict[str, Any], limits: list[_Limit]
) -> None:
    names, columns = Names.of(model), data["policy"]
    lower = report.number(data["lower"], decimal.ROUND_FLOOR)
    upper = report.number(data["upper"], decimal.ROUND_CEILING)
    facts = {
        "model": f"{options.model}, {model.n_states:,} states",
        "question": f"{data['question']}, from state {names.state(data['start'])}",
        "status": f"{data['status']} after {data['iterations']:,} solves",
        "value": f"{report.number(data['value'])} in [{lower}, {upper}]",
    }
    for limit, found in zip(limits, data["limits"], strict=True):
        rounding = decimal.ROUND_CEILING if limit.sign > 0 else decimal.ROUND_FLOOR
        proven = f"{limit.words} {report.number(found['proven'], rounding)}, " if columns else ""
        multiplier = report.number(found["multiplier"], digits=6)
        facts[f"{limit.name} {limit.words} {limit.level:g}"] = f"{proven}multiplier {multiplier}"
    report.print_facts(facts)
    if columns is not None:
        rows = [
            [*map(str, first), names.state(s), names.action(s, a), report.number(p)]
            for *first, s, a, p in zip(
                *(x[: options.rows].tolist() for x in columns.values()), strict=True
            )
        ]
        report.print_table(list(columns), rows, len(columns["state"]))
