"""Modified policy iteration (van Nunen 1976; Puterman and Shin 1978), with adaptive effort."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxmdp.backend.arrays import Array, pytree, static
from jaxmdp.criteria.base import Equation, PolicyEquation
from jaxmdp.solvers.base import Solver, Sweep
from jaxmdp.solvers.evaluation.relaxation import QUICK, relax

WORK_PER_STEP = 4e8
"""Transitions that one step may read, so that a concrete solve can stop soon."""
_SWEEP_OVERHEAD = 2000
_STRIKES = 8


class Effort(NamedTuple):
    """What the last steps say about the effort that evaluation deserves."""

    choice: Array
    limit: Array
    """The most sweeps under one policy."""
    left: Array
    """The residual at which the last evaluation stopped."""
    unfinished: Array
    """Whether it stopped at the limit."""
    rate: Array
    """The factor by which a sweep shrank the residual, if it did."""
    least: Array
    """The smallest Bellman residual so far."""
    strikes: Array
    """The steps since then."""
    steps: Array
    """The steps in all."""
    rivals: Any = None
    """The pairs that nearly won the last sweep, where the default solver keeps those."""


class Step(NamedTuple):
    """An improved policy, the share of its actions that have changed, and its rivals."""

    choice: Array
    changed: Array
    rivals: Any


def sweep_limits(equation: Equation) -> tuple[int, int]:
    """The fewest and the most policy sweeps that a limit allows."""
    work = equation.model.work
    most = int(max(4, min(4096, WORK_PER_STEP / (work.policy + _SWEEP_OVERHEAD))))
    return int(min(most, max(4, 2 * work.sweep / work.policy))), most


@pytree
class ModifiedPolicyIteration(Solver):
    """Improve the policy, then sweep under it for as long as that pays.

    Evaluation is looser while many actions still change. Its limit doubles while improvement
    finds little that evaluation had not left undone, and halves otherwise.

    Attributes:
        sweeps: a fixed number of sweeps under each policy, in place of the adaptive one.
    """

    sweeps: int | None = static(None)

    def init(self, equation: Equation, value: Array) -> Effort:
        if self.sweeps is not None and not (isinstance(self.sweeps, int) and self.sweeps >= 0):
            raise ValueError(f"sweeps is {self.sweeps!r}; give a whole number from 0 upwards")
        limit, huge = jnp.int32(sweep_limits(equation)[0]), jnp.array(jnp.inf, value.dtype)
        nothing, zero = jnp.full(value.shape, -1, jnp.int32), jnp.zeros((), value.dtype)
        return Effort(nothing, limit, huge, jnp.array(False), zero, huge, *jnp.zeros(2, jnp.int32))

    def step(self, equation: Equation, sweep: Sweep, state: Effort) -> tuple[Array, Any]:
        return self._step(equation, sweep, state, jnp.zeros_like(state.left))[:2]

    def _step(
        self, equation: Equation, sweep: Sweep, state: Effort, aim: Array
    ) -> tuple[Array, Effort, Array]:
        """`step`, and the residual that would meet the tolerance. That is `aim`, unless it is 0."""
        policy, residual = equation.follow(sweep.choice), sweep.updated - sweep.value
        dtype = residual.dtype
        error = policy.size(policy.project(residual))
        changed = (sweep.choice != state.choice).sum(dtype=jnp.int32).astype(dtype) / len(residual)
        strikes = jnp.where(error < state.least, 0, state.strikes + 1)

        # Short evaluations of a periodic chain make the policy swing from one step to the next.
        swinging = (changed > 0.25) & (state.steps > 3)
        quick = state.unfinished & (state.rate < QUICK)
        limit = self._limit(equation, state, (error < 1.5 * state.left) | swinging | quick)
        reduction = jnp.maximum(self._reduction(equation, changed), 4 * jnp.finfo(dtype).eps)
        aim = jnp.where(aim > 0, aim, error * sweep.shrink)
        target = jnp.maximum(error * reduction, aim / 2)
        if self.sweeps is not None:
            limit, target = jnp.int32(self.sweeps), jnp.zeros_like(target)
        # Only plain sweeps are sure to converge, so a run that makes no headway gets those alone.
        bold = strikes < _STRIKES
        allowed = jnp.where(sweep.shrink < 1, limit, 0)
        step = Step(sweep.choice, changed, state.rivals)
        correction, left = self._evaluate(equation, policy, residual, step, target, allowed, bold)
        rate = (left / error) ** (1 / jnp.maximum(limit, 1).astype(dtype))
        least = jnp.minimum(error, state.least)
        counts = (strikes, state.steps + 1)
        effort = Effort(
            sweep.choice, limit, left, left > target, rate, least, *counts, state.rivals
        )
        return sweep.value + correction, effort, aim

    def _reduction(self, equation: Equation, changed: Array) -> Array:
        return jnp.minimum(changed, 0.2)

    def _limit(self, equation: Equation, state: Effort, stable: Array) -> Array:
        longer = jnp.where(state.unfinished, 2 * state.limit, state.limit)
        return jnp.clip(jnp.where(stable, longer, state.limit // 2), *sweep_limits(equation))

    def _evaluate(
        self,
        equation: Equation,
        policy: PolicyEquation,
        residual: Array,
        step: Step,
        *effort: Array,
    ) -> tuple[Array, Array]:
        """A correction and the residual left.

        The effort is a target, a limit and leave to be bold.
        """
        return relax(policy, residual, *effort)
