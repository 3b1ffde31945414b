"""A model as a transition CSV or in Storm's DRN."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmdp.backend.host.ragged import run_sums, starts_of
from jaxmdp.backend.host.storage import PathLike
from jaxmdp.graph.pairs import Pairs
from jaxmdp.io.description import action_names
from jaxmdp.io.text_output import as_text, csv_names, joined, write_csv, write_lines
from jaxmdp.models.base import Model
from jaxmdp.models.table.model import Table

STOPPED = "stopped"


def _with_final_state(pairs: Pairs) -> Pairs:
    """Send what each row lacks to a new last state that loops, since the formats have no stop."""
    if not pairs.stops.any():
        return pairs
    final, ends = pairs.n_states, pairs.starts[1:][pairs.stops]
    probabilities = np.asarray(pairs.probabilities, np.float64)
    lacking = np.maximum(1 - run_sums(probabilities, pairs.starts)[pairs.stops], 0)
    return pairs._replace(
        n_states=final + 1,
        states=np.append(pairs.states, final),
        actions=np.append(pairs.actions, 0),
        starts=starts_of(np.append(np.diff(pairs.starts) + pairs.stops, 1)),
        successors=np.append(np.insert(pairs.successors, ends, final), final),
        probabilities=np.append(np.insert(probabilities, ends, lacking), 1),
        rewards=np.append(pairs.rewards, 0),
    )


def _positive(pairs: Pairs) -> np.ndarray:
    """The probabilities. One that underflowed becomes the least there is, so that it is read."""
    probabilities = np.asarray(pairs.probabilities)
    return np.maximum(probabilities, np.finfo(probabilities.dtype).smallest_subnormal)


def _unique(names: Iterable[str]) -> list[str]:
    """The names, with underscores added until no two are alike."""
    found: dict[str, None] = {}
    for name in names:
        while name in found:
            name += "_"
        found[name] = None
    return list(found)


def _state_names(mdp: Model, n_states: int) -> list[str] | None:
    if (names := mdp.description.state_names) is None:
        return None
    return _unique([*map(str, names), STOPPED][:n_states])


def to_csv(mdp: Model, pairs: Pairs, path: PathLike) -> None:
    """A row for each transition, under CRAAM's headings, with names where the model has them."""
    pairs = _with_final_state(pairs)
    widths = np.diff(pairs.starts)
    rewards = np.repeat(pairs.rewards, widths)
    if isinstance(mdp, Table) and mdp.entry_rewards is not None and not pairs.stops.any():
        listed = mdp.listed()
        admissible = np.repeat(listed.rewards > -np.inf, listed.pattern.widths)
        own = np.asarray(mdp.entry_rewards)[admissible & (listed.probabilities > 0)]
        # A probability that underflows float32 is still listed, and keeps its pair's mean.
        rewards = rewards.astype(np.float64)
        rewards[np.asarray(pairs.probabilities) > 0] = own

    def named(numbers: np.ndarray, names: Any) -> Any:
        return numbers if names is None else csv_names(_unique(map(str, names))).take(numbers)

    states = _state_names(mdp, pairs.n_states)
    columns = {
        "idstatefrom": named(np.repeat(pairs.states, widths), states),
        "idaction": named(np.repeat(pairs.actions, widths), mdp.description.action_names),
        "idstateto": named(pairs.successors, states),
        "probability": _positive(pairs),
        "reward" if mdp.sense == "max" else "cost": mdp.sign * rewards,
    }
    write_csv(path, columns)


def _word(name: str) -> str:
    return re.sub(r'[\s\[\]"\x00-\x1f]|^[@/]', "_", name)


def _reward_models(mdp: Model, pairs: Pairs) -> dict[str, np.ndarray]:
    """The model's own rewards first, so that reading the file back chooses them."""
    own = getattr(mdp.description, "reward", None)
    models = {own: mdp.sign * np.asarray(pairs.rewards)}
    for name, values in getattr(mdp.description, "rewards", {}).items():
        added = len(pairs.states) - len(pairs.sources)
        models.setdefault(name, np.pad(values[pairs.sources], (0, added)))
    names = _unique(_word(name or "reward") for name in models)
    return dict(zip(names, models.values(), strict=True))


def _state_lines(mdp: Model, n_states: int) -> Any:
    labels = dict(mdp.labels)
    if not np.any(labels.get("init", False)):
        labels["init"] = np.arange(mdp.n_states) == (mdp.initial_state or 0)
    masks = [np.pad(mask, (0, n_states - mdp.n_states)) for mask in labels.values()]
    masks.append(np.arange(n_states) >= mdp.n_states)
    names = _unique(re.sub(r'["\[\]\x00-\x1f]', "_", name) for name in [*labels, STOPPED])
    parts = ["state ", np.arange(n_states)]
    for name, mask in zip(names, masks, strict=True):
        word = name if re.fullmatch(r"[^\W\d]\w*", name) else f'"{name}"'
        parts.append(pc.if_else(mask, as_text(f" {word}"), as_text("")))
    if (states := _state_names(mdp, n_states)) is not None:
        parts += ["\n//[", pc.replace_substring_regex(as_text(states), r"\pC", " "), "]"]
    return joined(*parts, "\n")


def to_drn(mdp: Model, pairs: Pairs, path: PathLike) -> None:
    """An MDP with its labels, names and reward models. Rewards are per pair."""
    actions = as_text(action_names(mdp.description, pairs.actions, pairs.states))
    pairs = _with_final_state(pairs)
    n_states, n_pairs, widths = pairs.n_states, len(pairs.states), np.diff(pairs.starts)
    actions = pa.concat_arrays([actions, as_text(["0"])])[:n_pairs]
    actions = pc.replace_substring_regex(actions, r"[\s\[\]\pC]", "_")
    rewards = _reward_models(mdp, pairs)
    lines = [
        _state_lines(mdp, n_states),
        joined("\taction ", actions, " [", joined(*rewards.values(), separator=", "), "]\n"),
        joined("\t\t", pairs.successors, " : ", _positive(pairs), "\n"),
    ]
    # Each line goes with a pair. A stable sort then puts a state before its first action.
    first_pairs = np.searchsorted(pairs.states, np.arange(n_states))
    owners = [first_pairs, np.arange(n_pairs), np.repeat(np.arange(n_pairs), widths)]
    order = np.argsort(np.concatenate(owners), kind="stable")
    header = (
        "// Written by jaxmdp\n@type: MDP\n@value_type: double\n@parameters\n\n@reward_models\n"
        f"{' '.join(rewards)} \n@nr_states\n{n_states}\n@nr_choices\n{n_pairs}\n@model\n"
    )
    write_lines(path, header, [pa.concat_arrays(lines).take(order)])
