"""Exact evaluation in pure JAX of chains that are deterministic or narrowly banded.

Both read their matrix off a few products, so they work on any model. If the chain is not of
the kind assumed the result means nothing, and `try_exactly` rejects it by its residual.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import lax

from jaxmdp.backend.arrays import Array, take
from jaxmdp.criteria.base import PolicyEquation
from jaxmdp.models.base import Model
from jaxmdp.models.table.model import Table
from jaxmdp.models.table.rows import SparseRows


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

    It is parallel cyclic reduction; I - M needs no pivoting.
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


def solve_deterministic(policy: PolicyEquation, right: Array) -> Array:
    """The same if every state has one successor, by doubling the length of the paths."""
    n, dtype = len(right), right.dtype
    factors = policy.apply(jnp.ones_like(right))
    positions = policy.apply(jnp.arange(n, dtype=dtype)) / jnp.where(factors > 0, factors, 1)
    successors = jnp.clip(jnp.round(positions).astype(jnp.int32), 0, n - 1)

    def double(loop: tuple[Array, ...]) -> tuple[Array, ...]:
        total, factors, ends, level = loop
        longer = total + factors * take(total, ends)
        return longer, factors * take(factors, ends), take(ends, ends), level + 1

    def unfinished(loop: tuple[Array, ...]) -> Array:
        return (loop[1].max() > jnp.finfo(dtype).eps) & (loop[3] < 32)

    return lax.while_loop(unfinished, double, (right, factors, successors, jnp.int32(0)))[0]


ExactSolver = Callable[[PolicyEquation, Array], Array]


def try_exactly(
    solve: ExactSolver, policy: PolicyEquation, residual: Array, wanted: Array
) -> tuple[Array, Array]:
    """If `wanted` and it works, the exact correction and its residual; else zero and `residual`."""

    def attempt(_: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        right = policy.project(residual)
        correction = policy.project(solve(policy, right))
        left = policy.project(right + policy.apply(correction) - correction)
        works = jnp.isfinite(left).all() & (policy.size(left) < policy.size(right) / 2)
        return jnp.where(works, correction, old[0]), jnp.where(works, left, old[1])

    # A loop of one trip or none, because under vmap a branch would always run.
    return lax.fori_loop(0, wanted.astype(jnp.int32), attempt, (jnp.zeros_like(residual), residual))


def exact_solver(model: Model, traced: bool) -> ExactSolver | None:
    """The method that suits a model. A concrete run factorises bands on the host instead."""
    if not isinstance(model, Table):
        return partial(solve_banded, width=1) if traced and model.n_states >= 256 else None
    rows = model.rows
    if isinstance(rows, SparseRows) and rows.successors.shape[1] == 1 and rows.tail is None:
        return solve_deterministic
    return partial(solve_banded, width=rows.bandwidth) if traced and rows.bandwidth else None
