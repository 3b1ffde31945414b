"""Reductions over the pairs of each state, for NumPy and for XLA.

Pair data is `[G, A]`. Row i belongs to state i, and `owners` lists the states of any further rows.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend import platforms
from jaxmdp.backend.arrays import Array, gather, has_tracer, namespace

LONG_BACKUP = 2_000_000
"""From this many transitions, a branch that skips them repays being compiled."""
MANY_PAIRS = 1 << 15
"""From here scores are stored, because XLA gives one core to whatever it fuses into an argmax."""
_NARROW = 8
_NO_CHOICE = np.int32(np.iinfo(np.int32).max)


def scatter(ufunc: np.ufunc, base: Array, places: Array, values: Array) -> Array:
    """A copy of `base` into which each value is added, or taken as a maximum or a minimum."""
    if has_tracer(base, places, values):
        return getattr(jnp.asarray(base).at[places], ufunc.__name__[:3])(values)
    result = np.array(base)
    ufunc.at(result, np.asarray(places), np.asarray(values))
    return result


def set_row(rows: Array, index: Array, row: Array) -> Array:
    """The array with one row replaced. The host engine does it in place."""
    if has_tracer(rows):
        return jnp.asarray(rows).at[index].set(row)
    rows[index] = row  # type: ignore[index]
    return rows


def spread(values: Array, owners: Array | None) -> Array:
    """State data as a column that broadcasts against pair data."""
    if owners is not None:
        values = namespace(values, owners).concatenate([values, gather(values, owners)])
    return values[:, None]


def total(terms: Array, owners: Array | None) -> Array:
    """The sum over each state's pairs."""
    sums = terms.sum(1, dtype=terms.dtype)
    if owners is None:
        return sums
    return scatter(np.add, sums[: -len(owners)], owners, sums[-len(owners) :])


def best(scores: Array, owners: Array | None) -> tuple[Array, Array]:
    """The largest score of each state, and its first place, counted from the state's own row."""
    top, choice = row_best(scores) if has_tracer(scores) else _host_best(np.asarray(scores))
    if owners is None:
        return top, choice
    xp, n = namespace(top, owners), len(top) - len(owners)
    value = scatter(np.maximum, top[:n], owners, top[n:])
    later = (xp.arange(n, len(top), dtype=np.int32) - owners) * scores.shape[1] + choice[n:]
    later = xp.where(top[n:] == gather(value, owners), later, _NO_CHOICE)
    return value, scatter(
        np.minimum, xp.where(top[:n] == value, choice[:n], _NO_CHOICE), owners, later
    )


def _host_best(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if scores.shape[1] <= _NARROW and len(scores) >= 64 * _NARROW:
        return _best_by_columns(np.ascontiguousarray(scores.T))
    choice = scores.argmax(1)
    top = scores.reshape(-1).take(choice + np.arange(0, scores.size, scores.shape[1]))
    return top, choice.astype(np.int32)


def _best_by_columns(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """NumPy's argmax takes as long to start a row as to read dozens of entries."""
    top = columns.max(0)
    choice, behind = np.zeros(len(top), np.int8), np.ones(len(top), bool)
    for column in columns[:-1]:
        behind &= column < top
        choice += behind.view(np.int8)
    return top, choice.astype(np.int32)


def _better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    first = (a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
    return lax.select(first, a[0], b[0]), lax.select(first, a[1], b[1])


@jax.custom_jvp
def row_best(scores: Array) -> tuple[Array, Array]:
    """Each row's maximum and its first column, in one pass that JAX cannot differentiate."""
    columns = lax.broadcasted_iota(jnp.int32, scores.shape, 1)
    if scores.shape[1] >= 32 and platforms.on_cpu():
        # The reduction is scalar code, so the quarters of a wide row first meet side by side.
        width = -(-scores.shape[1] // 4)
        firsts = (0, width, 2 * width, scores.shape[1] - width)
        quarters = [(scores[:, at : at + width], columns[:, at : at + width]) for at in firsts]
        scores, columns = map(jnp.asarray, _better(_better(*quarters[:2]), _better(*quarters[2:])))
    start = (jnp.array(-jnp.inf, scores.dtype), jnp.asarray(_NO_CHOICE))
    return lax.reduce((scores, columns), start, _better, (1,))


@row_best.defjvp
def _row_best_jvp(primals: Any, tangents: Any) -> Any:
    top, choice = row_best(primals[0])
    slope = jnp.take_along_axis(tangents[0], choice[:, None], 1, mode="clip")[:, 0]
    return (top, choice), (slope, np.zeros(choice.shape, jax.dtypes.float0))
