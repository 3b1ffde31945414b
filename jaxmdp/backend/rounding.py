"""Every allowance for rounding: the error model, a model's counts, and outward operations.

The error model is IEEE arithmetic, in which subnormal numbers may be flushed to zero and
multiply-adds fused. A result that was rounded n times then has a relative error of at most
n u / (1 - n u), in any order of summation (Higham 2002, lemma 3.1).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, Scalar, namespace

FUNCTION_ROUNDINGS = 32
"""What `exp` and `log` may lose, in roundings. They are not correctly rounded."""


class Accuracy(NamedTuple):
    """How far a model's arithmetic may be from exact. With unit roundoff u:

    an expectation of v is within `expectation` u P|v|, and a reward r within
    `reward` u |r| + `reward_error`, to first order. Normalising the rows is included.
    Underflow is not, since `flushed` adds it.
    """

    expectation: Array
    reward: Array
    reward_error: Array


def unit_roundoff(dtype: Any) -> float:
    """The largest relative error of one correctly rounded operation."""
    return float(jnp.finfo(dtype).eps) / 2


def allowance(roundings: Scalar, dtype: Any) -> Array:
    """A bound on the relative error of a result that was rounded `roundings` times.

    It is n u / (1 - n u) for n one more than asked, which pays for computing the bound itself.
    """
    xp = namespace(roundings)
    total = (xp.asarray(roundings, dtype) + 1) * unit_roundoff(dtype)
    return xp.where(total < 0.25, total / (1 - xp.minimum(total, 0.25)), xp.inf)


def underflow(dtype: Any) -> float:
    """A generous bound on what flushing subnormal numbers to zero loses in one operation."""
    return float(jnp.finfo(dtype).tiny / (jnp.finfo(dtype).eps / 2))


def flushed(accuracy: Accuracy, size: Array) -> Array:
    """What underflow can take from one backup of a vector whose entries are at most `size`."""
    return underflow(size.dtype) * (accuracy.expectation + 1) * (1 + size)


def up(value: Array, roundings: int = 3) -> Array:
    """A number that is not below the exact one, if `value` was rounded so many times."""
    share = (roundings + 1 + (roundings + 1) % 2) * unit_roundoff(value.dtype)
    with np.errstate(over="ignore"):
        return value * (1 + share * namespace(value).sign(value))


def down(value: Array, roundings: int = 3) -> Array:
    """A number that is not above the exact one."""
    return 0 - up(-value, roundings)


def distance(upper: Array, lower: Array) -> Array:
    """`upper - lower`, rounded up. Equal infinities are no distance apart."""
    with np.errstate(invalid="ignore", over="ignore"):
        return up(namespace(upper, lower).where(upper == lower, 0, upper - lower))


def checked_accuracy(dtype: Any) -> float:
    """The relative error within which a number that has no bounds must be, to be returned as is."""
    return 1e-6 if np.dtype(dtype) == np.float64 else 5e-3
