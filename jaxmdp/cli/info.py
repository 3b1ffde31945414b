"""`jaxmdp info`."""

import argparse
from typing import Any

import numpy as np

import jaxmdp as jm
from jaxmdp.cli import problems, report
from jaxmdp.cli.question import Question
from jaxmdp.models.names import Names, initial_states


def run(options: argparse.Namespace) -> bool:
    """Describe a model."""
    question = Question(options)
    values = question.single_values()
    model, usual = question.load(values)
    data = {"model": options.model} | _facts(model)
    if question.problem is not None:
        data["about"] = getattr(jm.problems, question.problem).__doc__.split("\n")[0]
        data["parameters"] = problems.defaults(question.problem) | values
        if isinstance(usual, jm.Discounted) and np.ndim(usual.discount) == 0:
            data["usual_criterion"] = f"--discount {usual.discount}"
        elif isinstance(usual, jm.Average):
            data["usual_criterion"] = "--average"
    if options.json:
        print(report.as_json(data))
    else:
        initial = data.pop("initial_states")
        data["initial_state"] = report.some_states(Names.of(model), initial) or None
        shown = {key: fact for key, fact in data.items() if fact is not None and fact != {}}
        names = {key: key.removeprefix("n_").replace("_", " ") for key in shown}
        names["initial_state"] = "initial state" + "s" * (len(initial) > 1)
        report.print_facts({names[key]: _in_words(key, fact) for key, fact in shown.items()})
    return True


def _facts(model: jm.Model) -> dict[str, Any]:
    description = model.description
    facts = {"format": getattr(description, "format", None), "n_states": model.n_states}
    if hasattr(model, "states") and hasattr(model, "actions"):
        facts |= {"n_actions": model.actions.size}
        facts |= {"state_grid": repr(model.states), "action_grid": repr(model.actions)}
    elif (pairs := getattr(model, "nominal", model).pairs()) is not None:
        facts |= {"n_pairs": len(pairs.states), "n_transitions": len(pairs.successors)}
        facts["most_actions"] = int(np.bincount(pairs.states).max())
    rewards = getattr(description, "rewards", {})
    return facts | {
        "sense": model.sense,
        **({} if model.is_linear else {"uncertainty": vars(model)["kind"]}),
        "can_stop": not model.stochastic,
        "initial_state": model.initial_state,
        "initial_states": initial_states(model),
        "labels": {name: int(np.count_nonzero(mask)) for name, mask in model.labels.items()},
        "reward_models": {name: [values.min(), values.max()] for name, values in rewards.items()},
        "reward": getattr(description, "reward", None),
    }


def _in_words(key: str, fact: Any) -> str:
    if key == "labels":
        return ", ".join(f"{name} ({count:,})" for name, count in fact.items())
    if key == "reward_models":
        return ", ".join(f"{name!r} ({low:g} to {high:g})" for name, (low, high) in fact.items())
    if key == "parameters":
        words = (f"{name}={value}".replace(" ", "") for name, value in fact.items())
        return " ".join(word.replace("(", "").replace(")", "") for word in words)
    if isinstance(fact, bool):
        return "yes" if fact else "no"
    return repr(fact) if key == "reward" else f"{fact:,}" if key.startswith("n_") else str(fact)
