"""Approximate policy evaluation by repeated sweeps under the policy."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxmdp.arrays import Array, stored
from jaxmdp.criteria.base import PolicyEquation

_ROUGH_REDUCTION = 3e-6
"""About the most that one evaluation in float32 can shrink a residual by."""
_TRIAL, _GAIN = 3, 0.5
"""An extrapolation must, with this many sweeps, shrink the residual by this factor."""


class _Loop(NamedTuple):
    correction: Array
    residual: Array
    error: Array
    sweeps: Array
    batch: Array
    extrapolate: Array


def _repeat(
    step: Callable[[Array], Array], start: Array, count: Array, paired: bool
) -> tuple[Array, Array]:
    """The last two of `count` iterates. Steps in pairs need no copy, but round an odd count up."""

    def once(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return step(pair[0]), pair[0]

    def twice(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        between = stored(lambda: step(pair[0]))
        return step(between), between

    trips = (count + 1) // 2 if paired else count
    return lax.fori_loop(0, trips, twice if paired else once, (start, start))


def relax(
    policy: PolicyEquation,
    residual: Array,
    target: Array,
    limit: Array,
    extrapolate: Array,
    *,
    paired: bool = False,
) -> tuple[Array, Array]:
    """What to add to a vector with this residual, and the size of the residual that is left.

    It sweeps until that size is `target` or it has made `limit` sweeps. Measuring a residual
    costs about as much as a sweep, so sweeps run in batches whose length the observed rate
    predicts. If asked, the slowest mode is extrapolated away between batches, where that helps.
    `paired` sweeps are quicker on long vectors, and take twice as long to compile.
    """
    direction = policy.direction
    if direction is not None:
        carried = policy.apply(direction)
        leak = ((direction - carried) / direction).sum()

    def batch(loop: _Loop) -> _Loop:
        start, count = loop.correction, loop.batch
        if direction is not None:
            shift = (loop.residual / direction).sum() / leak
            start += jnp.where(loop.extrapolate & (leak > 0), shift, 0) * carried
            count = jnp.where(loop.extrapolate, _TRIAL, count)
        count = jnp.minimum(count, limit - loop.sweeps)
        correction, before = _repeat(lambda x: right + policy.apply(x), start, count, paired)
        residual = policy.project(correction - before)
        error = policy.size(residual)
        progress = jnp.log(error / loop.error)
        needed = count.astype(error.dtype) * jnp.log(target / error) / progress
        needed = jnp.where(progress < 0, jnp.ceil(needed), jnp.inf)
        following = jnp.clip(needed, 1, 4 * count.astype(error.dtype)).astype(jnp.int32)
        new = _Loop(correction, residual, error, loop.sweeps + count, following, extrapolate)
        if direction is None:
            return new
        # On a slow chain a shift can do lasting harm, so one that helps little is taken back.
        undone = loop._replace(sweeps=new.sweeps, batch=2 * loop.batch, extrapolate=False)
        failed = loop.extrapolate & ~(error < _GAIN * loop.error)
        return jax.tree.map(lambda old, kept: jnp.where(failed, old, kept), undone, new)

    def unfinished(loop: _Loop) -> Array:
        return (loop.error > target) & (loop.sweeps < limit)

    right = policy.project(residual)
    first = _Loop(right, right, policy.size(right), jnp.int32(0), jnp.int32(3), jnp.array(False))
    last = lax.while_loop(unfinished, batch, first)
    return last.correction, last.error


def relax_roughly(
    policy: PolicyEquation, residual: Array, target: Array, limit: Array, extrapolate: Array
) -> tuple[Array, Array]:
    """`relax` in float32, for a policy that offers it. A correction needs only a few digits.

    The noise that it leaves dies out quickly only on a chain that mixes fast.
    """
    assert policy.rough is not None
    residual = policy.project(residual)
    scale = policy.size(residual)
    scale = jnp.where(scale > 0, scale, 1)
    direction = None if policy.direction is None else policy.direction.astype(jnp.float32)
    rough = policy._replace(apply=policy.rough, direction=direction)
    wanted = jnp.maximum(target / scale, _ROUGH_REDUCTION).astype(jnp.float32)
    correction, left = relax(
        rough, (residual / scale).astype(jnp.float32), wanted, limit, extrapolate
    )
    left = jnp.where(left > wanted, left.astype(scale.dtype) * scale, target)
    return correction.astype(scale.dtype) * scale, left
