"""Policy evaluation by BiCGStab (van der Vorst 1992), guarded against breakdown."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmdp.backend.arrays import Array, Scalar, pytree
from jaxmdp.backend.engine import cond, fori_loop, repeat_while, while_loop, xnp
from jaxmdp.backend.kernels import set_row
from jaxmdp.criteria.base import Equation, PolicyEquation
from jaxmdp.solvers import costs
from jaxmdp.solvers.evaluation.base import Effort, Evaluator, Task
from jaxmdp.solvers.evaluation.sweeps import Sweeps, relax


class _Loop(NamedTuple):
    solution: Array
    residual: Array
    shadow: Array
    search: Array
    rho: Array
    best: Array
    best_residual: Array
    best_error: Array
    steps: Array


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum()


def _ratio(a: Array, b: Array) -> Array:
    quotient = a / b
    return xnp.where(xnp.isfinite(quotient), quotient, 0)


def bicgstab(
    operator: Callable[[Array], Array], right: Array, target: Array, limit: Array | int
) -> tuple[Array, Array]:
    """An x with `operator(x)` near `right`, and its residual `right - operator(x)`.

    It stops at `target` or after `limit` steps of two products each. It restarts on breakdown
    and returns the best iterate seen, so the result is finite and never worse than zero.
    """
    scale = xnp.abs(right).max()
    scale = xnp.where(scale > 0, scale, 1)
    right, target = right / scale, target / scale
    eps = np.finfo(right.dtype).eps

    def step(loop: _Loop) -> _Loop:
        image = operator(loop.search)
        alpha = _ratio(loop.rho, _dot(loop.shadow, image))
        halfway = loop.residual - alpha * image
        second = operator(halfway)
        omega = _ratio(_dot(second, halfway), _dot(second, second))
        solution = loop.solution + alpha * loop.search + omega * halfway
        residual = halfway - omega * second
        rho, squared = _dot(loop.shadow, residual), _dot(residual, residual)
        beta = _ratio(rho * alpha, loop.rho * omega)
        restart = (beta == 0) | (xnp.abs(rho) < eps * squared)
        search = xnp.where(restart, residual, residual + beta * (loop.search - omega * image))
        error = xnp.where(xnp.isfinite(squared), xnp.abs(residual).max(), np.inf)
        better = error < loop.best_error
        return _Loop(
            solution,
            residual,
            xnp.where(restart, residual, loop.shadow),
            search,
            xnp.where(restart, squared, rho),
            xnp.where(better, solution, loop.best),
            xnp.where(better, residual, loop.best_residual),
            xnp.where(better, error, loop.best_error),
            # Beyond this growth the updated residual no longer tracks the true one.
            xnp.where(error * eps < 1e-3 * loop.best_error, loop.steps + 1, limit),
        )

    def unfinished(loop: _Loop) -> Array:
        return (loop.best_error > target) & (loop.steps < limit)

    zero, limit = xnp.zeros_like(right), xnp.asarray(limit, xnp.int32)
    start = (zero, right, right, right, _dot(right, right), zero, right, xnp.abs(right).max())
    last = while_loop(unfinished, step, _Loop(*start, xnp.int32(0)))
    return last.best * scale, last.best_residual * scale


def minimal_residual(
    correct: Callable[[Array], tuple[Array, Array]], right: Array, reduction: Array, limit: int
) -> Array:
    """An x whose residual is `reduction` times `right`, by Orthomin (Vinsome 1976).

    `correct` maps a residual to a direction and its image. It is called in one place, so a large
    preconditioner is compiled once. It stops if the residual's length stagnates.
    """
    scale = xnp.maximum(xnp.abs(right).max(), np.finfo(right.dtype).tiny)

    def step(loop: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, directions, images, count = loop
        direction, image = correct(residual)
        shares = xnp.einsum("kn,n->k", images, image)
        direction = direction - xnp.einsum("kn,k->n", directions, shares)
        image = image - xnp.einsum("kn,k->n", images, shares)
        norm = _ratio(xnp.ones((), right.dtype), xnp.sqrt(_dot(image, image)))
        direction, image, row = norm * direction, norm * image, count % len(images)
        length = _dot(image, residual)
        kept = set_row(directions, row, direction), set_row(images, row, image)
        return solution + length * direction, residual - length * image, *kept, count + 1

    def unfinished(loop: tuple[Array, ...]) -> Array:
        pace = costs.SLOWEST_CYCLE ** (2 * (loop[4] - 2).astype(right.dtype))
        gaining = _dot(loop[1], loop[1]) < pace * _dot(first[1], first[1])
        return (xnp.abs(loop[1]).max() > reduction) & (loop[4] < limit) & gaining

    kept = (xnp.zeros((costs.KEPT_DIRECTIONS, len(right)), right.dtype) for _ in range(2))
    first = (xnp.zeros_like(right), right / scale, *kept, xnp.int32(0))
    return repeat_while(unfinished, step, first)[0] * scale


@pytree
class Krylov(Evaluator):
    """Sweeps, with half of the effort given to BiCGStab once their limit has reached `long`."""

    long: Scalar = np.int32(costs.KRYLOV_LIMIT)
    name = "Krylov steps"

    def __call__(self, task: Task) -> tuple[Array, Array]:
        steps = xnp.where(task.accelerate & (task.limit >= self.long), task.limit // 4, 0)
        return _then_sweeps(task, steps, task.limit - 2 * steps)


@pytree
class FullKrylov(Evaluator):
    """BiCGStab to an accuracy that grows as the policy settles, with no short limit."""

    name = "Krylov steps"

    def __call__(self, task: Task) -> tuple[Array, Array]:
        steps = xnp.where(task.accelerate, task.limit, 0)
        return _then_sweeps(task._replace(accelerate=xnp.array(False)), steps, task.limit)

    def reduction(self, changed: Array, state: Effort) -> Array:
        # Exact evaluation cannot cycle, so a run that makes no headway is evaluated ever better.
        return xnp.minimum(changed / 4, 0.01) * 0.5 ** state.strikes.astype(changed.dtype)

    def limit(self, equation: Equation, state: Effort, stable: Array) -> Array:
        return xnp.int32(max(costs.sweep_limits(equation.model.work)[1] // 4, 4))


def _then_sweeps(task: Task, steps: Array, sweeps: Array) -> tuple[Array, Array]:
    """Up to `steps` of BiCGStab, then up to so many `sweeps` if the target is not met."""
    policy = task.policy
    scale = 1.0 if policy.direction is None else policy.direction

    def operator(vector: Array) -> Array:
        return policy.project(scale * vector - policy.apply(scale * vector)) / scale

    first, left = bicgstab(operator, policy.project(task.residual) / scale, task.target, steps)
    second, size = relax(policy, scale * left, task.target, sweeps, task.accelerate & (steps == 0))
    return scale * first + second, size


@pytree
class Strides(Evaluator):
    """`in_strides` once the policy has nearly settled. Sooner, it misleads the next one."""

    name = "Krylov steps over strides of sweeps"

    def __call__(self, task: Task) -> tuple[Array, Array]:
        return cond(
            task.accelerate & (task.changed < costs.SETTLED_SHARE) & (task.limit > 0),
            lambda: in_strides(task.policy, task.residual, task.target, task.limit),
            lambda: Sweeps(paired=True)(task),
        )


def in_strides(
    policy: PolicyEquation, residual: Array, target: Array, sweeps: Array
) -> tuple[Array, Array]:
    """BiCGStab on x = (the first terms of the series) + M^k x, for about twice so many `sweeps`.

    A stride of k sweeps damps the quick modes, on which short Krylov runs would be spent.
    """

    def stride(constant: Array | float, vector: Array) -> Array:
        swept = fori_loop(0, length, lambda _, x: constant + policy.apply(x), vector)
        return policy.project(swept)

    residual, length = policy.project(residual), xnp.maximum(sweeps // costs.STRIDE_STEPS, 1)
    right = stride(residual, xnp.zeros_like(residual))
    correction = xnp.add(*bicgstab(lambda x: x - stride(0.0, x), right, target, costs.STRIDE_STEPS))
    return correction, policy.size(policy.project(residual + policy.apply(correction) - correction))
