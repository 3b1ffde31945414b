"""Approximate policy evaluation by repeated sweeps under the policy."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxmdp.arrays import Array
from jaxmdp.criteria.base import PolicyEquation


class Relaxed(NamedTuple):
    """A vector, the size of the residual one sweep before it, and the sweeps spent."""

    value: Array
    error: Array
    sweeps: Array


class _Loop(NamedTuple):
    value: Array
    residual: Array
    error: Array
    sweeps: Array
    batch: Array
    extrapolate: Array


def relax(
    policy: PolicyEquation, value: Array, residual: Array, target: Array, limit: Array, bold: Array
) -> Relaxed:
    """Sweep from `value`, whose raw residual is given, until it is `target` or `limit` is reached.

    Measuring a residual costs about as much as a sweep, so sweeps run in batches whose length
    the observed rate predicts. If `bold`, the slowest mode is extrapolated away between batches.
    """
    projected = policy.project(residual)
    rewards = policy.rewards - (residual - projected)
    direction = policy.direction
    if direction is not None:
        carried = policy.apply(direction)
        leak = ((direction - carried) / direction).sum()

    def batch(loop: _Loop) -> _Loop:
        start = loop.value
        if direction is not None:
            shift = (loop.residual / direction).sum() / leak
            start += jnp.where(loop.extrapolate & (leak > 0), shift, 0) * carried
        count = jnp.minimum(loop.batch, limit - loop.sweeps)

        def sweep(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            return rewards + policy.apply(pair[0]), pair[0]

        value, before = lax.fori_loop(0, count, sweep, (start, start))
        residual = policy.project(value - before)
        error = policy.size(residual)
        progress = jnp.log(error / loop.error)
        needed = count.astype(error.dtype) * jnp.log(target / error) / progress
        longest = 2 * count if direction is None else jnp.where(loop.extrapolate, 3, 2 * count)
        needed = jnp.where(progress < 0, jnp.ceil(needed), jnp.inf)
        following = jnp.clip(needed, 1, longest.astype(error.dtype)).astype(jnp.int32)
        extrapolate = loop.extrapolate & (progress < 0)
        return _Loop(value, residual, error, loop.sweeps + count, following, extrapolate)

    def unfinished(loop: _Loop) -> Array:
        return (loop.error > target) & (loop.sweeps < limit)

    first = _Loop(
        value + projected, projected, policy.size(projected), jnp.int32(0), jnp.int32(3), bold
    )
    last = lax.while_loop(unfinished, batch, first)
    return Relaxed(last.value, last.error, last.sweeps)
