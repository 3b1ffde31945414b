"""The default solver: it starts with the cheapest method and moves on when progress is slow.

1. Sweeps under the policy, which suffice where the chain mixes fast. On a scattered table they are
   those of `rivals.py`.
2. A factorisation on the host, as soon as it is predicted to cost no more than a few times the
   sweeps that failed to finish. A wrong guess therefore wastes a bounded share of the time.
3. Once, a guess from shortest paths, where value has far to travel.
4. BiCGStab, when the limit on sweeps has grown long and factorising would fill in. After a guess,
   each of its products is a stride of many sweeps.

A deterministic chain is evaluated exactly by doubling.
Under a transformation there is no host. The first and last are then compiled together, with an
exact solve in JAX if the chain is narrowly banded.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend.arrays import Array, pytree, static
from jaxmdp.criteria.base import Equation, PolicyEquation
from jaxmdp.criteria.discounted.contraction import Contraction
from jaxmdp.models.table.model import Table
from jaxmdp.solvers import uncertified
from jaxmdp.solvers.base import Advice, Adviser, Solver, Sweep
from jaxmdp.solvers.distances import guess_by_distance
from jaxmdp.solvers.evaluation import rivals
from jaxmdp.solvers.evaluation.relaxation import relax
from jaxmdp.solvers.evaluation.shortcuts import by_diagonals, for_batches, own_rows
from jaxmdp.solvers.evaluation.structured import exact_solver, solve_deterministic, try_exactly
from jaxmdp.solvers.modified_policy_iteration import (
    WORK_PER_STEP,
    Effort,
    ModifiedPolicyIteration,
    Step,
    sweep_limits,
)
from jaxmdp.solvers.policy_iteration import (
    DirectEvaluation,
    evaluate_by_krylov,
    evaluate_in_strides,
)

_LONG = 128
"""From this limit on policy sweeps, half of the effort goes to BiCGStab."""
_EXACT = 32
"""From this limit, an exact solve in JAX is tried first, if the model suggests one."""
_SLOW = 0.93
"""A sweep that leaves more than this share of a residual is slow."""
_SETTLED = 2e-3
"""The share of changed actions below which a policy is worth evaluating well."""
_MANY_STATES = 1 << 14
"""From here a table's policy sweeps repay being compiled in pairs."""
_MOST_STEPS = 8
"""The most improvements between two certificates."""
_CALL_COST = 2e5
"""The overhead of a step on the host, in transitions."""


class _Steps(NamedTuple):
    sweep: Sweep
    state: Effort
    aim: Array
    room: Array
    """The share of one step's work that is left."""


@pytree
class _Automatic(ModifiedPolicyIteration):
    """Modified policy iteration, with the settings that its adviser changes.

    Attributes:
        fewest: the least limit on policy sweeps. It is positive once a guess has been made.
        long: the limit from which `krylov` steps are made.
        quiet: the steps before which no advice is wanted.
    """

    fewest: Array = np.int32(0)
    long: Array = np.int32(_LONG)
    quiet: Array = np.int32(0)
    krylov: bool = static(False)
    rough: bool = static(False)
    strides: bool = static(False)
    traced: bool = static(False)

    @property
    def name(self) -> str:
        return "ModifiedPolicyIteration" + (
            " (with Krylov steps)" if self.krylov or self.strides else ""
        )

    def _is_rough(self, equation: Equation) -> bool:
        rows = own_rows(equation) if self.rough else None
        return rows is not None and rows.scattered and not exact_solver(equation.model, False)

    def init(self, equation: Equation, value: Array) -> Effort:
        state = super().init(equation, value)
        return state._replace(rivals=rivals.no_rivals(value)) if self._is_rough(equation) else state

    def step(self, equation: Equation, sweep: Sweep, state: Effort) -> tuple[Array, Any]:
        """On a long table, sweeps that cannot yet meet the tolerance go without a certificate."""
        if self.traced or own_rows(equation) is None or len(sweep.value) <= _MANY_STATES:
            return super().step(equation, sweep, state)
        assert isinstance(equation, Contraction)
        full, policy = (part / WORK_PER_STEP for part in equation.model.work)

        def once(loop: _Steps) -> _Steps:
            proposal, state, aim = self._step(equation, loop.sweep, loop.state, loop.aim)
            cost = jnp.maximum(full + policy * state.limit.astype(jnp.float32), 1 / _MOST_STEPS)
            short = (state.left > aim) & jnp.isfinite(state.left) & (sweep.shrink < 1)
            again = short & (loop.room > cost) & jnp.logical_not(self.wants_advice(equation, state))

            def improve() -> _Steps:
                (updated, choice), scores = equation.backup(proposal, None, False)
                made = sweep._replace(value=proposal, updated=updated, choice=choice)
                kept = self._observe(equation, scores, updated, state)
                return _Steps(made, kept, aim, loop.room - cost)

            def stop() -> _Steps:
                return _Steps(loop.sweep._replace(value=proposal), state, aim, jnp.float32(0))

            return lax.cond(again, improve, stop)

        first = _Steps(sweep, state, jnp.zeros_like(state.left), jnp.float32(1))
        last = lax.while_loop(lambda loop: loop.room > 0, once, first)
        return last.sweep.value, last.state

    def _observe(self, equation: Equation, scores: Array, best: Array, state: Effort) -> Effort:
        if not self._is_rough(equation) or scores is None:
            return state
        return state._replace(rivals=rivals.closest_rivals(scores, best))

    def _reduction(self, equation: Equation, changed: Array) -> Array:
        if self._is_rough(equation):
            return rivals.reduction(changed, equation.model.n_states)
        return super()._reduction(equation, changed)

    def _limit(self, equation: Equation, state: Effort, stable: Array) -> Array:
        limit = jnp.maximum(super()._limit(equation, state, stable), self.fewest)
        if (solve := exact_solver(equation.model, self.traced)) is None:
            return limit
        if solve is solve_deterministic:
            return jnp.maximum(limit, _EXACT)
        # An exact solve leaves nothing unfinished, which is no reason to stop making them.
        return jnp.where((state.limit >= _EXACT) & ~state.unfinished, state.limit, limit)

    def _evaluate(
        self,
        equation: Equation,
        policy: PolicyEquation,
        residual: Array,
        step: Step,
        *effort: Array,
    ) -> tuple[Array, Array]:
        (target, limit, bold), first = effort, 0.0
        policy = for_batches(equation, policy, step.choice) if self.traced else policy
        policy = by_diagonals(equation, policy, step.choice)
        if (solve := exact_solver(equation.model, self.traced)) is not None:
            first, residual = try_exactly(solve, policy, residual, limit >= _EXACT)
        if self.strides:
            rest, left = _in_strides(policy, residual, bold & (step.changed < _SETTLED), *effort)
        elif self.krylov:
            steps = jnp.where(bold & (limit >= self.long), limit // 4, 0)
            rest, left = evaluate_by_krylov(
                policy, residual, target, steps, limit - 2 * steps, bold
            )
        elif self._is_rough(equation):
            assert isinstance(equation, Contraction)
            pairs = (step.choice, step.rivals)
            rest, left = rivals.relax_with_rivals(equation, policy, *pairs, residual, *effort)
        else:
            paired = isinstance(equation.model, Table) and len(residual) > _MANY_STATES
            rest, left = relax(policy, residual, *effort, paired=paired)
        return first + rest, left

    def wants_advice(self, equation: Equation, state: Effort) -> Array | bool:
        cheap = state.limit < math.ceil(_CALL_COST / equation.model.work.policy)
        slow = state.unfinished & ((state.rate >= _SLOW) | cheap)
        return equation.model.bandwidth is not None or slow & (state.steps >= self.quiet)

    def adviser(self) -> Adviser:
        return _Adviser(self)


def _in_strides(
    policy: PolicyEquation, residual: Array, settled: Array, *effort: Array
) -> tuple[Array, Array]:
    """While many actions change, Krylov steps on a slow chain only mislead the next policy."""
    target, limit, _ = effort
    return lax.cond(
        settled & (limit > 0),
        lambda: evaluate_in_strides(policy, residual, target, limit),
        lambda: relax(policy, residual, *effort, paired=True),
    )


class _Adviser:
    def __init__(self, solver: _Automatic) -> None:
        self.solver, self.evaluate = solver, DirectEvaluation()
        self.longest, self.guessed = 0, False

    def __call__(self, equation: Equation, sweep: Sweep, state: Effort) -> Advice:
        work = equation.model.work
        self.longest = max(self.longest, int(state.limit))
        budget = 4 * (self.longest * work.policy + work.sweep) + _CALL_COST
        # Where sweeps are dear, several steps share one certificate.
        if type(equation) is Contraction and work.sweep >= _CALL_COST:
            proposal = uncertified.iterate(equation, sweep, self.evaluate, budget)
        else:
            proposal = self.evaluate(equation, sweep, budget)
        if proposal is not None:
            return Advice(proposal, method="PolicyIteration (direct)")
        if self.solver._is_rough(equation) and state.rate > 0.98:
            self.solver = dataclasses.replace(self.solver, rough=False)
        if not self.guessed and state.rate > 0.98 and state.steps < 7:
            self.guessed = True
            if (guess := guess_by_distance(equation.model, sweep)) is not None:
                fewest = np.int32(min(guess[1] // 6, sweep_limits(equation)[1]))
                # No Krylov step carries value further than its sweeps do, so the journey is first.
                quiet = np.int32(state.steps + 7 * guess[1] / fewest)
                self.solver = dataclasses.replace(self.solver, fewest=fewest, quiet=quiet)
                return Advice(guess[0], self.solver)
        if self.solver.fewest:
            self.solver = dataclasses.replace(self.solver, strides=True)
        elif state.limit >= min(_LONG, sweep_limits(equation)[1]) and not self.solver.krylov:
            self.solver = dataclasses.replace(
                self.solver, long=state.limit, krylov=True, rough=False
            )
        return Advice(solver=self.solver)


def default_solver(traced: bool) -> Solver:
    """The solver for a call that names none."""
    return _Automatic(krylov=traced, rough=not traced, traced=traced)
