"""Checking and normalising a table's numbers.

Concrete numbers raise a `ModelError` that names the place. Traced ones cannot, so a bad pair
gets a NaN reward, which `Model.valid` finds.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxmdp.backend import signs
from jaxmdp.backend.arrays import Array, as_array, has_tracer, is_traced, namespace
from jaxmdp.backend.host.ragged import copy_of, run_sums, sums_and_least
from jaxmdp.backend.rounding import divide, unit_roundoff
from jaxmdp.backend.tangents import frozen
from jaxmdp.errors import ModelError
from jaxmdp.models import advice, frames
from jaxmdp.models.pattern import Pattern

ROW_SUM_TOLERANCE = 1e-5


class _Flags(NamedTuple):
    normalize: bool
    substochastic: bool


class RowRule(_Flags):
    """Which row sums are accepted besides one. Text is refused, since "no" would count as true."""

    def __new__(cls, normalize: Any = False, substochastic: Any = False) -> "RowRule":
        for name, flag in zip(cls._fields, (normalize, substochastic), strict=True):
            if isinstance(flag, str | bytes):
                raise ModelError(f"{name} is {flag!r}; use True or False")
        return super().__new__(cls, bool(normalize), bool(substochastic))


def check_sense(sense: str) -> int:
    """The factor that turns rewards of this sense into maximised ones."""
    if sense not in ("max", "min"):
        raise ModelError(f'sense is {sense!r}; use "max" or "min"')
    return 1 if sense == "max" else -1


def numbers(values: Any, name: str) -> Array:
    """`values` as an array of real numbers."""
    frames.check_columns(values, name)
    if isinstance(values, Mapping) or sparse.issparse(values):
        raise ModelError(f"{name} is a {type(values).__name__}; give an array of numbers")
    try:
        array = as_array(values)
        if array.dtype == object:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "fiub" and array.dtype != jnp.bfloat16:
        raise ModelError(f"{name} has type {array.dtype}; give real numbers")
    return array


def per_state(values: Any, name: str, n_states: int) -> Array:
    """`values` as one real number for each state."""
    array = numbers(values, name)
    if array.shape != (n_states,):
        raise ModelError(f"{name} has shape {array.shape}; expected ({n_states},)")
    return array


def integers(values: Any, name: str) -> Array:
    """`values` as an array of whole numbers."""
    array = numbers(values, name)
    if array.dtype.kind in "iu":
        return array
    if has_tracer(array):
        raise ModelError(f"{name} has type {array.dtype}; give integers")
    if (wrong := ~(np.abs(array) < 2**53) | (array != np.round(array))).any():
        place = [int(i) for i in np.argwhere(wrong)[0]]
        raise ModelError(f"{name}{place} is {array[tuple(place)]}; give whole numbers")
    return array.astype(np.int64)


def in_range(successors: Array, n_states: int) -> Array:
    """A copy as int32, with -1 for whatever is not a state."""
    xp = namespace(successors)
    if xp is np:
        copy, least, most = copy_of(np.asarray(successors), np.int32)
        if least >= 0 and most < n_states:
            return copy
    inside = (successors >= 0) & (successors < n_states)
    return xp.where(inside, successors.astype(np.int32), -1)


def choose_dtype(dtype: Any, *data: Array | None) -> np.dtype:
    """The precision asked for, or else float32 if that is all the data has, or else float64."""
    if dtype is None:
        kinds = [array.dtype for array in jax.tree.leaves(data)]
        floats = [kind for kind in kinds if jnp.issubdtype(kind, jnp.floating)]
        dtype = np.float32 if floats and all(kind.itemsize <= 4 for kind in floats) else np.float64
    if dtype not in (np.float32, np.float64, "float32", "float64", float, jnp.float32, jnp.float64):
        raise ModelError(f"dtype is {dtype}; bounds are derived for float32 and float64 only")
    return jax.dtypes.canonicalize_dtype(np.dtype(dtype)) if is_traced(data) else np.dtype(dtype)


def refuse(wrong: Array, message: Callable[[int], str]) -> None:
    """Raise for the first position at which `wrong` is set."""
    if wrong.any():
        others = int(np.count_nonzero(wrong)) - 1
        more = f" ({others} more like it)" if others else ""
        raise ModelError(message(int(np.argmax(wrong))) + more)


def pair_sums(pattern: Pattern, entries: Array) -> Array:
    """The sum over each pair's entries."""
    if not has_tracer(entries):
        return run_sums(np.asarray(entries), pattern.starts)
    widths = pattern.widths
    if (widths == widths[0]).all():
        return entries.reshape(len(widths), -1).sum(1)
    owners = np.repeat(np.arange(len(widths), dtype=np.int32), widths)
    return jax.ops.segment_sum(entries, owners, len(widths), indices_are_sorted=True)


def pair_repeat(pattern: Pattern, values: Array) -> Array:
    """Each pair's value, once for each of its entries."""
    widths = pattern.widths
    if not has_tracer(values):
        return np.repeat(values, widths)
    if (widths == widths[0]).all():
        return jnp.repeat(values, int(widths[0]))
    return values[np.repeat(np.arange(len(widths), dtype=np.int32), widths)]


def pair_rows(pattern: Pattern) -> signs.Rows:
    """The reductions over each pair's entries, in the entries' own type."""

    def reduction(on_host: np.ufunc, traced: Any) -> Callable[[Array], Array]:
        def reduce(entries: Array) -> Array:
            if not has_tracer(entries):
                return on_host.reduceat(np.pad(entries, (0, 1), "edge"), pattern.starts)[:-1]
            owners = np.repeat(np.arange(len(pattern.states), dtype=np.int32), pattern.widths)
            return traced(entries, owners, len(pattern.states), indices_are_sorted=True)

        return reduce

    sums, least = reduction(np.add, jax.ops.segment_sum), reduction(np.minimum, jax.ops.segment_min)
    return signs.Rows(sums, least, partial(pair_repeat, pattern), int(pattern.widths.max()))


def judge_sums(sums: Array, slack: Array | float, rule: RowRule) -> tuple[Array, Array]:
    """Which row sums are acceptable, and which leave a probability of stopping.

    A deficit within `slack` is rounding. It is normalised away like any sum near one.
    """
    xp = namespace(sums)
    if rule.substochastic:
        fine = sums < xp.inf if rule.normalize else sums <= 1 + ROW_SUM_TOLERANCE
        return fine, sums < 1 - slack
    if rule.normalize:
        return (sums > 0) & (sums < xp.inf), xp.zeros(sums.shape, bool)
    return xp.abs(sums - 1) <= ROW_SUM_TOLERANCE, xp.zeros(sums.shape, bool)


def row_scale(sums: Array, rescaled: Array, rule: RowRule) -> Array:
    """What to divide each row by.

    A substochastic row that sums to one begins to stop as soon as an entry falls, so there the
    division only removes rounding, and has no derivative.
    """
    xp = namespace(sums)
    if rule.substochastic:
        sums = xp.where(sums > 1 + ROW_SUM_TOLERANCE, sums, frozen(sums))
    return xp.where(rescaled, sums, 1)


def sum_slack(terms: Array, dtype: Any) -> Array:
    """The largest deficit that counts as rounding, in a row with so many nonzero `terms`."""
    slack = 2 * unit_roundoff(dtype) * terms
    return as_array(namespace(terms).minimum(slack, ROW_SUM_TOLERANCE), dtype)


def stopping_slack(pattern: Pattern, probabilities: Array, rule: RowRule, dtype: Any) -> Array:
    """The `sum_slack` of each row, where the rule needs it. Adding a zero does not round."""
    if not rule.substochastic:
        return np.zeros((), dtype)
    return sum_slack(pair_sums(pattern, (probabilities > 0).astype(np.float32)), dtype)


class Checked(NamedTuple):
    """Valid rows, what to divide each by, which of them stop, and whether no entry is zero."""

    entries: np.ndarray
    divisors: np.ndarray
    stops: np.ndarray
    positive: bool


def checked_rows(
    pattern: Pattern, probabilities: np.ndarray, barred: np.ndarray, rule: RowRule, dtype: Any
) -> Checked:
    """Check concrete rows, and find what normalises them. Those of `barred` pairs become zero."""
    # A deficit that float32 cannot show is real if the caller gave it in float64.
    dtype = np.float64 if probabilities.dtype == np.float64 else dtype
    if barred.any():
        probabilities = np.where(np.repeat(barred, pattern.widths), 0, probabilities)
    with np.errstate(over="ignore", invalid="ignore"):
        sums, least = sums_and_least(probabilities, pattern.starts, np.float64)
    ends = np.array([sums.min(), sums.max()])
    if not (least >= 0 and ends[1] < np.inf):

        def complaint(entry: int) -> str:
            pair = pattern.pair_of(entry)
            row = probabilities[pattern.starts[pair] : pattern.starts[pair + 1]]
            return f"{pattern.place(pair)}: a {advice.wrong_probability(probabilities[entry], row)}"

        refuse(~(probabilities >= 0) | np.isinf(probabilities), complaint)
    if pattern.successors is not None and pattern.successors.min(initial=0) < 0:
        refuse(
            (pattern.successors < 0) & (probabilities > 0),
            lambda entry: (
                f"{pattern.place(pattern.pair_of(entry))}: a successor with positive "
                f"probability is out of range; states are numbered 0 to {pattern.n_states - 1}"
            ),
        )
    if not rule.substochastic and judge_sums(ends, 0, rule)[0].all():
        return Checked(probabilities, sums, np.zeros(len(sums), bool), least > 0)
    slack = stopping_slack(pattern, probabilities, rule, dtype).astype(np.float64)
    fine, stops = judge_sums(sums, slack, rule)
    refuse(
        ~(fine | barred),
        lambda pair: (
            f"{pattern.place(pair)}: {advice.wrong_rows(pattern, probabilities, sums[pair])}"
        ),
    )
    return Checked(probabilities, np.where(stops | barred, 1.0, sums), np.asarray(stops), least > 0)


def normalise_traced(
    pattern: Pattern, probabilities: Array, successors: Array | None, rule: RowRule
) -> tuple[Array, Array]:
    """Normalised rows, and which pairs are sound. The rows of the others are zero."""
    xp = namespace(probabilities, successors)
    usable = (probabilities >= 0) & (probabilities < xp.inf)
    if successors is not None:
        usable &= (probabilities == 0) | (successors >= 0)
    dtype = probabilities.dtype
    probabilities = xp.where(usable, probabilities, 0)
    sums = pair_sums(pattern, probabilities).astype(dtype)
    fine, stops = judge_sums(sums, stopping_slack(pattern, probabilities, rule, dtype), rule)
    fine &= pair_sums(pattern, (~usable).astype(dtype)) == 0
    scale = pair_repeat(pattern, row_scale(sums, fine & ~stops, rule))
    normalised = signs.keep_sign(divide(probabilities, scale), probabilities > 0)
    return xp.where(pair_repeat(pattern, fine), normalised, 0), fine


def check_rewards(pattern: Pattern, rewards: Array, sign: int) -> None:
    """Refuse maximised rewards that are NaN or infinitely good, and states with no action."""
    refuse(
        ~(rewards < np.inf),
        lambda pair: (
            f"{pattern.place(pair)}: the reward is {sign * rewards[pair]}; give a finite "
            f"number, or {-sign * np.inf} to mark the pair inadmissible"
        ),
    )
    if not (usable := rewards > -np.inf).all():
        check_actions(pattern.states[usable], pattern.n_states)


def check_actions(states: np.ndarray, n_states: int) -> None:
    """Refuse a model in which some state is not among the `states` of the admissible pairs."""
    usable = np.zeros(min(n_states, len(states) + 1), bool)
    firsts = np.r_[states[:1], states[1:][states[1:] != states[:-1]]]
    usable[firsts[firsts < len(usable)]] = True
    refuse(~usable, advice.no_action)


def check_range(pattern: Pattern, rewards: Array, dtype: Any) -> None:
    """Refuse finite rewards that would become infinite in the model's precision."""
    if np.dtype(dtype).itemsize >= rewards.dtype.itemsize:
        return
    refuse(
        np.isfinite(rewards) & (np.abs(rewards) > np.finfo(dtype).max),
        lambda pair: (
            f"{pattern.place(pair)}: a reward of size {abs(rewards[pair]):.3g} does not "
            f"fit in {np.dtype(dtype)}; rescale it, or build the model with dtype=float64"
        ),
    )
