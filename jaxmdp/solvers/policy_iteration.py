"""Policy iteration (Howard 1960), with inexact Krylov evaluation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend.arrays import Array, pytree
from jaxmdp.backend.rounding import unit_roundoff
from jaxmdp.criteria.base import Equation, PolicyEquation
from jaxmdp.criteria.discounted.contraction import Contraction
from jaxmdp.solvers.base import Advice, Adviser, Solver, Sweep
from jaxmdp.solvers.evaluation import direct
from jaxmdp.solvers.evaluation.krylov import bicgstab
from jaxmdp.solvers.evaluation.relaxation import relax
from jaxmdp.solvers.modified_policy_iteration import sweep_limits

_STRIDE_STEPS = 3
_NOISE = 4
"""A residual within this many roundings of the largest value may be no residual at all."""


def evaluate_by_krylov(
    policy: PolicyEquation, residual: Array, target: Array, steps: Array, sweeps: Array, bold: Array
) -> tuple[Array, Array]:
    """Up to `steps` of BiCGStab, then up to `sweeps` plain sweeps if the target is not met.

    Returns what to add to a vector with this residual, and the size of the residual left.
    """
    scale = 1.0 if policy.direction is None else policy.direction

    def operator(vector: Array) -> Array:
        return policy.project(scale * vector - policy.apply(scale * vector)) / scale

    first, left = bicgstab(operator, policy.project(residual) / scale, target, steps)
    second, size = relax(policy, scale * left, target, sweeps, bold & (steps == 0))
    return scale * first + second, size


def evaluate_in_strides(
    policy: PolicyEquation, residual: Array, target: Array, sweeps: Array
) -> tuple[Array, Array]:
    """BiCGStab on x = (the first terms of the series) + M^k x, for about twice so many `sweeps`.

    A stride of k sweeps damps the quick modes, on which short Krylov runs would be spent.
    """

    def stride(constant: Array | float, vector: Array) -> Array:
        swept = lax.fori_loop(0, length, lambda _, x: constant + policy.apply(x), vector)
        return policy.project(swept)

    residual, length = policy.project(residual), jnp.maximum(sweeps // _STRIDE_STEPS, 1)
    right = stride(residual, jnp.zeros_like(residual))
    correction = sum(bicgstab(lambda x: x - stride(0.0, x), right, target, _STRIDE_STEPS))
    return correction, policy.size(policy.project(residual + policy.apply(correction) - correction))


def without_noise(equation: Equation, sweep: Sweep) -> Sweep:
    """A sweep on the host, less the residuals that are mere rounding if little else is left.

    An exact solve multiplies those by the horizon. That sets tied actions apart, differently each
    time, so the policy would never settle. What is left out is less than the floor allows for.
    """
    if type(equation) is not Contraction:
        return sweep
    weights = 1 if equation.weights is None else np.asarray(equation.weights)
    noise = _NOISE * unit_roundoff(sweep.value.dtype) * np.abs(sweep.value / weights).max()
    residual = (sweep.updated - sweep.value) / weights
    if not np.ptp(residual) * (1 - float(equation.rates.high)) < 4 * noise:
        return sweep
    level = np.median(residual) if equation.uniform else 0
    real = np.abs(residual - level) > noise
    return sweep._replace(updated=np.where(real, sweep.updated - level, sweep.value))


class DirectEvaluation:
    """Evaluates policies exactly on the host, and remembers a price that was too high."""

    def __init__(self) -> None:
        self.price = 0.0

    def __call__(self, equation: Equation, sweep: Sweep, budget: float) -> np.ndarray | None:
        """The value of the sweep's policy, if it can be had for `budget` transitions' time."""
        if budget < self.price:
            return None

        def solver(matrix: Any, right: np.ndarray) -> np.ndarray | None:
            solution, price = direct.solve_within(matrix, right, budget)
            self.price = price if solution is None else 0.0
            return solution

        sweep = without_noise(equation, sweep)
        correction = equation.correct(sweep.choice, sweep.updated - sweep.value, solver)
        return None if correction is None else (sweep.value + correction).astype(sweep.value.dtype)


class _Headway(NamedTuple):
    choice: Array
    least: Array
    strikes: Array


@pytree
class PolicyIteration(Solver):
    """Evaluate each greedy policy, to an accuracy that grows as the policy settles.

    A concrete solve factorises the policy's matrix on the host where the fill-in is small.
    Otherwise, and under a transformation, evaluation is by BiCGStab.
    """

    def init(self, equation: Equation, value: Array) -> _Headway:
        nothing = jnp.full(value.shape, -1, jnp.int32)
        return _Headway(nothing, jnp.array(jnp.inf, value.dtype), jnp.int32(0))

    def step(self, equation: Equation, sweep: Sweep, state: _Headway) -> tuple[Array, _Headway]:
        policy, residual = equation.follow(sweep.choice), sweep.updated - sweep.value
        dtype, most = residual.dtype, sweep_limits(equation)[1]
        error = policy.size(policy.project(residual))
        changed = (sweep.choice != state.choice).astype(dtype).mean()
        # Exact evaluation cannot cycle, so a run that makes no headway is evaluated ever better.
        strikes = jnp.where(error < state.least, 0, state.strikes + 1)
        reduction = jnp.minimum(changed / 4, 0.01) * 0.5 ** strikes.astype(dtype)
        reduction = jnp.maximum(reduction, sweep.shrink / 4)
        target = error * jnp.maximum(reduction, 4 * jnp.finfo(dtype).eps)
        limit = jnp.where(sweep.shrink < 1, jnp.int32(max(most // 4, 4)), 0)
        correction, _ = evaluate_by_krylov(policy, residual, target, limit, limit, jnp.array(False))
        return sweep.value + correction, _Headway(
            sweep.choice, jnp.minimum(error, state.least), strikes
        )

    def adviser(self) -> Adviser:
        evaluate = DirectEvaluation()

        def advise(equation: Equation, sweep: Sweep, state: Any) -> Advice:
            sweeps = min(400 * int(sweep.iteration), 4000)
            proposal = evaluate(equation, sweep, max(sweeps * equation.model.work.policy, 1e6))
            return Advice(proposal, method="PolicyIteration (direct)")

        return advise
