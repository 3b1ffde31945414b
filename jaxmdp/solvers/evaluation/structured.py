"""Exact evaluation in pure JAX of chains that are deterministic or narrowly banded.

Both read their matrix off a few products, so they work on any model. If the chain is not of
the kind assumed the result means nothing, and `Shortcut` rejects it by its residual.
"""

import abc
import dataclasses
import functools
import operator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend import platforms
from jaxmdp.backend.arrays import Array, pytree, static, take
from jaxmdp.backend.engine import cond, fori_loop, is_host, while_loop, xnp
from jaxmdp.criteria.base import Equation, PolicyEquation
from jaxmdp.solvers import costs
from jaxmdp.solvers.evaluation.base import Effort, Evaluator, Task


def _product(a: Array, b: Array) -> Array:
    """Many tiny matrix products."""
    return functools.reduce(
        operator.add, (a[:, :, k, None] * b[:, None, k, :] for k in range(a.shape[2]))
    )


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

    It is cyclic reduction, for which I - M needs no pivoting. A CPU has LAPACK for a
    tridiagonal matrix.
    """
    n, dtype = len(right), right.dtype
    halvings = costs.HALVINGS if width > 1 and n >= costs.FEWEST_HALVED else 0
    blocks = -(-n // (width << halvings)) << halvings

    def in_blocks(vector: Array) -> Array:
        return jnp.pad(vector, (0, blocks * width - n)).reshape(blocks, width)

    def probe(phase: Array) -> Array:
        return in_blocks(policy.apply((jnp.arange(n) % (3 * width) == phase).astype(dtype)))

    images = lax.map(probe, jnp.arange(3 * width)).reshape(3, width, blocks, width)
    # A little extra discount keeps an undiscounted chain's system regular.
    images = images.transpose(2, 0, 3, 1) * (1 - 16 * jnp.finfo(dtype).eps)
    index, identity = jnp.arange(blocks), jnp.eye(width, dtype=dtype)[None]
    before, within, after = (images[index, (index + offset) % 3] for offset in (-1, 0, 1))
    if width == 1 and platforms.on_cpu():
        below, own, above = (jnp.asarray(part)[:, 0, 0] for part in (-before, 1 - within, -after))
        return lax.linalg.tridiagonal_solve(below, own, above, jnp.asarray(right)[:, None])[:, 0]
    parts = jnp.concatenate([before, after, in_blocks(right)[:, :, None]], 2)
    return _reduced(_divide(identity - within, parts), halvings).reshape(-1)[:n]


def _substituted(parts: Array, before: Array, after: Array) -> Array:
    """The rows [B, A, c] of x[k] = B x[k - 1] + A x[k + 1] + c, with the neighbours' put in."""
    width = parts.shape[1]
    back, ahead = _product(parts[:, :, :width], before), _product(parts[:, :, width:-1], after)
    constant = parts[:, :, -1:] + back[:, :, -1:] + ahead[:, :, -1:]
    further = jnp.concatenate([back[:, :, :width], ahead[:, :, width:-1], constant], 2)
    own = jnp.eye(width, dtype=parts.dtype)[None] - back[:, :, width:-1] - ahead[:, :, :width]
    return _divide(own, further)


def _reduced(parts: Array, halvings: int) -> Array:
    """The x of such rows. A halving saves work, and the parallel steps save compiling."""
    if not halvings:

        def double(level: Array, parts: Array) -> Array:
            return _substituted(parts, *(jnp.roll(parts, way << level, 0) for way in (1, -1)))

        return lax.fori_loop(0, (len(parts) - 1).bit_length(), double, parts)[:, :, -1]
    even, odd = parts[0::2], parts[1::2]
    x = _reduced(_substituted(even, jnp.roll(odd, 1, 0), odd), halvings - 1)
    around = jnp.concatenate([x, jnp.roll(x, -1, 0), jnp.ones_like(x[:, :1])], 1)
    return jnp.stack([x, (odd * around[:, None]).sum(2)], 1).reshape(len(parts), -1)


def solve_deterministic(policy: PolicyEquation, right: Array) -> Array:
    """The same if every state has one successor, by doubling the length of the paths."""
    n, dtype = len(right), right.dtype
    factors = policy.apply(xnp.ones_like(right))
    positions = policy.apply(xnp.arange(n, dtype=dtype)) / xnp.where(factors > 0, factors, 1)
    successors = xnp.clip(xnp.round(positions).astype(np.intp if is_host() else np.int32), 0, n - 1)

    def double(loop: tuple[Array, ...]) -> tuple[Array, ...]:
        total, factors, ends, level = loop
        longer = total + factors * take(total, ends)
        return longer, factors * take(factors, ends), take(ends, ends), level + 1

    def unfinished(loop: tuple[Array, ...]) -> Array:
        return (loop[1].max() > np.finfo(dtype).eps) & (loop[3] < 32)

    return while_loop(unfinished, double, (right, factors, successors, xnp.int32(0)))[0]


@pytree
class Shortcut(Evaluator):
    """A solve that uses the chain's structure, and `then` another method for what is left.

    Attributes:
        at_once: whether it is tried from the start, and not only once the limit on sweeps is long.
    """

    then: Evaluator
    at_once: bool = static()
    method: ClassVar[str]

    @abc.abstractmethod
    def solve(self, task: Task, right: Array) -> Array:
        """An x near `right + apply(x)`."""

    def suits(self, task: Task) -> Array | bool:
        """Whether it is worth trying at this step."""
        return True

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"{self.method}, then {self.then.name}"

    def __call__(self, task: Task) -> tuple[Array, Array]:
        policy = task.policy

        def attempt(_: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
            right = policy.project(task.residual)
            # XLA would lift the work out of the loop, if it were not in a branch as well.
            found = cond(trips > 0, lambda: self.solve(task, right), lambda: right)
            correction = policy.project(found)
            left = policy.project(right + policy.apply(correction) - correction)
            works = xnp.isfinite(left).all() & (policy.size(left) < policy.size(right) / 2)
            return xnp.where(works, correction, old[0]), xnp.where(works, left, old[1])

        # A loop of one trip or none, because under vmap a branch would always run.
        trips = ((task.limit >= costs.EXACT_LIMIT) & self.suits(task)).astype(xnp.int32)
        nothing = xnp.zeros_like(task.residual)
        first, residual = fori_loop(0, trips, attempt, (nothing, task.residual))
        rest, left = self.then(task._replace(residual=residual))
        return first + rest, left

    def limit(self, equation: Equation, state: Effort, stable: Array) -> Array:
        limit = self.then.limit(equation, state, stable)
        if self.at_once:
            return xnp.maximum(limit, costs.EXACT_LIMIT)
        # An exact solve leaves nothing unfinished, which is no reason to stop making them.
        return xnp.where((state.limit >= costs.EXACT_LIMIT) & ~state.unfinished, state.limit, limit)

    def around(self, other: Evaluator) -> Evaluator:
        return dataclasses.replace(self, then=other)


@pytree
class PathDoubling(Shortcut):
    """For a chain in which every state has one successor."""

    method = "path doubling"

    def solve(self, task: Task, right: Array) -> Array:
        return solve_deterministic(task.policy, right)


@pytree
class Banded(Shortcut):
    """For a chain in which no transition skips more than `width` states, in the given `order`."""

    width: int = static()
    order: Array | None = None
    rank: Array | None = None
    """The inverse of `order`."""
    method = "a banded solve"

    def solve(self, task: Task, right: Array) -> Array:
        policy, order, rank = task.policy, self.order, self.rank
        if order is None or rank is None:
            return solve_banded(policy, right, self.width)
        ordered = policy._replace(apply=lambda x: take(policy.apply(take(x, rank)), order))
        return take(solve_banded(ordered, take(right, order), self.width), rank)
