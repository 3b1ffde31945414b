"""A table as the named arrays of a saved file, which do not depend on how tables are stored.

The file lists the admissible pairs and their transitions, with the position of each in the
caller's arrays. Rows are saved normalised, with a count of the roundings that they have suffered,
so bounds for the loaded model still hold for the numbers that the first one was built from.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmdp.backend.precision import precision_scope
from jaxmdp.errors import ModelError
from jaxmdp.io.description import FileDescription, PairNames
from jaxmdp.models import validation
from jaxmdp.models.base import NO_DESCRIPTION, Description
from jaxmdp.models.pattern import Pattern
from jaxmdp.models.table import assembly, numbers
from jaxmdp.models.table.means import Rewards, expected_rewards
from jaxmdp.models.table.model import Table
from jaxmdp.models.validation import RowRule

Parts = tuple[dict[str, Any], dict[str, Any]]


def take_apart(table: Table) -> Parts:
    """A table's JSON data and arrays."""
    if table.slot_rewards.ndim != 2:
        raise ModelError("this is a batch of models; save one at a time")
    pattern, probabilities, traced_successors, rewards = table.listed()
    validation.check_rewards(pattern, np.asarray(rewards), table.sign)
    summing = min(table.layout.packing.depth, numbers.most_terms(pattern, probabilities))
    per_entry, poisoned = table.entry_rewards, table.poisoned
    # A transition that is too unlikely for float32 still decides what can be reached.
    underflowed = np.flatnonzero(
        (probabilities == 0) & (True if pattern.support is None else pattern.support)
    )
    meta = {
        "n_states": pattern.n_states,
        "pair_shape": list(map(int, pattern.pair_shape)),
        "transition_shape": list(map(int, pattern.entry_shape)),
        "sense": table.sense,
        "stochastic": table.stochastic,
        **({"averaged": True} if table.averaged else {}),
        **table.rule._asdict(),
        "probability_roundings": float(table.accuracy.expectation) - summing,
        "reward_roundings": float(table.accuracy.reward),
        "reward_error": float(table.accuracy.reward_error),
    }
    arrays = {
        "states": pattern.states,
        "actions": pattern.actions,
        "starts": pattern.starts,
        "successors": pattern.successors if traced_successors is None else traced_successors,
        "probabilities": probabilities,
        "rewards": table.sign * rewards,
        "transition_rewards": None if per_entry is None else table.sign * np.asarray(per_entry),
        "pair_positions": pattern.pair_source,
        "transition_positions": pattern.entry_source,
        "stops": pattern.stops,
        "barred": pattern.barred,
        "underflowed": underflowed if len(underflowed) else None,
        "rounded": np.asarray(table.rounded) | (table.dtype != table.precision),
        "invalid_rows": None if poisoned is None else table.layout.from_slots(poisoned),
    }
    names, more = _description_parts(table.description)
    return meta | names, {k: v for k, v in (arrays | more).items() if v is not None}


def put_together(meta: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> Table:
    """The inverse of `take_apart`."""
    sign, probabilities = validation.check_sense(meta["sense"]), arrays["probabilities"]
    support = probabilities > 0
    support[arrays.get("underflowed", [])] = True
    pattern = Pattern(
        *(int(meta["n_states"]), arrays["states"], arrays["actions"], arrays["starts"]),
        *(arrays.get("successors"), tuple(meta["pair_shape"]), tuple(meta["transition_shape"])),
        pair_source=arrays.get("pair_positions"),
        entry_source=arrays.get("transition_positions"),
        dense="successors" not in arrays,
        support=None if support.all() else support,
        stops=arrays.get("stops"),
        barred=arrays.get("barred"),
    )
    rewards = Rewards(sign * arrays["rewards"], meta["reward_roundings"], meta["reward_error"])
    sound = ~arrays["invalid_rows"] if "invalid_rows" in arrays else None
    rows = numbers.Transitions(pattern, probabilities, sound, meta["probability_roundings"])
    _check(rows, rewards, sign, meta["stochastic"])
    per_entry = arrays.get("transition_rewards")
    rounded, zero = arrays.get("rounded"), rewards.values == 0
    if rounded is None and per_entry is not None and rewards.error > 0 and zero.any():
        # Such a file may hold a zero for a mean that merely rounded to zero.
        again = expected_rewards(rows, sign * per_entry, probabilities.dtype).values
        rewards = rewards._replace(values=np.where(zero, again, rewards.values))
    rounded = np.ones(len(zero), bool) if rounded is None else rounded.astype(bool)
    rows = rows._replace(rounded=rounded.reshape(len(zero)))
    with precision_scope():
        return Table(
            **assembly.store(rows, rewards, validation.choose_dtype(probabilities.dtype)),
            entry_rewards=None if per_entry is None else assembly.on_device(sign * per_entry),
            sense=meta["sense"],
            stochastic=bool(meta["stochastic"]),
            averaged=bool(meta.get("averaged")),
            rule=RowRule(bool(meta["normalize"]), bool(meta["substochastic"])),
            description=_description(meta, arrays),
        )


def _check(rows: numbers.Transitions, rewards: Rewards, sign: int, stochastic: bool) -> None:
    """Checksums catch damage. This catches a file that something else wrote wrongly."""
    pattern, probabilities = rows.pattern, np.asarray(rows.probabilities)
    values = np.asarray(rewards.values)
    positions = (
        (pattern.states, pattern.n_states),
        (pattern.pair_source, math.prod(pattern.pair_shape)),
        (pattern.entry_source, math.prod(pattern.entry_shape)),
    )
    sizes = {len(pattern.states), len(pattern.actions), len(pattern.widths), len(values)}
    if (
        len(sizes) != 1
        or (pattern.starts[0], pattern.starts[-1]) != (0, len(probabilities))
        or min(pattern.widths.min(), np.diff(pattern.states).min(initial=0)) < 0
        or any(at is not None and not 0 <= at.min() <= at.max() < end for at, end in positions)
        or (pattern.successors is not None and pattern.successors.max() >= pattern.n_states)
        or not min(rows.roundings, rewards.roundings, rewards.error) >= 0
    ):
        raise ModelError("its lists do not fit together")
    validation.check_rewards(pattern, values, sign)
    rule, barred = RowRule(not stochastic, not stochastic), values == -np.inf
    validation.checked_rows(pattern, probabilities, barred, rule, probabilities.dtype)


def _description_parts(description: Description) -> Parts:
    if description is NO_DESCRIPTION:
        return {}, {}
    initial = description.initial_state
    meta: dict[str, Any] = {
        "labels": list(description.labels),
        "initial_state": None if initial is None else int(initial),
    }
    for key in ("state_names", "action_names"):
        names = getattr(description, key)
        meta[key] = None if names is None else list(map(_plain, names))
    arrays: dict[str, Any] = {"labels": np.array(list(description.labels.values()), bool)}
    if isinstance(description, FileDescription):
        meta |= {"format": description.format, "reward": description.reward}
        meta["reward_models"] = list(description.rewards)
        # Under intervals some may be by pair and others by transition.
        models = [np.asarray(values, np.float64) for values in description.rewards.values()]
        if len({len(values) for values in models}) > 1:
            arrays |= {f"reward_models.{i}": values for i, values in enumerate(models)}
        else:
            arrays["reward_models"] = np.array(models, np.float64)
        if description.pair_names is not None:
            meta["pair_names"], arrays["pair_names"], _ = description.pair_names
    return meta, arrays


def _plain(name: Any) -> Any:
    """A name in JSON. Numbers and tuples keep their type, and anything else becomes text."""
    name = name.item() if isinstance(name, np.generic) else name
    if isinstance(name, tuple):
        return list(map(_plain, name))
    finite = type(name) is float and math.isfinite(name)
    return name if finite or name is None or type(name) in (int, bool) else str(name)


def _hashable(name: Any) -> Any:
    return tuple(map(_hashable, name)) if isinstance(name, list) else name


def _description(meta: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> Description:
    if "labels" not in meta:
        return NO_DESCRIPTION
    common: dict[str, Any] = {
        "labels": dict(zip(meta["labels"], arrays["labels"], strict=True)),
        "initial_state": meta["initial_state"],
        **{key: _hashable(meta[key]) for key in ("state_names", "action_names")},
    }
    if "format" not in meta:
        return Description(**common)
    pair_names = None
    if "pair_names" in meta:
        first = np.searchsorted(arrays["states"], np.arange(meta["n_states"]))
        pair_names = PairNames(tuple(meta["pair_names"]), arrays["pair_names"], first)
    apart = (arrays[f"reward_models.{i}"] for i in range(len(meta["reward_models"])))
    rewards = dict(zip(meta["reward_models"], arrays.get("reward_models", apart), strict=True))
    return FileDescription(
        **common,
        format=meta["format"],
        rewards=rewards,
        reward=meta["reward"],
        pair_names=pair_names,
    )
