"""The default solver: it starts with the cheapest method and moves on when progress is slow.

1. Sweeps under the policy, which suffice where the chain mixes fast or the policy keeps changing.
2. A factorisation on the host, as soon as it is predicted to cost no more than a few times the
   sweeps that failed to finish. A wrong guess therefore wastes a bounded share of the time.
3. BiCGStab, when the limit on sweeps has grown long and factorising would fill in.

Under a transformation there is no host, and the first and third are compiled together.
"""

import jax.numpy as jnp

from jaxmdp.arrays import Array, pytree
from jaxmdp.criteria.base import Equation, PolicyEquation
from jaxmdp.solvers.base import Advice, Adviser, Solver, Sweep
from jaxmdp.solvers.modified_policy_iteration import Effort, ModifiedPolicyIteration
from jaxmdp.solvers.policy_iteration import DirectEvaluation, evaluate_by_krylov

_LONG = 64
"""From this limit on policy sweeps, half of the effort goes to BiCGStab."""
_CALL_COST = 2e5
"""The overhead of a step on the host, in transitions."""


@pytree
class _WithKrylov(ModifiedPolicyIteration):
    @property
    def name(self) -> str:
        return "ModifiedPolicyIteration (with Krylov steps)"

    def _evaluate(
        self,
        policy: PolicyEquation,
        value: Array,
        residual: Array,
        target: Array,
        limit: Array,
        bold: Array,
    ) -> tuple[Array, Array]:
        steps = jnp.where(bold & (limit >= _LONG), limit // 4, 0)
        return evaluate_by_krylov(policy, value, residual, target, steps, limit - 2 * steps)


@pytree
class _Watchful(ModifiedPolicyIteration):
    @property
    def name(self) -> str:
        return "ModifiedPolicyIteration"

    def adviser(self) -> Adviser:
        evaluate, spent = DirectEvaluation(), 0

        def advise(equation: Equation, sweep: Sweep, state: Effort) -> Advice:
            nonlocal spent
            if not state.unfinished:
                return Advice()
            work = equation.model.work
            spent = max(spent, int(state.limit))
            budget = 4 * (spent * work.policy + work.sweep) + _CALL_COST
            if (proposal := evaluate(equation, sweep, budget)) is not None:
                return Advice(proposal, method="PolicyIteration (direct)")
            return Advice(solver=_WithKrylov() if state.limit >= _LONG else None)

        return advise


def default_solver(traced: bool) -> Solver:
    """The solver for a call that names none."""
    return _WithKrylov() if traced else _Watchful()
