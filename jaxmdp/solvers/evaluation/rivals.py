"""Evaluation in float32 for tables whose successors are scattered, with the closest rivals.

A full sweep over such a table is dear, and the later ones change only actions that were nearly
tied. So each group of states sends its best losing pair along with the policy, and every sweep
of the evaluation takes the better of the two. That spares about a third of the full sweeps.

A correction needs only a few digits, and the noise in the rest dies out quickly on a chain that
mixes fast. Where more digits are wanted, the true residual is measured and relaxed in turn.
"""

import functools
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend.arrays import Array, pytree, stored, take
from jaxmdp.backend.kernels import row_best
from jaxmdp.backend.products import WIDEST_UNROLLED
from jaxmdp.criteria.base import Equation
from jaxmdp.criteria.discounted.contraction import Contraction
from jaxmdp.solvers import costs
from jaxmdp.solvers.evaluation.base import Effort, Evaluator, Task
from jaxmdp.solvers.evaluation.products import is_averaged, rough_product
from jaxmdp.solvers.evaluation.sweeps import Sweeps, relax


class _Rivals(NamedTuple):
    """For each group of states: a flat position in pair data, and how far its Q is behind."""

    slots: Array
    gaps: Array


def closest_rivals(scores: Array, best: Array) -> _Rivals:
    """The rivals by pair data Q, among the first row of each state's slots."""
    groups, width = len(best) // costs.RIVAL_GROUP, scores.shape[1]
    count = groups * costs.RIVAL_GROUP

    def behind(values: Array, top: Array) -> Array:
        return jnp.where(values < top, values - top, -jnp.inf)

    def by_state() -> Array:
        if width > WIDEST_UNROLLED:
            return stored(lambda: behind(scores[:count], best[:count, None])).max(1)
        columns = (behind(scores[:count, k], best[:count]) for k in range(width))
        return functools.reduce(jnp.maximum, columns)

    closest, members = row_best(stored(by_state).reshape(groups, costs.RIVAL_GROUP))
    states = stored(lambda: jnp.arange(0, count, costs.RIVAL_GROUP, jnp.int32) + members)
    columns = row_best(stored(lambda: behind(take(scores, states), take(best, states)[:, None])))[1]
    return _Rivals(states * width + columns, -closest)


@pytree
class WithRivals(Evaluator):
    """The method of this module. Its memory is the rivals of the last Bellman backup."""

    name = "sweeps in float32, with the closest rivals"

    def __call__(self, task: Task) -> tuple[Array, Array]:
        return _relax_with_rivals(task)

    def reduction(self, changed: Array, state: Effort) -> Array:
        """The next backup finds about n changed^2 better actions that were not among the rivals."""
        last = len(state.choice) * changed**2 < costs.FEW_MISSES
        return jnp.where(last, 0, jnp.minimum(changed / 2, 0.2))

    def first_memory(self, value: Array) -> _Rivals:
        groups = len(value) // costs.RIVAL_GROUP
        return _Rivals(jnp.zeros(groups, jnp.int32), jnp.full(groups, jnp.inf, value.dtype))

    def observe(self, scores: Array, best: Array, memory: _Rivals) -> _Rivals:
        return closest_rivals(scores, best)

    def in_full_precision(self, equation: Equation) -> Evaluator:
        return Sweeps(paired=equation.model.n_states > costs.MANY_STATES)


class _Rounds(NamedTuple):
    correction: Array
    residuals: Array
    """One for each state, and then one for each rival."""
    error: Array
    again: Array


def _relax_with_rivals(task: Task) -> tuple[Array, Array]:
    """A guess at the tails is checked against the true rows unless the task may `accelerate`."""
    equation = cast(Contraction, task.equation)
    policy, residual, rivals = task.policy, task.residual, task.memory
    table, target, n, dtype = equation.model.table, task.target, len(residual), residual.dtype
    slots = stored(lambda: jnp.concatenate([table.slots_of(task.choice), rivals.slots]))
    states = rivals.slots // table.slot_rewards.shape[1]
    chosen = table.rows.select(table.rows_at(slots))

    def with_rivals(values: Array) -> Array:
        return jnp.concatenate([values, take(values, states)])

    def better(values: Array) -> Array:
        return jnp.asarray(values[:n]).at[states].max(values[n:], mode="promise_in_bounds")

    def projected(residuals: Array) -> tuple[Array, Array]:
        best = better(residuals)
        kept = policy.project(best)
        return residuals - (best - kept)[0], policy.size(kept)

    discount = equation.discount_at(with_rivals(jnp.arange(n, dtype=jnp.int32)), slots)
    narrow, product = jnp.asarray(discount, jnp.float32), rough_product(table, chosen)
    scale: Array | int = 1
    direction = None
    if policy.direction is not None:  # Weights need not fit in float32.
        scale = policy.direction.max()
        direction = (policy.direction / scale).astype(jnp.float32)
    rough = policy._replace(apply=lambda x: (narrow * product(x))[:n], direction=direction)
    averaged = is_averaged(table)
    reach = costs.SAMPLED_REDUCTION if averaged else costs.FLOAT32_REDUCTION

    def once(loop: _Rounds) -> _Rounds:
        aim = jnp.maximum(target / loop.error, reach).astype(jnp.float32)
        start = (loop.residuals / (loop.error * scale)).astype(jnp.float32)

        def sweep(vector: Array) -> Array:
            return better(stored(lambda: start + narrow * product(vector)))

        step, left = relax(rough, better(start), aim, task.limit, task.accelerate, sweep=sweep)
        step, reached = step.astype(dtype) * (loop.error * scale), left <= aim

        def trusted() -> _Rounds:
            error = jnp.where(reached, target, left.astype(dtype) * loop.error)
            return _Rounds(
                loop.correction + step, jnp.zeros_like(start, dtype), error, np.asarray(False)
            )

        def measured() -> _Rounds:
            change = discount * chosen.expect(step) - with_rivals(step)
            residuals, error = projected(loop.residuals + change)
            again = reached & (error > target) & (error < loop.error / 2)
            new = _Rounds(loop.correction + step, residuals, error, again)
            return lax.cond(error < loop.error, lambda: new, lambda: loop._replace(again=again))

        deep = reached & (target < 3 * reach * loop.error)
        return lax.cond(deep | (averaged & ~task.accelerate), measured, trusted)

    residuals, error = projected(jnp.concatenate([residual, take(residual, states) - rivals.gaps]))
    first = _Rounds(jnp.zeros_like(residual), residuals, error, error > 0)
    last = lax.while_loop(lambda loop: loop.again, once, first)
    return last.correction + better(last.residuals), last.error
