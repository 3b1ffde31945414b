"""Policy iteration (Howard 1960), for every criterion and with any evaluator.

On the device the driver's Bellman backup is the improvement, and `Iteration.step` evaluates the
policy that it found. On the host, where steps need no certificate, `iterate_policies` does both.
"""

import abc
import itertools
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from jaxmdp.backend.arrays import Array, pytree, static
from jaxmdp.backend.engine import xnp
from jaxmdp.backend.rounding import unit_roundoff
from jaxmdp.criteria.base import Equation, PolicyEquation
from jaxmdp.criteria.solution import Status
from jaxmdp.solvers import costs
from jaxmdp.solvers.base import Advice, Adviser, Solver, Sweep
from jaxmdp.solvers.evaluation.base import Effort, Evaluator, Task
from jaxmdp.solvers.evaluation.krylov import FullKrylov
from jaxmdp.solvers.evaluation.sweeps import Sweeps
from jaxmdp.solvers.evaluation.systems import DirectEvaluation

_Policy = TypeVar("_Policy")
_Values = TypeVar("_Values")


class Iterated(NamedTuple, Generic[_Policy, _Values]):
    """The last policy that could be evaluated, its values if any could, and how the loop ended."""

    policy: _Policy
    values: _Values | None
    steps: int
    status: Status


def iterate_policies(
    policy: _Policy,
    evaluate: Callable[[_Policy], _Values | None],
    improve: Callable[[_Policy, _Values], _Policy | None],
    limit: Array | int,
    budget: Any = None,
) -> Iterated[_Policy, _Values]:
    """Evaluate and improve, at most `limit` times and until the `budget` has expired.

    `evaluate` gives None if it fails, and `improve` if the policy stands.
    """
    last: Iterated[_Policy, _Values] = Iterated(policy, None, 0, Status.PRECISION)
    for steps in itertools.count():
        if (values := evaluate(policy)) is None:
            break
        if steps >= limit or (steps and budget is not None and budget.expired):
            status = Status.MAX_ITERATIONS if steps >= limit else Status.TIME_LIMIT
            return Iterated(policy, values, steps, status)
        last = Iterated(policy, values, steps + 1, Status.PRECISION)
        if (better := improve(policy, values)) is None:
            return last._replace(status=Status.CONVERGED)
        policy = better
    return last


class Iteration(Solver):
    """Evaluate each greedy policy as far as its evaluator thinks worthwhile."""

    runs_on_host = True
    patience: ClassVar[int] = costs.MOST_STRIKES
    """The steps without a smaller Bellman residual after which only plain sweeps are made."""

    @abc.abstractmethod
    def evaluator(self, equation: Equation) -> Evaluator:
        """The method that evaluates policies of this equation."""

    def init(self, equation: Equation, value: Array) -> Effort:
        huge, zero = xnp.array(np.inf, value.dtype), xnp.int32(0)
        return Effort(
            choice=xnp.full(value.shape, -1, xnp.int32),
            limit=xnp.int32(costs.sweep_limits(equation.model.work)[0]),
            left=huge,
            unfinished=xnp.array(False),
            rate=xnp.zeros_like(huge),
            least=huge,
            strikes=zero,
            steps=zero,
            fallback=None if equation.is_discounted else value,
            cautious=xnp.array(False),
            memory=self.evaluator(equation).first_memory(value),
        )

    def step(self, equation: Equation, sweep: Sweep, state: Effort) -> tuple[Array, Any]:
        return self._evaluate(equation, sweep, state, xnp.zeros_like(state.left))[:2]

    def observe(
        self, equation: Equation, scores: Array | None, best: Array, state: Effort
    ) -> Effort:
        if scores is None:
            return state
        return state._replace(memory=self.evaluator(equation).observe(scores, best, state.memory))

    def _policy(self, equation: Equation, choice: Array) -> PolicyEquation:
        return equation.follow(choice)

    def _limit(self, equation: Equation, state: Effort, stable: Array) -> Array:
        return self.evaluator(equation).limit(equation, state, stable)

    def _evaluate(
        self, equation: Equation, sweep: Sweep, state: Effort, aim: Array
    ) -> tuple[Array, Effort, Array]:
        """`step`, and the residual that would meet the tolerance. That is `aim`, unless it is 0."""
        evaluator, policy = self.evaluator(equation), self._policy(equation, sweep.choice)
        residual, dtype = sweep.updated - sweep.value, sweep.value.dtype
        error = policy.size(policy.project(residual))
        changed = (sweep.choice != state.choice).sum(dtype=xnp.int32).astype(dtype) / len(residual)
        state, relapsed = _recorded(state, sweep, error)
        # Short evaluations of a periodic chain make the policy swing from one step to the next.
        swinging = (changed > 0.25) & (state.steps > 3)
        quick = state.unfinished & (state.rate < costs.QUICK_RATE)
        limit = self._limit(equation, state, (error < 1.5 * state.left) | swinging | quick)
        reduction = xnp.maximum(evaluator.reduction(changed, state), 4 * np.finfo(dtype).eps)
        aim = xnp.where(aim > 0, aim, error * sweep.shrink)
        task = Task(
            equation=equation,
            policy=policy,
            choice=sweep.choice,
            changed=changed,
            steps=state.steps,
            residual=residual,
            target=xnp.maximum(error * reduction, aim / 2),
            limit=xnp.where((sweep.shrink < 1) & ~relapsed, limit, 0),
            accelerate=(state.strikes < self.patience) & ~state.cautious,
            memory=state.memory,
        )
        correction, left = evaluator(task)
        state = state._replace(
            choice=sweep.choice,
            limit=limit,
            left=left,
            unfinished=left > task.target,
            rate=(left / error) ** (1 / xnp.maximum(limit, 1).astype(dtype)),
            steps=state.steps + 1,
        )
        proposal = sweep.value + correction
        if state.fallback is not None:
            proposal = xnp.where(relapsed, state.fallback, proposal)
        return proposal, state, aim

    def wants_advice(self, equation: Equation, state: Effort) -> Array | bool:
        return ~state.cautious


def _recorded(state: Effort, sweep: Sweep, error: Array) -> tuple[Effort, Array]:
    """The state with a Bellman residual of this size noted, and whether the run must go back.

    Near the floor, tied actions can form a policy that hardly mixes. Without a discount, evaluating
    that well multiplies the rounding errors without limit, and undoes all the work so far.
    """
    better, relapsed = error < state.least, xnp.array(False)
    if state.fallback is not None:
        floor = costs.NEAR_FLOOR * unit_roundoff(error.dtype) * xnp.abs(state.fallback).max()
        relapsed = (state.least < floor) & (error > costs.RELAPSE * floor) & ~state.cautious
        fallback = xnp.where(better, sweep.value, state.fallback)
        state = state._replace(fallback=fallback, cautious=state.cautious | relapsed)
    strikes = xnp.where(better, 0, state.strikes + 1)
    return state._replace(least=xnp.minimum(error, state.least), strikes=strikes), relapsed


@pytree
class ModifiedPolicyIteration(Iteration):
    """Evaluate by sweeps, for as long as that pays (van Nunen 1976; Puterman and Shin 1978).

    Attributes:
        sweeps: a fixed number of sweeps under each policy, in place of the adaptive one.
    """

    sweeps: int | None = static(None)

    def evaluator(self, equation: Equation) -> Evaluator:
        if self.sweeps is not None and not (isinstance(self.sweeps, int) and self.sweeps >= 0):
            raise ValueError(f"sweeps is {self.sweeps!r}; give a whole number from 0 upwards")
        return Sweeps(self.sweeps)


@pytree
class PolicyIteration(Iteration):
    """Evaluate each greedy policy, to an accuracy that grows as the policy settles.

    A concrete solve factorises the policy's matrix on the host where the fill-in is small.
    Otherwise, and under a transformation, evaluation is by BiCGStab.
    """

    patience = 2**31 - 1

    def evaluator(self, equation: Equation) -> Evaluator:
        return FullKrylov()

    def adviser(self) -> Adviser:
        evaluate = DirectEvaluation()

        def advise(equation: Equation, sweep: Sweep, state: Effort) -> Advice:
            if equation.has_gain and _near_floor(sweep):
                return Advice()
            budget = costs.exact_evaluation_budget(equation.model.work, int(sweep.iteration))
            return Advice(evaluate(equation, sweep, budget), method="PolicyIteration (direct)")

        return advise


def _near_floor(sweep: Sweep) -> bool:
    floor = costs.NEAR_FLOOR * unit_roundoff(sweep.value.dtype) * np.abs(sweep.value).max()
    return bool(np.ptp(sweep.updated - sweep.value) < floor)
