"""Loops over blocks of rows, and sums that do not store their terms."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxmdp.backend import platforms
from jaxmdp.backend.arrays import Array, take
from jaxmdp.backend.listening import Listener

_TILE = 1024
_REPORTS = 256
"""A loop that is listened to reports about so many times."""


def balanced(count: int, most: int) -> tuple[int, int]:
    """The number and the size of equal blocks that cover `count` rows, `most` at a time.

    If a few more blocks divide the rows exactly, their results need not be copied to be trimmed.
    """
    fewest = -(-count // max(most, 1))
    n_blocks = next((n for n in range(fewest, 3 * fewest // 2) if count % n == 0), fewest)
    size = -(-count // n_blocks)
    if n_blocks > 1 and size > _TILE and platforms.has_tiles():
        size -= size % _TILE
    return -(-count // size), size


def map_blocks(
    function: Callable[[Array | None], Any], count: int, most: int, listener: Listener | None = None
) -> Any:
    """Join what `function` returns for blocks of the rows 0 to `count` - 1.

    It gets the numbers of the rows, or None for all of them. Reverse differentiation keeps
    nothing of a block and computes it again.
    """
    n_blocks, size = balanced(count, most)
    if n_blocks == 1:
        return function(None)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def block(first: Array) -> Any:
        if platforms.on_cpu():
            # XLA may take this loop for a small one, and give it one core. Never with a sort in it.
            first = lax.sort(jnp.stack([first, jnp.full_like(first, count)]))[0]
        return function(first + jnp.minimum(lax.iota(jnp.int32, size), count - 1 - first))

    if listener is None or listener.line is None:
        parts = lax.map(block, size * lax.iota(jnp.int32, n_blocks))
    else:
        parts = _heard(lambda number: block(size * number), n_blocks, listener)
    return jax.tree.map(lambda part: part.reshape(n_blocks * size, *part.shape[2:])[:count], parts)


def _heard(block: Callable[[Array], Any], n_blocks: int, listener: Listener) -> Any:
    """`block` of each number, and zeros from where the listener says to stop."""
    every, numbers = max(n_blocks // _REPORTS, 1), lax.iota(jnp.int32, n_blocks)
    shapes = jax.eval_shape(block, numbers[0])

    def step(stop: jax.Array, number: jax.Array) -> tuple[jax.Array, Any]:
        due = ~stop & (number % every == 0)
        stop = lax.cond(
            due, lambda: listener.report(number.astype(jnp.float32) / n_blocks), lambda: stop
        )
        return stop, lax.cond(stop, lambda _: jax.tree.map(jnp.zeros_like, shapes), block, number)

    return lax.scan(step, jnp.array(False), numbers)[1]


def rows_of(tree: Any, rows: Array | None) -> Any:
    """The given rows of every array, or all of them."""
    return jax.tree.map(jnp.asarray if rows is None else lambda array: take(array, rows), tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def fused_sum(terms: Array, axis: int) -> Array:
    """`terms.sum(axis)`. XLA stores the terms of a reduction that it recognises as a sum."""
    if terms.shape[axis] == 1:
        return terms.squeeze(axis)
    zero = jnp.zeros((), terms.dtype)
    return lax.reduce(terms, zero, lambda total, term: lax.sub(total, lax.neg(term)), (axis,))


@fused_sum.defjvp
def _fused_sum_jvp(axis: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return fused_sum(primals[0], axis), tangents[0].sum(axis)
