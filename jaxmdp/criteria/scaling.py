"""What a derivative's linear solve is told, so that one large number does not drown the rest."""

import math
from typing import NamedTuple

import jax.numpy as jnp

from jaxmdp.backend.arrays import Array
from jaxmdp.backend.rounding import underflow

WIDE = 2e-3
"""Entries are each resolved by themselves if some is below this share of the largest."""


class Shape(NamedTuple):
    """What is known of a linear system.

    Attributes:
        sizes: positive, and at most 1: the size beside which each entry's error is to be small.
        band: no entry is further off the diagonal, so a direct solve makes the first guess.
        amplification: a bound on the norm of the inverse.
    """

    sizes: Array | None = None
    band: int | None = None
    amplification: Array | float = math.inf


def relative_sizes(sizes: Array) -> Array:
    """`Shape.sizes` for entries of these sizes. They are all one unless they differ widely."""
    least, most = jnp.where(sizes > 0, sizes, jnp.inf).min(), sizes.max()
    relative = jnp.maximum(jnp.maximum(sizes, least) / most, underflow(sizes.dtype))
    return jnp.where(least < WIDE * most, relative, 1)


def common_part(values: Array) -> Array:
    """The constant that leaves every entry smallest without making any larger."""
    return jnp.clip(0, values.min(), values.max())
