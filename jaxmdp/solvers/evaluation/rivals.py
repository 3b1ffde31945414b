"""Evaluation in float32 for tables whose successors are scattered, with the closest rivals.

A full sweep over such a table is dear, and the later ones change only actions that were nearly
tied. So each group of states sends its best losing pair along with the policy, and every sweep
of the evaluation takes the better of the two. That spares about a third of the full sweeps.

A correction needs only a few digits, and the noise in the rest dies out quickly on a chain that
mixes fast. Where more digits are wanted, the true residual is measured and relaxed in turn.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxmdp.backend.arrays import Array, stored, take
from jaxmdp.backend.products import WIDEST_UNROLLED
from jaxmdp.criteria.base import PolicyEquation
from jaxmdp.criteria.discounted.contraction import Contraction
from jaxmdp.models.base import row_best
from jaxmdp.models.table.model import Table
from jaxmdp.models.table.rows import SparseRows
from jaxmdp.solvers.evaluation.relaxation import relax
from jaxmdp.solvers.evaluation.shortcuts import is_averaged, rough_product

_GROUP = 8
"""The states that share one rival. Smaller groups cost more in sweeps than they save."""
_ROUGH_REDUCTION, _AVERAGED_REDUCTION = 3e-6, 3e-3
"""About the most that sweeps in float32 can shrink a residual by, without and with guessed rows."""
_GAIN = 0.5
"""A round that leaves more than this share of the true residual is the last."""
_FEW_MISSES = 1.5


class Rivals(NamedTuple):
    """For each group of states: a flat position in pair data, and how far its Q is behind."""

    slots: Array
    gaps: Array


def no_rivals(value: Array) -> Rivals:
    """Rivals that never win."""
    groups = len(value) // _GROUP
    return Rivals(jnp.zeros(groups, jnp.int32), jnp.full(groups, jnp.inf, value.dtype))


def closest_rivals(scores: Array, best: Array) -> Rivals:
    """The rivals by pair data Q, among the first row of each state's slots."""
    groups, width = len(best) // _GROUP, scores.shape[1]
    count = groups * _GROUP

    def behind(values: Array, top: Array) -> Array:
        return jnp.where(values < top, values - top, -jnp.inf)

    def by_state() -> Array:
        if width > WIDEST_UNROLLED:
            return stored(lambda: behind(scores[:count], best[:count, None])).max(1)
        columns = (behind(scores[:count, k], best[:count]) for k in range(width))
        return functools.reduce(jnp.maximum, columns)

    closest, members = row_best(stored(by_state).reshape(groups, _GROUP))
    states = stored(lambda: jnp.arange(0, count, _GROUP, jnp.int32) + members)
    columns = row_best(stored(lambda: behind(take(scores, states), take(best, states)[:, None])))[1]
    return Rivals(states * width + columns, -closest)


def reduction(changed: Array, n_states: int) -> Array:
    """What to shrink the residual by when this share of the actions has changed.

    The next sweep finds about n changed^2 better actions that were not among the rivals. Once
    that is hardly any, the evaluation may as well be the last.
    """
    return jnp.where(n_states * changed**2 < _FEW_MISSES, 0, jnp.minimum(changed / 2, 0.2))


class _Rounds(NamedTuple):
    correction: Array
    residuals: Array
    """One for each state, and then one for each rival."""
    error: Array
    again: Array


def relax_with_rivals(
    equation: Contraction,
    policy: PolicyEquation,
    choice: Array,
    rivals: Rivals,
    residual: Array,
    target: Array,
    limit: Array,
    bold: Array,
) -> tuple[Array, Array]:
    """What to add to a vector with this residual, and the size of the residual that is left.

    The last three arguments are those of `relax`. A guess at the tails is checked if not `bold`.
    """
    table, n, dtype = equation.model, len(residual), residual.dtype
    assert isinstance(table, Table) and isinstance(table.rows, SparseRows)
    slots = stored(lambda: jnp.concatenate([table.slots_of(choice), rivals.slots]))
    states = rivals.slots // table.slot_rewards.shape[1]
    chosen = table.rows.select(table.rows_at(slots))

    def with_rivals(values: Array) -> Array:
        return jnp.concatenate([values, take(values, states)])

    def better(values: Array) -> Array:
        return values[:n].at[states].max(values[n:], mode="promise_in_bounds")

    def projected(residuals: Array) -> tuple[Array, Array]:
        best = better(residuals)
        kept = policy.project(best)
        return residuals - (best - kept)[0], policy.size(kept)

    discount = equation.discount_at(with_rivals(jnp.arange(n, dtype=jnp.int32)), slots)
    narrow, product = jnp.asarray(discount, jnp.float32), rough_product(table, chosen)
    scale, direction = 1, None
    if policy.direction is not None:  # Weights need not fit in float32.
        scale = policy.direction.max()
        direction = (policy.direction / scale).astype(jnp.float32)
    rough = policy._replace(apply=lambda x: (narrow * product(x))[:n], direction=direction)
    averaged = is_averaged(table)
    reach = _AVERAGED_REDUCTION if averaged else _ROUGH_REDUCTION

    def once(loop: _Rounds) -> _Rounds:
        aim = jnp.maximum(target / loop.error, reach).astype(jnp.float32)
        start = (loop.residuals / (loop.error * scale)).astype(jnp.float32)

        def sweep(vector: Array) -> Array:
            return better(stored(lambda: start + narrow * product(vector)))

        step, left = relax(rough, better(start), aim, limit, bold, sweep=sweep)
        step, reached = step.astype(dtype) * (loop.error * scale), left <= aim

        def trusted() -> _Rounds:
            error = jnp.where(reached, target, left.astype(dtype) * loop.error)
            return _Rounds(loop.correction + step, jnp.zeros_like(start, dtype), error, False)

        def measured() -> _Rounds:
            change = discount * chosen.expect(step) - with_rivals(step)
            residuals, error = projected(loop.residuals + change)
            again = reached & (error > target) & (error < _GAIN * loop.error)
            new = _Rounds(loop.correction + step, residuals, error, again)
            return lax.cond(error < loop.error, lambda: new, lambda: loop._replace(again=again))

        deep = reached & (target < 3 * reach * loop.error)
        return lax.cond(deep | (averaged & ~bold), measured, trusted)

    residuals, error = projected(jnp.concatenate([residual, take(residual, states) - rivals.gaps]))
    first = _Rounds(jnp.zeros_like(residual), residuals, error, error > 0)
    last = lax.while_loop(lambda loop: loop.again, once, first)
    return last.correction + better(last.residuals), last.error
