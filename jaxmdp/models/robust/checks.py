"""Checking what bounds nature's choice. Concrete numbers are refused, and traced ones marked."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmdp.backend.arrays import Array, as_array, gather, has_tracer, namespace, present
from jaxmdp.backend.rounding import underflow
from jaxmdp.backend.signs import narrowed
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Model
from jaxmdp.models.pattern import Pattern
from jaxmdp.models.table import numbers
from jaxmdp.models.table.model import Table
from jaxmdp.models.validation import ROW_SUM_TOLERANCE, pair_sums


def check_nature(nature: str) -> None:
    """Refuse any other side than these two."""
    if not isinstance(nature, str) or nature not in ("worst", "best"):
        raise ModelError(f'nature is {nature!r}; use "worst" or "best", for the one who decides')


def checked_table(mdp: Model, kind: str, nature: str) -> Table:
    """The model, if it is a table whose rows sum to one."""
    if not isinstance(mdp, Model):
        raise TypeError(f"mdp is a {type(mdp).__name__}; build a model, as with jm.from_dense")
    check_nature(nature)
    if not mdp.is_linear:
        raise ModelError(f"the model is robust already; give robust.{kind} its nominal model")
    table: Table = mdp.table
    if table is not mdp:
        raise ModelError(
            f"robust.{kind} needs a table in discrete time, on one device, and this is a "
            f"{type(mdp).__name__}; build one with from_dense, from_successors or from_pairs, "
            "with a reward for each transition if rewards depend on the successor"
        )
    if not mdp.stochastic:
        raise ModelError(
            f"robust.{kind} needs rows that sum to 1, since a table keeps neither the transitions "
            "that stop nor their rewards; let them lead to an absorbing state of reward 0"
        )
    if table.averaged:
        raise ModelError(
            f"robust.{kind} needs any rewards that depend on the outcome, and to_table has kept "
            "only their means; build a table with a reward for each transition, or if none "
            "depends on it give them by pair with replace(rewards=...)"
        )
    pattern = table.layout.pattern
    if pattern.successors is None and not pattern.dense:
        raise ModelError(
            f"robust.{kind} needs successors that are not traced; build the table outside the "
            "transformation and vary its numbers with replace"
        )
    return table


def in_pattern_order(table: Table, name: str, given: Any) -> Array:
    """A copy of the ends of intervals by entry, or of any other number by pair."""
    pattern = table.layout.pattern
    if name in ("lower", "upper"):
        values = numbers.entry_values(pattern, given, name, only_pattern=True)
        if pattern.successors is not None and pattern.successors.min(initial=0) < 0:
            values = namespace(values).where(pattern.successors < 0, 0, values)
    elif (given := validation.numbers(given, name)).shape == pattern.pair_shape:
        values = numbers.pair_values(pattern, given, name)
    elif given.shape == (pattern.n_states,):
        values = gather(given, pattern.states)
    elif given.shape == ():
        values = namespace(given).broadcast_to(given, pattern.states.shape)
    else:
        raise ModelError(
            f"{name} has shape {given.shape}; expected a scalar, ({pattern.n_states},), one per "
            f"state, or {pattern.pair_shape}, one per pair"
        )
    return narrowed(values, table.dtype) if has_tracer(values) else np.array(values, np.float64)


def in_callers_layout(pattern: Pattern, entries: np.ndarray, fill: int) -> np.ndarray:
    """One number per entry of the pattern, shaped like the probabilities."""
    whole = np.full(pattern.entry_shape, fill, entries.dtype)
    if whole.ndim > 1:
        rows = whole.reshape(-1, whole.shape[-1])
        rows[pattern.sources] = entries.reshape(-1, whole.shape[-1])
    else:
        whole[slice(None) if pattern.entry_source is None else pattern.entry_source] = entries
    return whole


Verdict = tuple[Array, Callable[[int], str]]
"""Where numbers are fine, and what is wrong at another place."""


def ordered(lower: Array, upper: Array) -> Verdict:
    """Whether each pair of ends is an interval of probabilities."""
    return (
        (lower >= 0) & (lower <= upper) & (upper <= 1 + ROW_SUM_TOLERANCE),
        lambda i: f"the interval is [{lower[i]}, {upper[i]}]; give 0 <= lower <= upper <= 1",
    )


@np.errstate(over="ignore", invalid="ignore")
def inhabited(lower: Array, upper: Array, sums: Callable[[Array], Array]) -> Verdict:
    """Whether a distribution lies in the intervals of each row."""
    low, high = sums(lower), sums(upper)
    return (
        (low <= 1 + ROW_SUM_TOLERANCE) & (high >= 1 - ROW_SUM_TOLERANCE),
        lambda pair: (
            f"no distribution lies in the intervals, whose lower ends sum to {low[pair]:.9g} and "
            f"upper ends to {high[pair]:.9g}; widen them until 1 lies between the sums"
        ),
    )


def sound_pairs(table: Table, kind: str, given: dict[str, Array], possible: Array) -> Array:
    """Which pairs have numbers that make sense. Those of an inadmissible pair need not."""
    pattern, probabilities, _, rewards = table.listed()
    sound, least = rewards < np.inf, underflow(table.dtype)

    def require(fine: Array, complaint: Callable[[int], str]) -> None:
        nonlocal sound
        sound = sound & fine
        if not has_tracer(fine, rewards):
            wrong = ~fine & (rewards > -np.inf)
            validation.refuse(wrong, lambda pair: f"{pattern.place(pair)}: {complaint(pair)}")

    def require_entries(fine: Array, complaint: Callable[[int], str]) -> None:
        def first(pair: int) -> str:
            entry = pattern.starts[pair] + int(np.argmin(fine[pattern.starts[pair] :]))
            successor = present(pattern.entry_successors())[entry]
            return f"for the successor {successor}, {complaint(entry)}"

        if has_tracer(fine) or not fine.all():
            require(pair_sums(pattern, (~fine).astype(np.float32)) == 0, first)

    if kind == "intervals":
        lower, upper = given["lower"], given["upper"]
        require_entries(*ordered(lower, upper))
        require(*inhabited(lower, upper, lambda ends: pair_sums(pattern, ends)))
    else:
        ((name, size),) = given.items()
        fine, remedy = {
            "radius": (size >= 0, "from 0 upwards"),
            "level": ((size >= least) & (size <= 1), "above 0 and at most 1"),
            "aversion": ((size >= 0) & (size * least < 1), "from 0 upwards that is finite"),
        }[name]
        require(fine, lambda pair: f"the {name} is {size[pair]}; give a number {remedy}")
    if kind in ("kl", "entropic"):
        require_entries(
            ~possible | (probabilities >= least),
            lambda i: (
                f"the probability {probabilities[i]:.3g} is too near underflow in {table.dtype} to "
                "be tilted; use float64, or set it to 0 if it cannot happen"
            ),
        )
    if table.entry_rewards is not None:
        paid = narrowed(as_array(table.entry_rewards), table.dtype)
        require_entries(
            ~possible | namespace(paid).isfinite(paid),
            lambda i: (
                f"the reward is {table.sign * paid[i]}; give a finite reward for each transition "
                "that nature may choose"
            ),
        )
    return sound
