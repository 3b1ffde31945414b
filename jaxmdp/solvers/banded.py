"""Exact evaluation of a narrowly banded chain in pure JAX, for runs that have no host.

The band is read off a few products with periodic vectors, and the block-tridiagonal system is
solved by parallel cyclic reduction (Hockney and Jesshope 1981). I - M needs no pivoting.
"""

import jax.numpy as jnp
from jax import lax

from jaxmdp.arrays import Array
from jaxmdp.criteria.base import PolicyEquation


def _product(a: Array, b: Array) -> Array:
    """Many tiny matrix products."""
    return sum(a[:, :, k, None] * b[:, None, k, :] for k in range(a.shape[2]))


def _divide(diagonal: Array, others: Array) -> Array:
    """Many tiny linear solves, by Gauss-Jordan elimination."""
    size = diagonal.shape[1]
    is_row = jnp.arange(size)[None, :, None]

    def eliminate(k: Array, rows: Array) -> Array:
        pivot = rows[:, k] / rows[:, k, k][:, None]
        column = lax.dynamic_slice_in_dim(rows, k, 1, 2)
        return jnp.where(is_row == k, pivot[:, None], rows - column * pivot[:, None])

    if size == 1:
        return others / diagonal
    return lax.fori_loop(0, size, eliminate, jnp.concatenate([diagonal, others], 2))[:, :, size:]


def solve_banded(policy: PolicyEquation, right: Array, width: int) -> Array:
    """The x with x = right + apply(x), if no transition skips more than `width` states.

    Otherwise the result means nothing, so the caller must look at its residual.
    """
    n, dtype = len(right), right.dtype
    blocks = -(-n // width)

    def in_blocks(vector: Array) -> Array:
        return jnp.pad(vector, (0, blocks * width - n)).reshape(blocks, width)

    def probe(phase: Array) -> Array:
        return in_blocks(policy.apply((jnp.arange(n) % (3 * width) == phase).astype(dtype)))

    images = lax.map(probe, jnp.arange(3 * width)).reshape(3, width, blocks, width)
    # A little extra discount keeps an undiscounted chain's system regular.
    images = images.transpose(2, 0, 3, 1) * (1 - 16 * jnp.finfo(dtype).eps)
    index, identity = jnp.arange(blocks), jnp.eye(width, dtype=dtype)[None]
    before, within, after = (images[index, (index + offset) % 3] for offset in (-1, 0, 1))
    parts = jnp.concatenate([before, after, in_blocks(right)[:, :, None]], 2)

    def double(level: Array, parts: Array) -> Array:
        """x[k] = B x[k - s] + A x[k + s] + c becomes the same for twice the stride s."""
        back = _product(parts[:, :, :width], jnp.roll(parts, 1 << level, 0))
        ahead = _product(parts[:, :, width:-1], jnp.roll(parts, -(1 << level), 0))
        constant = parts[:, :, -1:] + back[:, :, -1:] + ahead[:, :, -1:]
        further = jnp.concatenate([back[:, :, :width], ahead[:, :, width:-1], constant], 2)
        return _divide(identity - back[:, :, width:-1] - ahead[:, :, :width], further)

    parts = lax.fori_loop(0, (blocks - 1).bit_length(), double, _divide(identity - within, parts))
    return parts[:, :, -1].reshape(-1)[:n]


def try_banded(
    policy: PolicyEquation, residual: Array, width: int, wanted: Array
) -> tuple[Array, Array]:
    """If `wanted` and it works, the exact correction and its residual; else zero and `residual`."""

    def attempt(_: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        right = policy.project(residual)
        correction = policy.project(solve_banded(policy, right, width))
        left = policy.project(right + policy.apply(correction) - correction)
        works = jnp.isfinite(left).all() & (policy.size(left) < policy.size(right) / 2)
        return jnp.where(works, correction, old[0]), jnp.where(works, left, old[1])

    # A loop of one trip or none, because under vmap a branch would always run.
    return lax.fori_loop(0, wanted.astype(jnp.int32), attempt, (jnp.zeros_like(residual), residual))
