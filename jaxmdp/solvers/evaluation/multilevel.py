"""Policy evaluation by aggregation on several levels, for chains that diffuse over a long graph.

Sweeps remove the error that varies between neighbours. What varies slowly is found on a chain of
groups of states, and so on down to one that is small enough to invert (Bertsekas and Castanon
1989). Such a cycle preconditions Krylov steps. Only the groups are fixed, so it works under `jit`.
"""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.sparse import linalg as sparse_linalg

from jaxmdp.backend.arrays import Array, pytree, take
from jaxmdp.backend.engine import fori_loop, is_host, xnp
from jaxmdp.backend.host.csr import RowProduct, padded_view
from jaxmdp.backend.kernels import scatter
from jaxmdp.backend.products import dot
from jaxmdp.criteria.average.gain import Gain
from jaxmdp.criteria.discounted.contraction import Contraction
from jaxmdp.solvers import costs
from jaxmdp.solvers.evaluation.base import Effort, Task
from jaxmdp.solvers.evaluation.geometry import Level
from jaxmdp.solvers.evaluation.krylov import minimal_residual
from jaxmdp.solvers.evaluation.structured import Shortcut

Map = Callable[[Array], Array]


class _Flows(NamedTuple):
    """The matrix I - M, as the `rates` `[n, K]` to other states and what `leaks` from each."""

    ends: Any
    rates: Any
    leaks: Array

    @property
    def diagonal(self) -> Array:
        return self.leaks + sum(self.rates[:, k] for k in range(self.rates.shape[1]))

    def visits(self) -> Array:
        """Roughly where the chain spends its time, among states that are near each other.

        With equal weights in a group, the cycle diverges where drifts meet.
        """
        n, scale = len(self.leaks), 0.85 / self.diagonal
        backward = padded_view(self.ends, self.rates, n).T if is_host() else None

        def sweep(_: Array, weights: Array) -> Array:
            if backward is not None:
                return 0.15 * weights + scale * (backward @ weights)
            return 0.15 * weights + scale * _sums(self.rates * weights[:, None], self.ends, n)

        return fori_loop(0, costs.WEIGHING_SWEEPS, sweep, xnp.ones_like(scale)) + 1e-3

    def grouped(self, level: Level, weights: Array) -> "_Flows":
        """The weighted flows between the groups. Nothing is subtracted."""
        (m, width), groups = level.neighbours.shape, xnp.asarray(level.groups)
        ends, near = take(groups, self.ends.T), take(level.neighbours, groups).T
        columns = sum((ends > row[None]).astype(np.int8) for row in near)
        places = groups[None] * width + xnp.minimum(columns, width - 1).astype(np.int32)
        rates = _sums(
            xnp.where(ends == groups[None], 0, self.rates.T * weights[None]), places, m * width
        )
        neighbours = xnp.minimum(level.neighbours, m - 1)
        return _Flows(neighbours, rates.reshape(m, width), _sums(self.leaks * weights, groups, m))

    def inverse(self) -> Map:
        n = len(self.leaks)
        places = xnp.arange(0, n * n, n, dtype=np.int32)[:, None] + self.ends
        matrix = xnp.diag(self.diagonal) - _sums(self.rates, places, n * n).reshape(n, n)
        if is_host():
            # LAPACK would wake threads that spin for long after, and slow the sweeps down.
            with contextlib.suppress(RuntimeError):
                return sparse_linalg.splu(sparse.csc_array(matrix)).solve
            return np.zeros_like
        inverse = xnp.linalg.inv(matrix)
        return lambda right: (inverse * right[None]).sum(1)


def _sums(values: Array, places: Array, size: int) -> Array:
    if is_host():
        return np.bincount(places.ravel(), values.ravel(), size).astype(values.dtype, copy=False)
    return scatter(np.add, xnp.zeros(size, values.dtype), places.ravel(), values.ravel())


def _flows(task: Task) -> _Flows:
    equation, table, n = task.equation, task.equation.model.table, len(task.residual)
    rows, pace = table.rows.select(table.rows_at(table.slots_of(task.choice))), xnp.ones(())
    if equation.is_discounted:
        pace = cast(Contraction, equation).policy_discount(task.choice)
    elif equation.has_gain:
        pace = cast(Gain, equation).step / cast(Gain, equation).durations(task.choice)
    moves = rows.successors != xnp.arange(n, dtype=np.int32)[:, None]
    rates = rows.probabilities * xnp.asarray(pace, task.residual.dtype).reshape(-1, 1)
    # A little extra discount keeps an undiscounted chain's system regular.
    least = float(np.finfo(rates.dtype).eps) ** 0.6
    leaks = xnp.maximum(1 - task.policy.apply(xnp.ones_like(task.residual)), least)
    return _Flows(rows.successors, xnp.where(moves, rates, 0), leaks)


def _cycle(flows: _Flows, levels: tuple[Level, ...], visits: int = 1) -> Map:
    """A linear map near the inverse. Coarse levels are visited twice, which makes a W-cycle."""
    if not levels:
        return flows.inverse()
    level, scale, weights = levels[0], 1 / flows.diagonal, flows.visits()
    coarse = _cycle(flows.grouped(level, weights), levels[1:], 2)
    parts = flows.ends, flows.rates * scale[:, None]
    move: Any = RowProduct(*parts, len(scale)) if is_host() else partial(dot, *parts)
    groups = level.groups.astype(np.intp) if is_host() else level.groups

    def once(right: Array) -> Array:
        constant = scale * right
        first = take(coarse(_sums(weights * right, groups, len(level.neighbours))), groups)
        sweep = lambda _, pair: (constant + move(pair[0]), pair[0])  # noqa: E731
        last, before = fori_loop(0, costs.SMOOTHING_SWEEPS, sweep, (first, first))
        # Jacobi's sweeps alone would keep an error whose sign alternates.
        return (last + before) / 2

    def repeated(right: Array) -> Array:
        def visit(_: Array, x: Array) -> Array:
            return x + once(right - (x - move(x)) / scale)

        return fori_loop(0, visits, visit, xnp.zeros_like(right))

    return once if visits == 1 else repeated


@pytree
class Multilevel(Shortcut):
    """The method of this module, on the groups that `geometry.coarsenings` found."""

    levels: tuple[Level, ...] = ()
    method = "multilevel aggregation"

    def suits(self, task: Task) -> Array | bool:
        """A better evaluation does not hasten a front of better actions."""
        return self.at_once or (task.steps < costs.FRONT_STEPS) | (task.changed < costs.FRONT_SHARE)

    def solve(self, task: Task, right: Array) -> Array:
        policy, cycle = task.policy, _cycle(_flows(task), self.levels)

        def correct(residual: Array) -> tuple[Array, Array]:
            x = policy.project(cycle(residual))
            return x, policy.project(x - policy.apply(x))

        most = costs.sweep_limits(task.equation.model.work)[1] // costs.CYCLE_SWEEPS
        reduction = task.target / policy.size(right)
        return minimal_residual(correct, right, reduction, int(np.clip(most, 4, costs.MOST_CYCLES)))

    def reduction(self, changed: Array, state: Effort) -> Array:
        least, most = costs.MULTILEVEL_REDUCTIONS
        return xnp.where(state.unfinished, most, xnp.clip(changed, least, most))
