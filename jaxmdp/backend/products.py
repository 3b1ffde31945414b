"""The product of padded sparse rows `[R, K]` with a vector."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxmdp.backend import platforms
from jaxmdp.backend.arrays import Array, stored, take
from jaxmdp.backend.blocks import fused_sum

WIDEST_UNROLLED = 32
"""Wider rows are padded to a multiple of `LANE` and summed a lane at a time."""
LANE = 8
FEW_ENTRIES = 4096
_FEW_MEMBERS = 8
_MANY_TERMS = 1 << 21


def dot(successors: Array, probabilities: Array, vector: Array) -> Array:
    """Row sums of `probabilities * vector[successors]`.

    A GPU fuses the gather with the reduction, and each transition is read once. On a CPU that
    takes a chain of additions, and on a TPU a loop over the columns.
    """
    width = successors.shape[-1]
    if platforms.has_tiles():
        return _by_columns(successors, probabilities, vector)
    if (
        not platforms.on_cpu()
        or successors.size < FEW_ENTRIES
        or (width > WIDEST_UNROLLED and width % LANE)
    ):
        return (probabilities * take(vector, successors)).sum(-1)
    if width > WIDEST_UNROLLED:
        shape = (*successors.shape[:-1], width // LANE, LANE)
        lanes = (successors.reshape(shape), probabilities.reshape(shape))
        return stored(lambda: dot(*lanes, vector)).sum(-1)
    terms = (probabilities[..., k] * take(vector, successors[..., k]) for k in range(width))
    return functools.reduce(operator.add, terms)


def dot_columns(successors: Array, probabilities: Array, values: Array) -> Array:
    """`dot` with each column of `values`, which gives a last axis.

    A CPU takes several columns in one instruction if the sum is written as a chain of additions.
    """
    width, columns = successors.shape[-1], values.shape[1]
    long = columns >= LANE and successors.size * columns >= _MANY_TERMS
    if not (platforms.on_cpu() and long and width <= 2 * WIDEST_UNROLLED):
        return fused_sum(probabilities[..., None] * take(values, successors), successors.ndim - 1)
    return stored(lambda: _chained(successors, probabilities, values))


def _chained(successors: Array, probabilities: Array, values: Array) -> Array:
    width = range(successors.shape[-1])
    terms = (probabilities[..., k, None] * take(values, successors[..., k]) for k in width)
    return functools.reduce(operator.add, terms)


def _by_columns(successors: Array, probabilities: Array, vector: Array) -> Array:
    """A TPU keeps a tall array with its long axis last, so these transpositions move nothing."""

    def add(sums: jax.Array, column: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        return sums + column[1] * take(vector, column[0]), None

    zeros = jnp.zeros(successors.shape[:-1], jnp.result_type(probabilities, vector))
    columns = (jnp.moveaxis(successors, -1, 0), jnp.moveaxis(probabilities, -1, 0))
    return jax.lax.scan(add, zeros, columns)[0]


def shared_dot(successors: Array, probabilities: Array, vector: Array) -> Array:
    """`dot`, quicker under `vmap`. It cannot be transposed."""
    plain = successors.size < FEW_ENTRIES or successors.shape[1] > WIDEST_UNROLLED
    return (dot if plain or not platforms.on_cpu() else _differentiable)(
        successors, probabilities, vector
    )


_batchable = jax.custom_batching.custom_vmap(dot)
_differentiable = jax.custom_jvp(lambda *arguments: _batchable(*arguments))


@_batchable.def_vmap
def _side_by_side(size: int, batched: Sequence[bool], *arguments: Array) -> tuple[Array, bool]:
    """With the members along the last axis, one read of a transition serves them all."""
    successors, probabilities, vectors = arguments
    if all(batched) and vectors.size < 2**30:
        return _end_to_end(successors, probabilities, vectors), True
    if batched[0] or batched[1] or size < _FEW_MEMBERS:
        return jax.vmap(dot, tuple(0 if each else None for each in batched))(*arguments), True
    columns = stored(lambda: vectors.T)
    # On its own, a transposition is copied in tiles.
    by_row = stored(lambda: _chained(successors, probabilities, columns))
    return stored(lambda: by_row.T), True


def _end_to_end(successors: Array, probabilities: Array, vectors: Array) -> Array:
    """Members with rows of their own, read from one long vector.

    A batched gather reads two indices and clamps both. No clamp is left if a mask shows the index
    to be in range, so the vector is padded to a power of two. The offsets are stored along with it,
    or XLA would hoist the masked indices out of a loop and lose that knowledge.
    """
    mask = (1 << (vectors.size - 1).bit_length()) - 1

    def joined() -> tuple[Array, Array]:
        firsts = jnp.arange(0, vectors.size, vectors.shape[1], successors.dtype)
        return jnp.pad(vectors.reshape(-1), (0, mask + 1 - vectors.size)), firsts[:, None]

    (vector, firsts), width = stored(joined), range(successors.shape[-1])
    terms = (
        probabilities[..., k] * take(vector, (successors[..., k] + firsts) & mask) for k in width
    )
    return functools.reduce(operator.add, terms)


@_differentiable.defjvp
def _plain_derivative(primals: Any, tangents: Any) -> Any:
    return jax.jvp(functools.partial(dot, primals[0]), primals[1:], tangents[1:])
