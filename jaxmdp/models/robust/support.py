"""The graph of a robust model, where nature cannot change it."""

from typing import NamedTuple

import numpy as np

from jaxmdp.backend.arrays import Array, as_array, gather, has_tracer, namespace
from jaxmdp.backend.signs import lifted
from jaxmdp.graph.pairs import Pairs
from jaxmdp.models import validation
from jaxmdp.models.pattern import Pattern
from jaxmdp.models.robust.build import Robust, on_host_if_concrete


class Support(NamedTuple):
    """The transitions that nature keeps positive, and where each listed pair is in the model.

    The lists' probabilities are ones, and their rewards are each pair's greatest, or else least.
    """

    pairs: Pairs
    loses: Array
    """`[L]`: whether some reward of the pair is negative."""
    rows: Array
    slots: np.ndarray


def fixed_support(model: Robust, policy: Array | None, ended: np.ndarray, name: str) -> Support:
    """The support of the pairs of a `policy`, or of all. Where it has `ended`, it may change."""
    table, possible = model.nominal, model.possible()
    listed = table.listed()
    pattern, rewards = listed.pattern, lifted(as_array(listed.rewards))
    least = rewards
    if table.entry_rewards is not None:
        paid = lifted(as_array(table.entry_rewards))
        xp = namespace(paid, rewards)
        known = possible if not has_tracer(possible) else _assumed(pattern, len(paid))
        gains, loses = (
            validation.pair_sums(pattern, (known & (sign * paid > 0)).astype(np.float32)) > 0
            for sign in (1, -1)
        )
        signs = xp.where(gains, 1, xp.where(loses, -1, 0))
        rewards = xp.where(rewards > -np.inf, signs, rewards).astype(model.dtype)
        least = xp.where(loses, -1, 0)
    pairs = listed._replace(probabilities=possible.astype(float), rewards=rewards).pairs(table.rule)
    if policy is not None:
        pairs = pairs.select(np.asarray(policy)[pairs.states] == pairs.actions)
    order = np.empty(int(np.prod(pattern.pair_shape)), np.int64)
    order[pattern.sources] = np.arange(len(pattern.states))
    own = order[pairs.sources]
    slots = table.layout.from_slots(np.arange(model.slot_rewards.size, dtype=np.int32))[own]
    rows = gather(as_array(model.row_of).reshape(-1), slots)

    with on_host_if_concrete([bundle.nature for bundle in model.bundles]) as natures:
        cut = [(n.avoidable() & n.possible).any(0) & (n.possible.sum(0) > 1) for n in natures]
    cuts = gather(namespace(cut).concatenate(cut), rows) & ~ended[pairs.states]
    if not has_tracer(cuts):
        validation.refuse(
            cuts,
            lambda pair: (
                f"{pattern.place(own[pair])}: nature can take all probability from a successor, "
                f"which makes {name} a game on a changing graph; keep every probability positive "
                "with positive lower ends or a smaller set, or use Discounted or a number of steps"
            ),
        )
    sound = gather(as_array(model.slot_rewards).reshape(-1), slots) < np.inf
    ones = np.ones(len(pairs.successors), model.dtype)
    pairs = pairs._replace(probabilities=ones, valid=pairs.valid & ~cuts.any() & sound.all())
    return Support(pairs, gather(least, own) < 0, rows, np.asarray(slots))


def _assumed(pattern: Pattern, count: int) -> np.ndarray:
    """Traced numbers are taken to have the table's support, and are invalid if they do not."""
    return np.ones(count, bool) if pattern.support is None else pattern.support
