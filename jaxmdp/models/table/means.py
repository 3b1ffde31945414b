"""The expected reward of each pair, from rewards per transition, with its error."""

from typing import Any, NamedTuple

import numpy as np

from jaxmdp.backend import signs
from jaxmdp.backend.arrays import Array, as_array, namespace
from jaxmdp.backend.rounding import allowance, underflow, unit_roundoff
from jaxmdp.backend.tangents import frozen
from jaxmdp.models.table.numbers import Transitions, changed_by, in_units, most_terms
from jaxmdp.models.validation import pair_rows, pair_sums


class Rewards(NamedTuple):
    """One maximised reward per pair, and its error in the terms of `Accuracy`."""

    values: Array
    roundings: Array | int = 1
    error: Array | float = 0.0


def expected_rewards(rows: Transitions, given: Array, dtype: Any) -> Rewards:
    """Average one reward per entry over each row. Entries of probability zero have no effect."""
    pattern, xp = rows.pattern, namespace(rows.probabilities, given)
    working = np.float64 if xp is np else dtype
    probabilities, rewards = (signs.narrowed(x, working) for x in (rows.probabilities, given))
    if xp is not np:
        probabilities, rewards = signs.lifted(probabilities), signs.lifted(rewards)
    happens, finite = probabilities > 0, xp.isfinite(rewards)

    def some(marks: Array) -> Array:
        if xp is np and not marks.any():
            return np.zeros(len(pattern.states), bool)
        return pair_sums(pattern, (happens & marks).astype(np.float32)) > 0

    amounts, largest = xp.where(finite, rewards, 0), np.finfo(working).max
    terms = probabilities * amounts
    with np.errstate(over="ignore"):
        means = xp.clip(pair_sums(pattern, terms), -largest, largest)
    wins, loses = some(amounts > 0), some(amounts < 0)
    mixed, zero = wins & loses, xp.abs(means) < np.finfo(working).tiny
    if xp is not np or (mixed & zero).any():
        fair = mixed & zero & _cancels(rows, given, working)
        means, wins, loses = means - xp.where(fair, frozen(means), 0), wins & ~fair, loses & ~fair
    means = signs.keep_sign(means, wins, loses)
    barred: Array = np.zeros((), bool)
    if xp is not np or not finite.all():
        barred = some(rewards == -np.inf)
        with np.errstate(invalid="ignore"):
            broken = pair_sums(pattern, xp.where(happens & ~(rewards < np.inf), rewards, 0))
        means = xp.where(barred, -np.inf, means + broken)

    # Rounding is relative to the terms, whose sizes add up to |mean| + 2 min(gains, losses).
    cancelled = np.zeros((), working)
    if xp is not np or mixed.any():
        with np.errstate(over="ignore"):
            gains, losses = (pair_sums(pattern, xp.maximum(sign * terms, 0)) for sign in (1, -1))
        cancelled = xp.where(barred, 0, xp.minimum(gains, losses)).max()
    width = most_terms(pattern, rows.probabilities)
    count: Array | int
    if xp is np and rows.given is not None and rows.probabilities.dtype == np.float64 != dtype:
        # Rows that are still in float64 make the mean almost exact for a float32 model.
        count, share = in_units(2 * width + 2, working, dtype), allowance(2 * width + 2, working)
    else:
        count = width + 2 + as_array(rows.roundings, dtype)
        share = as_array(allowance(count + 2, dtype), working)
    error = 2 * share * cancelled
    error += xp.where((mixed & ~barred).any(), as_array(underflow(dtype), working), 0)
    return Rewards(means, count, error + _faint(probabilities, amounts, width, dtype))


def _faint(probabilities: Array, rewards: Array, width: int, dtype: Any) -> Array:
    """What probabilities near underflow, which have no relative accuracy, can add to a mean.

    Against rewards below 1 / u, `flushed` covers that.
    """
    xp, tiny = namespace(probabilities, rewards), float(np.finfo(dtype).tiny)
    faint = (probabilities > 0) & (probabilities <= 2 * tiny)
    largest = xp.where(faint, xp.abs(rewards), 0).max()
    return xp.where(largest * unit_roundoff(dtype) > 1, largest * (2 * width * tiny), 0)


def _cancels(rows: Transitions, rewards: Array, working: Any) -> Array:
    """The pairs whose mean is exactly zero in the caller's own numbers."""
    pattern, weights = rows.pattern, rows.probabilities if rows.given is None else rows.given
    xp, inexact = namespace(weights, rewards), None if rows.given is not None else rows.rounded
    exact = ~(changed_by(pattern, weights, working) | changed_by(pattern, rewards, working))
    weights, rewards = frozen([signs.narrowed(x, working) for x in (weights, rewards)])
    weights, rewards = signs.lifted(weights), signs.lifted(rewards)
    usable = xp.isfinite(weights) & xp.isfinite(rewards)
    weights, rewards = xp.where(usable, weights, 0), xp.where(usable, rewards, 0)
    exact &= signs.cancels_exactly(weights, rewards, pair_rows(pattern))
    return exact if inexact is None else exact & ~inexact
