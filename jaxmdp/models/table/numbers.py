"""From the caller's probabilities and rewards to the flat, checked lists that a table stores."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxmdp.backend.arrays import Array, as_array, gather, has_tracer
from jaxmdp.backend.host.ragged import divided
from jaxmdp.backend.rounding import unit_roundoff
from jaxmdp.backend.signs import keep_sign, narrowed
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.pattern import Pattern
from jaxmdp.models.validation import RowRule, pair_sums


def _in_pattern_order(values: Array, source: np.ndarray | None) -> Array:
    flat = values.reshape(-1)
    return flat if source is None else gather(flat, source)


def pair_values(pattern: Pattern, values: Any, name: str) -> Array:
    """One number per pair of the pattern, from an array in the caller's layout."""
    values = validation.numbers(values, name)
    if values.shape != pattern.pair_shape:
        raise ModelError(f"{name} has shape {values.shape}; expected {pattern.pair_shape}")
    return _in_pattern_order(values, pattern.pair_source)


def entry_values(pattern: Pattern, values: Any, name: str, only_pattern: bool = False) -> Array:
    """One number per entry of the pattern, from an array or matrix in the caller's layout.

    With `only_pattern`, a matrix may hold nothing outside the pattern.
    """
    if not sparse.issparse(values):
        values = validation.numbers(values, name)
        if values.shape == pattern.entry_shape:
            if values.ndim == 1:
                return _in_pattern_order(values, pattern.entry_source)
            rows = values.reshape(-1, values.shape[-1])
            chosen = rows if pattern.pair_source is None else gather(rows, pattern.pair_source)
            return chosen.reshape(-1)
    elif pattern.dense:
        return entry_values(pattern, values.toarray(), name)
    matrix_shape = _matrix_shape(pattern)
    if values.shape != matrix_shape or pattern.successors is None:
        raise ModelError(f"{name} has shape {values.shape}; expected {pattern.entry_shape}")
    rows, columns = np.repeat(pattern.sources, pattern.widths), np.maximum(pattern.successors, 0)
    values = sparse.csr_array(values, copy=True) if sparse.issparse(values) else values
    found = values[rows, columns]
    if only_pattern:
        # An entry that the pattern lists twice must not count twice.
        repeats = sparse.csr_array((np.ones(len(rows)), (rows, columns)), matrix_shape)
        found = as_array(found, np.float64) / repeats[rows, columns]
        if not has_tracer(values):
            listed = sparse.csr_array(values != 0)[pattern.sources]
            outside = (listed > (repeats != 0)[pattern.sources]).sum(1) > 0
            validation.refuse(
                outside,
                lambda pair: (
                    f"{pattern.place(pair)}: {name} has a transition outside the "
                    "model's pattern; build a new model"
                ),
            )
    return found


class GivenRewards(NamedTuple):
    """Maximised rewards in the pattern's order, one per pair or one per entry."""

    values: Array
    per_entry: bool

    def barred(self, pattern: Pattern) -> Array:
        """Which pairs concrete rewards mark inadmissible whatever their probabilities."""
        if not self.per_entry:
            return self.values == -np.inf
        return (pair_sums(pattern, self.values != -np.inf) == 0) & (pattern.widths > 0)


def given_rewards(pattern: Pattern, rewards: Any, sign: int) -> GivenRewards:
    """Read rewards per pair, per transition, per state, or per state and successor.

    Where a shape could mean two of these, it means the first.
    """
    rewards, n_states = _shaped(pattern, rewards), pattern.n_states
    per_entry = rewards.shape not in (pattern.pair_shape, (n_states,))
    if rewards.shape == pattern.pair_shape:
        values = pair_values(pattern, rewards, "rewards")
    elif rewards.shape in (pattern.entry_shape, _matrix_shape(pattern)):
        values, per_entry = entry_values(pattern, rewards, "rewards"), True
    elif rewards.shape == (n_states,):
        values = gather(rewards, pattern.states)
    elif rewards.shape == (n_states, n_states) and (ends := pattern.entry_successors()) is not None:
        rewards = sparse.csr_array(rewards) if sparse.issparse(rewards) else rewards
        values = rewards[np.repeat(pattern.states, pattern.widths), ends]
    else:
        raise ModelError(
            f"rewards has shape {rewards.shape}; expected {pattern.pair_shape}, one per pair, "
            f"{pattern.entry_shape}, one per transition, ({n_states},), one per state, or "
            f"{(n_states, n_states)}, one per state and successor"
        )
    barred = pattern.barred
    if barred is not None and rewards.shape == pattern.pair_shape and not has_tracer(rewards):
        validation.refuse(
            np.isfinite(rewards.reshape(-1)[barred[:, 0]]),
            lambda i: (
                f"state {barred[i, 1]}, action {barred[i, 2]}: this pair had "
                "an infinite reward when the model was built, so its row was not kept; leave it "
                "infinite, or build a new model"
            ),
        )
    values = narrowed(values, np.float64)
    return GivenRewards(values.copy() if sign > 0 else -values, per_entry)


def _shaped(pattern: Pattern, rewards: Any) -> Any:
    """An array or sparse matrix. A single row or column, as of an `np.matrix`, becomes a vector."""
    rewards = rewards if sparse.issparse(rewards) else validation.numbers(rewards, "rewards")
    shape, exact = rewards.shape, (pattern.pair_shape, pattern.entry_shape, _matrix_shape(pattern))
    # A row as long as the actions are many would more likely be by action.
    vector = len(shape) == 2 and 1 in shape and shape not in (*exact, (1, *pattern.pair_shape[1:]))
    if sparse.issparse(rewards) and (vector or len(shape) == 1 or shape == pattern.pair_shape):
        rewards = rewards.toarray()
    return rewards.reshape(-1) if vector else rewards


def _matrix_shape(pattern: Pattern) -> tuple[int, ...] | None:
    """The shape of the matrix of a model that was built from pairs."""
    return (*pattern.pair_shape, pattern.n_states) if len(pattern.pair_shape) == 1 else None


class Transitions(NamedTuple):
    """Normalised rows: one probability per entry, with the pattern's support brought up to date.

    `sound` marks the usable pairs of traced data, and `roundings` bounds each entry's error.
    `given` holds the caller's own entries, while those are known, and `rounded` marks the pairs
    whose stored rows may differ from them. If there are `divisors`, the rows have yet to be divided
    by them, which storing can do without a copy.
    """

    pattern: Pattern
    probabilities: Array
    sound: Array | None
    roundings: Array | int
    given: Array | None = None
    rounded: Array | None = None
    divisors: np.ndarray | None = None


def normalise(
    pattern: Pattern,
    entries: Array,
    successors: Array | None,
    rule: RowRule,
    dtype: Any,
    barred: Array | None,
    defer: bool = False,
) -> Transitions:
    """Check and normalise the rows of all pairs but the `barred`.

    If some of the data is traced then `barred` is None, and nothing is raised. With `defer`, the
    result may have `divisors`.
    """
    probabilities: Array
    if barred is not None:
        sound = None
        if barred.any():
            # A later reward may admit the pair again, so a row that makes sense is kept.
            numbers = as_array(entries, np.float64)
            barred = barred & ~validation.normalise_traced(pattern, numbers, successors, rule)[1]
            sound = ~barred if barred.any() else None
        given, divisors, stops, positive = validation.checked_rows(
            pattern, np.asarray(entries), np.asarray(barred), rule, dtype
        )
        rounded, gentle = divisors != 1, divisors.max() < 2
        if defer and gentle and given.dtype == dtype == np.float64:
            pattern = measured(pattern, np.ones(1) if positive else given, rule, stops)
            terms = most_terms(pattern, given)
            return Transitions(pattern, given, sound, terms, entries, rounded, divisors)
        probabilities = divided(given, divisors, pattern.starts)
        probabilities = probabilities if gentle else keep_sign(probabilities, given > 0)
    else:
        # Concrete rows are judged in the caller's precision, which may show a smaller deficit.
        wide = not has_tracer(entries, successors) and entries.dtype == np.float64
        stops, rounded = None, np.ones(len(pattern.states), bool)
        probabilities, sound = validation.normalise_traced(
            pattern, entries if wide else narrowed(entries, dtype), successors, rule
        )
    if has_tracer(probabilities):
        pattern = dataclasses.replace(pattern, assumed=True)
        return Transitions(
            pattern, probabilities, sound, int(pattern.widths.max()) + 2, entries, rounded
        )
    rounded = rounded | changed_by(pattern, probabilities, dtype)
    pattern = measured(pattern, probabilities, rule, stops)
    roundings = in_units(most_terms(pattern, probabilities), probabilities.dtype, dtype)
    return Transitions(pattern, probabilities, sound, roundings, entries, rounded)


def changed_by(pattern: Pattern, entries: Array, dtype: Any) -> Array:
    """The pairs that have an entry which `dtype` does not hold exactly."""
    if entries.dtype.itemsize <= np.dtype(dtype).itemsize:
        return np.zeros(len(pattern.states), bool)
    changed = as_array(as_array(entries, dtype), entries.dtype) != entries
    return pair_sums(pattern, changed.astype(np.float32)) > 0


def measured(
    pattern: Pattern, probabilities: Array, rule: RowRule, stops: np.ndarray | None = None
) -> Pattern:
    """The pattern with the support of these normalised rows, and the pairs at which they stop."""
    if stops is None and rule.substochastic:
        slack = validation.stopping_slack(pattern, probabilities, rule, probabilities.dtype)
        stops = np.asarray(pair_sums(pattern, probabilities) < 1 - slack)
    support = np.asarray(probabilities) > 0
    return dataclasses.replace(
        pattern,
        support=None if support.all() else support,
        stops=stops if rule.substochastic and stops is not None and stops.any() else None,
        assumed=False,
    )


def most_terms(pattern: Pattern, probabilities: Array) -> int:
    """The most nonzero entries of a row. Adding a zero does not round."""
    if has_tracer(probabilities) or pattern.support is None:
        return max(int(pattern.widths.max()), 1)
    return max(int(pair_sums(pattern, pattern.support).max()), 1)


def in_units(roundings: int, working: Any, dtype: Any) -> int:
    """Roundings made in the `working` precision, and one more into `dtype`, counted in `dtype`."""
    if working == dtype == np.float64:
        return roundings
    return int(np.ceil(roundings * unit_roundoff(working) / unit_roundoff(dtype))) + 2
