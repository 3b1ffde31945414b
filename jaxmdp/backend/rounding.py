"""Rounding."""

from typing import Any

import jax.numpy as jnp

from jaxmdp.backend.arrays import Array, namespace


def unit_roundoff(dtype: Any) -> float:
    """The largest relative error of one correctly rounded operation."""
    return float(jnp.finfo(dtype).eps) / 2


def allowance(roundings: Array, dtype: Any) -> Array:
    """A bound on the relative error of a result that was rounded `roundings` times.

    It is n u / (1 - n u) for n one more than asked, which pays for computing the bound itself.
    """
    xp = namespace(roundings)
    total = (xp.asarray(roundings, dtype) + 1) * unit_roundoff(dtype)
    return xp.where(total < 0.25, total / (1 - xp.minimum(total, 0.25)), xp.inf)


def underflow(dtype: Any) -> float:
    """A generous bound on what flushing subnormal numbers to zero loses in one operation."""
    return float(jnp.finfo(dtype).tiny) / unit_roundoff(dtype)
