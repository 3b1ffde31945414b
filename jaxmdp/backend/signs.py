"""Keeping the sign of a number exact, however small it is.

An undiscounted value can be zero or infinite by the sign of one reward, and what can be reached
hangs on which probabilities are positive. So a stored number is zero only if the exact one is.
"""

import abc
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend.arrays import Array, as_array, has_tracer, namespace
from jaxmdp.backend.rounding import allowance, underflow

_T = TypeVar("_T")


def _integers(dtype: Any) -> np.dtype:
    return np.dtype(f"int{8 * np.dtype(dtype).itemsize}")


def signs_of(values: Array) -> tuple[Array, Array]:
    """Which values are positive, and which negative.

    XLA compares a subnormal equal to zero, and turns a test of all its bits into that comparison.
    A test of the fraction alone survives.
    """
    if not has_tracer(values):
        return np.asarray(values) > 0, np.asarray(values) < 0
    values = lax.stop_gradient(values)
    high, nonzero = lax.bitcast_convert_type(values, np.int32), lax.ne(values, lax.neg(values))
    if high.ndim > values.ndim:
        high, nonzero = high[..., 1], nonzero | (high[..., 0] != 0)
    nonzero |= high & ((1 << np.finfo(values.dtype).nmant % 32) - 1) != 0
    return nonzero & (high >= 0), nonzero & (high < 0)


def keep_sign(values: Array, positive: Array, negative: Array | bool = False) -> Array:
    """The values, with the least normal number added where one that is not zero has underflowed.

    Where both signs are marked it comes out positive.
    """
    xp, tiny = namespace(values, positive, negative), np.finfo(values.dtype).tiny
    lost = (xp.abs(values) < tiny) & (positive | negative)
    return values + xp.where(lost, xp.where(positive, tiny, -tiny), np.zeros_like(tiny))


def lifted(values: Array) -> Array:
    """The values with no subnormal number among them, so that XLA sees every sign."""
    values = values if has_tracer(values) else np.asarray(values)
    return keep_sign(values, *signs_of(values))


def keeping_positive(mean: Callable[[Array], Array], values: Array) -> Array:
    """`mean(values)`, which is not zero if a positive value has weight. No weight is subnormal."""
    return keep_sign(mean(values), mean((values > 0).astype(values.dtype)) > 0)


class Multiplies(abc.ABC):
    """A part of a model that multiplies probabilities in a backup, where they may underflow."""

    @abc.abstractmethod
    def signed(self) -> Self:
        """The same part, at the price of seeing to it that no such product vanishes."""


def with_exact_signs(tree: _T) -> _T:
    """The tree with each of its parts that `Multiplies` signed."""

    def multiplies(node: Any) -> bool:
        return isinstance(node, Multiplies)

    return jax.tree.map(lambda x: x.signed() if multiplies(x) else x, tree, is_leaf=multiplies)


def narrowed(values: Array, dtype: Any) -> Array:
    """The values in `dtype`. The conversion makes a zero of no other number."""
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return as_array(values, dtype)
    if has_tracer(values):
        return _converted(values, jax.dtypes.canonicalize_dtype(dtype))
    rounded = as_array(values, dtype)
    if rounded.dtype.itemsize >= values.dtype.itemsize:
        return rounded
    least = np.copysign(np.finfo(dtype).smallest_subnormal, rounded)
    return np.where((rounded == 0) & (np.asarray(values) != 0), least, rounded)


@jax.jit(static_argnums=1, inline=True)
def _converted(values: Array, dtype: Any) -> Array:
    return keep_sign(lax.convert_element_type(values, dtype), *signs_of(values))


def maybe_signs(values: Array, error: Array) -> tuple[Array, Array]:
    """Which exact values may be positive, and which negative, if those not zero have this error."""
    return (values != 0) & (values >= -error), (values != 0) & (values <= error)


class Rows(NamedTuple):
    """Reductions over the entries of each row. `spread` repeats a row's number for its entries."""

    sum: Callable[[Array], Array]
    min: Callable[[Array], Array]
    spread: Callable[[Array], Array]
    longest: int


def cancels_exactly(weights: Array, values: Array, rows: Rows) -> Array:
    """The rows in which the exact sum of `weights * values` is proven to be zero.

    Each product is an odd integer times a power of two, so the sum is a multiple N of the least
    such power. Wrapping integers give N modulo 2^bits, and the rounded sum shows |N| to be smaller.
    """
    xp, info, integers = namespace(weights, values), np.finfo(values.dtype), _integers(values.dtype)
    bits, counted = 8 * integers.itemsize, (weights != 0) & (values != 0)
    products, powers, doubtful = [], [], []
    for factor in (weights, values):
        fraction, exponent = xp.frexp(xp.where(counted, factor, 1))
        whole = (fraction * 2.0 ** (info.nmant + 1)).astype(integers)
        zeros = xp.bitwise_count((whole & -whole) - 1).astype(integers)
        products.append(whole >> zeros)
        powers.append(exponent.astype(integers) + zeros - (info.nmant + 1))
        doubtful.append(counted & (xp.abs(factor) <= 2 * info.tiny))
    power = xp.where(counted, powers[0] + powers[1], 4 * info.maxexp)
    least = rows.min(power)
    shift = power - rows.spread(least)
    terms = (products[0] * products[1]) << xp.minimum(shift, bits - 1)
    residue = rows.sum(xp.where(counted & (shift < bits), terms, 0))
    with np.errstate(over="ignore", invalid="ignore"):
        rounded = xp.where(counted, weights, 0) * xp.where(counted, values, 0)
        error = allowance(rows.longest + 1, values.dtype) * rows.sum(xp.abs(rounded))
        size = xp.abs(rows.sum(rounded)) + error + underflow(values.dtype)
    small = (size < np.inf) & (xp.frexp(size)[1].astype(integers) < least + bits)
    faithful = rows.sum(functools.reduce(operator.or_, doubtful).astype(integers)) == 0
    return (residue == 0) & small & faithful
