"""BiCGStab (van der Vorst 1992), guarded against breakdown."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxmdp.backend.arrays import Array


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
    return jnp.where(jnp.isfinite(quotient), quotient, 0)


def bicgstab(
    operator: Callable[[Array], Array], right: Array, target: Array, limit: Array
) -> tuple[Array, Array]:
    """An x with `operator(x)` near `right`, and its residual `right - operator(x)`.

    It stops at `target` or after `limit` steps of two products each. It restarts on breakdown
    and returns the best iterate seen, so the result is finite and never worse than zero.
    """
    scale = jnp.abs(right).max()
    scale = jnp.where(scale > 0, scale, 1)
    right, target = right / scale, target / scale
    eps = jnp.finfo(right.dtype).eps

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
        restart = (beta == 0) | (jnp.abs(rho) < eps * squared)
        search = jnp.where(restart, residual, residual + beta * (loop.search - omega * image))
        error = jnp.where(jnp.isfinite(squared), jnp.abs(residual).max(), jnp.inf)
        better = error < loop.best_error
        return _Loop(
            solution,
            residual,
            jnp.where(restart, residual, loop.shadow),
            search,
            jnp.where(restart, squared, rho),
            jnp.where(better, solution, loop.best),
            jnp.where(better, residual, loop.best_residual),
            jnp.where(better, error, loop.best_error),
            # Beyond this growth the updated residual no longer tracks the true one.
            jnp.where(error * eps < 1e-3 * loop.best_error, loop.steps + 1, limit),
        )

    def unfinished(loop: _Loop) -> Array:
        return (loop.best_error > target) & (loop.steps < limit)

    zero, limit = jnp.zeros_like(right), jnp.asarray(limit, jnp.int32)
    start = (zero, right, right, right, _dot(right, right), zero, right, jnp.abs(right).max())
    last = lax.while_loop(unfinished, step, _Loop(*start, jnp.int32(0)))
    return last.best * scale, last.best_residual * scale
