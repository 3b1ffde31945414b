"""Turning flat lists of numbers into the fields of a `Table`, and back."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmdp.backend import signs
from jaxmdp.backend.arrays import Array, as_array, gather, has_tracer, is_traced, namespace
from jaxmdp.backend.host.memory import may_have_accelerator
from jaxmdp.backend.host.ragged import run_sums, starts_of
from jaxmdp.backend.precision import fits_float32
from jaxmdp.backend.rounding import Accuracy
from jaxmdp.backend.signs import lifted, narrowed
from jaxmdp.backend.tangents import frozen
from jaxmdp.graph.pairs import Pairs
from jaxmdp.models import validation
from jaxmdp.models.pattern import Pattern
from jaxmdp.models.table import numbers
from jaxmdp.models.table.layout import Layout, plan_layout
from jaxmdp.models.table.means import Rewards, expected_rewards
from jaxmdp.models.table.numbers import GivenRewards, Transitions
from jaxmdp.models.validation import RowRule, pair_sums

Fields = dict[str, Any]


class Listed(NamedTuple):
    """A pattern with a probability per entry and a maximised reward per pair."""

    pattern: Pattern
    probabilities: Array
    traced_successors: Array | None
    rewards: Array

    def pairs(self, rule: RowRule) -> Pairs:
        """Leave out zeros and inadmissible pairs. Traced numbers are taken to fit the pattern."""
        pattern, probabilities, _, rewards = self
        n_pairs, starts, successors = len(pattern.states), pattern.starts, pattern.successors
        stops = np.zeros(n_pairs, bool) if pattern.stops is None else pattern.stops
        rewards = lifted(rewards) if has_tracer(rewards) else rewards
        valid = namespace(rewards).all(rewards < np.inf)
        support = probabilities > 0
        known = np.ones(len(support), bool) if pattern.support is None else pattern.support
        if has_tracer(support):
            valid, support = valid & (support == known).all(), known
            if rule.substochastic:
                slack = validation.stopping_slack(pattern, probabilities, rule, probabilities.dtype)
                valid &= ((pair_sums(pattern, probabilities) < 1 - slack) == stops).all()
        elif probabilities.dtype == np.float32:
            # A transition that is too unlikely for float32 still decides what can be reached.
            support |= known
        if successors is None or not support.all():
            entries = np.flatnonzero(support)
            successors = entries % pattern.n_states if successors is None else successors[entries]
            starts = starts_of(run_sums(np.asarray(support), starts, np.int64))
            probabilities = gather(probabilities, entries)
        lists = (pattern.states, pattern.actions, starts, successors.astype(np.int32, copy=False))
        pairs = Pairs(
            pattern.n_states, *lists, probabilities, rewards, stops, pattern.sources, valid
        )
        admissible = rewards != -np.inf
        if has_tracer(admissible):
            return pairs._replace(valid=valid & admissible.all())
        if admissible.all():
            return pairs
        usable = np.bincount(pattern.states[admissible], minlength=pattern.n_states) > 0
        return pairs.select(np.asarray(admissible))._replace(valid=valid & usable.all())


def on_device(tree: Any) -> Any:
    """The tree on the accelerator, if there may be one. XLA on a CPU reads NumPy's own memory.

    Inside `jit` concrete arrays stay on the host, where graph analysis can still read them.
    """
    if is_traced() or not may_have_accelerator():
        return jax.tree.map(lambda leaf: leaf if has_tracer(leaf) else np.asarray(leaf), tree)
    return jax.device_put(tree)


def _reward_fields(
    layout: Layout, rewards: Rewards, expectation: Array | int, poisoned: Array | None, dtype: Any
) -> Fields:
    slots = layout.to_slots(narrowed(rewards.values, dtype), -np.inf)
    if poisoned is not None:
        slots = namespace(slots, poisoned).where(poisoned & (slots != -np.inf), np.nan, slots)
    errors = [narrowed(as_array(error), dtype) for error in (expectation, *rewards[1:])]
    fields = on_device({"slot_rewards": slots, "errors": Accuracy(*frozen(errors))})
    return fields | {"fits_float32": has_tracer(slots) or fits_float32(np.asarray(slots))}


def store(
    rows: Transitions, rewards: Rewards, dtype: Any, successors: Array | None = None
) -> Fields:
    """Store numbers that are already checked and normalised."""
    pattern, probabilities = rows.pattern, narrowed(rows.probabilities, dtype)
    layout = plan_layout(pattern, probabilities)
    depth = min(layout.packing.depth, numbers.most_terms(pattern, probabilities))
    poisoned = None if rows.sound is None else layout.to_slots(~rows.sound, False)
    successors = pattern.successors if successors is None else successors
    fields = _reward_fields(layout, rewards, depth + rows.roundings, poisoned, dtype)
    leaves = {
        "rows": layout.to_rows(probabilities, successors, rows.divisors),
        "row_of": None if layout.row_of_pair is None else layout.to_slots(layout.row_of_pair, 0),
        "owners": layout.slots.owners,
        "poisoned": poisoned,
        "rounded": np.zeros(len(pattern.states), bool) if rows.rounded is None else rows.rounded,
    }
    return fields | on_device(leaves) | {"layout": layout, "precision": np.dtype(dtype).name}


def _checked_rewards(rows: Transitions, given: GivenRewards, sign: int, dtype: Any) -> Rewards:
    if given.per_entry:
        rewards = expected_rewards(rows, given.values, dtype)
    else:
        rewards = Rewards(given.values)
    if not has_tracer(rewards.values):
        validation.check_rewards(rows.pattern, rewards.values, sign)
        validation.check_range(rows.pattern, rewards.values, dtype)
    return rewards


def _entry_rewards(given: GivenRewards, dtype: Any) -> Fields:
    """Rewards per transition are kept as given, for when the probabilities are replaced."""
    values = given.values if not has_tracer(given.values) else narrowed(given.values, dtype)
    return {"entry_rewards": on_device(values) if given.per_entry else None}


def store_checked(
    pattern: Pattern,
    entries: Array,
    traced_successors: Array | None,
    given: GivenRewards,
    sign: int,
    rule: RowRule,
    dtype: Any,
) -> Fields:
    """Check, normalise and store the caller's numbers."""
    successors = pattern.successors if traced_successors is None else traced_successors
    barred = None if has_tracer(entries, successors, given.values) else given.barred(pattern)
    rows = numbers.normalise(pattern, entries, successors, rule, dtype, barred, not given.per_entry)
    rewards = _checked_rewards(rows, given, sign, dtype)
    return store(rows, rewards, dtype, traced_successors) | _entry_rewards(given, dtype)


def store_rewards(
    layout: Layout,
    rows: Transitions | None,
    given: GivenRewards,
    old: Accuracy,
    sign: int,
    poisoned: Array | None,
) -> Fields:
    """Check and store new rewards. The stored probabilities are needed if they are per entry."""
    dtype, expectation = old.expectation.dtype, as_array(old.expectation)
    rows = rows or Transitions(layout.pattern, np.zeros(0), None, expectation)
    rewards = _checked_rewards(rows, given, sign, dtype)
    if poisoned is not None and not has_tracer(poisoned, rewards.values):
        validation.refuse(
            layout.from_slots(poisoned) & (rewards.values > -np.inf),
            lambda pair: (
                f"{layout.pattern.place(pair)}: the pair's probabilities are not valid, so it must "
                "stay inadmissible; replace them along with the rewards"
            ),
        )
    fields = _reward_fields(layout, rewards, expectation, poisoned, dtype)
    return fields | _entry_rewards(given, dtype)


def store_scaled(listed: Listed, factors: Any, old: Accuracy, dtype: Any) -> Fields:
    """Store each probability times its factor, with the rewards unchanged."""
    pattern, probabilities, successors, rewards = listed
    factors = as_array(numbers.entry_values(pattern, factors, "the discount"), dtype)
    usable = (factors >= 0) & (factors < np.inf)
    wrong = pair_sums(pattern, (~usable & (probabilities > 0)).astype(np.float32)) > 0
    wrong = wrong & (rewards > -np.inf)
    if not has_tracer(wrong):
        validation.refuse(
            wrong,
            lambda pair: (
                f"{pattern.place(pair)}: a transition's discount is negative or not "
                "finite; give a number from 0 upwards"
            ),
        )
    scaled = probabilities * namespace(factors).where(usable, factors, 0)
    scaled = signs.keep_sign(scaled, signs.signs_of(probabilities)[0] & signs.signs_of(factors)[0])
    rows = Transitions(pattern, scaled, ~wrong, as_array(old.expectation) + 3)
    return store(rows, Rewards(rewards, old.reward, old.reward_error), dtype, successors)


def store_lists(pairs: Pairs, old: Accuracy) -> Fields:
    """Store trusted lists as they are."""
    shapes = ((len(pairs.states),), (len(pairs.successors),))
    lists = (pairs.states, pairs.actions, pairs.starts, pairs.successors)
    pattern = Pattern(pairs.n_states, *lists, *shapes, stops=pairs.stops)
    rows = Transitions(pattern, pairs.probabilities, None, as_array(old.expectation))
    rewards = Rewards(pairs.rewards, old.reward, old.reward_error)
    return store(rows, rewards, old.expectation.dtype)
