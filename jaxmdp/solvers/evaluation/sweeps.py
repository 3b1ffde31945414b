"""Approximate policy evaluation by repeated sweeps under the policy."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxmdp.backend import platforms
from jaxmdp.backend.arrays import Array, pytree, static, stored
from jaxmdp.backend.engine import fori_loop, while_loop, xnp
from jaxmdp.criteria.base import Equation, PolicyEquation
from jaxmdp.solvers import costs
from jaxmdp.solvers.evaluation.base import Effort, Evaluator, Task


class _Loop(NamedTuple):
    correction: Array
    residual: Array
    error: Array
    sweeps: Array
    batch: Array
    extrapolate: Array
    limit: Array
    trial: Array


def _repeat(
    step: Callable[[Array], Array], start: Array, count: Array, paired: bool
) -> tuple[Array, Array]:
    """The last two of `count` iterates. Steps in pairs need no copy, but round an odd count up."""

    def once(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return step(pair[0]), pair[0]

    def twice(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        between = stored(lambda: step(pair[0]))
        return step(between), between

    # On a GPU the copy and the loop's own counting are launches, as a step is.
    paired = paired or not platforms.on_cpu()
    trips = (count + 1) // 2 if paired else count
    return fori_loop(0, trips, twice if paired else once, (start, start))


def relax(
    policy: PolicyEquation,
    residual: Array,
    target: Array,
    limit: Array,
    extrapolate: Array,
    *,
    paired: bool = False,
    sweep: Callable[[Array], Array] | None = None,
) -> tuple[Array, Array]:
    """What to add to a vector with this residual, and the size of the residual that is left.

    It sweeps until that size is `target` or it has made `limit` sweeps. Measuring a residual
    costs about as much as a sweep, so sweeps run in batches whose length the observed rate
    predicts. If asked, the slowest mode is extrapolated away between batches, where that helps.
    `paired` sweeps are quicker on long vectors, and take twice as long to compile.
    A `sweep` replaces the policy's own map, and goes on past the limit while it is quick.
    """
    direction = policy.direction
    if direction is not None:
        carried = policy.apply(direction)
        leak = ((direction - carried) / direction).sum()

    def own(vector: Array) -> Array:
        return right + policy.apply(vector)

    def batch(loop: _Loop) -> _Loop:
        start, count = loop.correction, loop.batch
        if direction is not None:
            shift = (loop.residual / direction).sum() / leak
            start += xnp.where(loop.extrapolate & (leak > 0), shift, 0) * carried
            count = xnp.where(loop.extrapolate, loop.trial, count)
        count = xnp.minimum(count, loop.limit - loop.sweeps)
        correction, before = _repeat(sweep or own, start, count, paired)
        residual = policy.project(correction - before)
        error = policy.size(residual)
        progress = xnp.log(error / loop.error)
        needed = count.astype(error.dtype) * xnp.log(target / error) / progress
        needed = xnp.where(progress < 0, xnp.ceil(needed), np.inf)
        following = xnp.clip(needed, 1, 4 * count.astype(error.dtype)).astype(xnp.int32)
        sweeps, limit = loop.sweeps + count, loop.limit
        if sweep is not None:
            quick = progress < count.astype(error.dtype) * math.log(costs.QUICK_RATE)
            limit = xnp.where(quick, xnp.maximum(limit, sweeps + following), limit)
        new = _Loop(correction, residual, error, sweeps, following, extrapolate, limit, loop.trial)
        if direction is None:
            return new
        # On a slow chain a shift can do lasting harm, so one that helps little is taken back.
        undone = loop._replace(
            sweeps=new.sweeps, batch=2 * loop.batch, extrapolate=np.asarray(False)
        )
        undone = (
            undone if sweep is None else undone._replace(trial=xnp.int32(costs.SECOND_TRIAL_SWEEPS))
        )
        failed = loop.extrapolate & ~(error < loop.error / 2)
        return jax.tree.map(lambda old, kept: xnp.where(failed, old, kept), undone, new)

    def unfinished(loop: _Loop) -> Array:
        return (loop.error > target) & (loop.sweeps < loop.limit)

    right = policy.project(residual)
    counts = (xnp.int32(0), xnp.int32(3), xnp.array(False), xnp.asarray(limit, xnp.int32))
    first = _Loop(right, right, policy.size(right), *counts, xnp.int32(costs.TRIAL_SWEEPS))
    last = while_loop(unfinished, batch, first)
    return last.correction, last.error


@pytree
class Sweeps(Evaluator):
    """Successive approximation.

    Attributes:
        count: a fixed number of sweeps, in place of the adaptive one.
        paired: as for `relax`.
    """

    count: int | None = static(None)  # type: ignore[assignment]
    paired: bool = static(False)
    name = "sweeps"

    def __call__(self, task: Task) -> tuple[Array, Array]:
        target = task.target if self.count is None else xnp.zeros_like(task.target)
        return relax(
            task.policy, task.residual, target, task.limit, task.accelerate, paired=self.paired
        )

    def limit(self, equation: Equation, state: Effort, stable: Array) -> Array:
        return (
            super().limit(equation, state, stable) if self.count is None else xnp.int32(self.count)
        )
