"""The linear solve behind every derivative, which gives NaN unless it has checked its answer.

An answer x to A x = b is accepted if |b - A x| + eps |x| <= eps^(1/3) |b|, so that it is exact
for a right-hand side that close to b. The aim is far tighter: 1e-10 |b|, or the rounding floor.
The norm is the largest entry going forward and its dual, the sum, going backward.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import linalg

from jaxmdp.backend.arrays import Array
from jaxmdp.criteria.base import PolicyEquation
from jaxmdp.solvers.evaluation.krylov import bicgstab
from jaxmdp.solvers.evaluation.structured import solve_banded

Operator = Callable[[Array], Array]

_AIM = 1e-10
_SMALL = 128
"""Up to this many states, factorising costs less than compiling the iteration."""
_FIRST_ROUND = 64
_DAMPING = 0.9
"""Plain sweeps would never settle on a periodic chain."""


class _Round(NamedTuple):
    solution: Array
    residual: Array
    steps: Array
    strikes: Array


def solve_linear(operator: Operator, right: Array, band: int | None = None) -> Array:
    """The x with `operator(x) = right`, differentiable to any order in both modes.

    `operator` is the identity less a matrix whose eigenvalues lie in the closed unit disc.
    If no entry is more than `band` off the diagonal, a direct solve makes the first guess.
    """
    # A model's product may use operations that have a derivative but no transpose of their own.
    operator = jax.linearize(operator, jnp.zeros_like(right))[1]
    forward, backward = partial(_checked, jnp.max, band), partial(_checked, jnp.sum, band)
    return lax.custom_linear_solve(operator, right, forward, backward)


def _checked(gather: Operator, band: int | None, operator: Operator, right: Array) -> Array:
    eps = float(jnp.finfo(right.dtype).eps)

    def norm(vector: Array) -> Array:
        # A maximum over a long array may drop a NaN.
        return jnp.where(jnp.isfinite(vector).all(), gather(jnp.abs(vector)), jnp.nan)

    def acceptable(solution: Array, residual: Array) -> Array:
        return norm(residual) + eps * norm(solution) <= eps ** (1 / 3)

    size = norm(right)
    right = right / jnp.where(size == 0, 1, size)
    if len(right) <= _SMALL:
        solution, residual = _factorised(operator, right)
    else:
        guess = (jnp.zeros_like(right), right) if band is None else _banded(operator, right, band)
        solution, residual = _iterated(operator, right, guess, norm, acceptable)
    return jnp.where(
        size == 0, 0, jnp.where(acceptable(solution, residual), solution * size, jnp.nan)
    )


def _factorised(operator: Operator, right: Array) -> tuple[Array, Array]:
    matrix = jax.vmap(operator, out_axes=1)(jnp.eye(len(right), dtype=right.dtype))
    solution = linalg.lu_solve(linalg.lu_factor(matrix), right)
    return solution, right - jnp.matmul(matrix, solution, precision="highest")


def _banded(operator: Operator, right: Array, band: int) -> tuple[Array, Array]:
    equation = PolicyEquation(right, lambda x: x - operator(x))

    def refine(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        trial = loop[0] + solve_banded(equation, loop[1], band)
        residual = right - operator(trial)
        better = jnp.abs(residual).sum() < jnp.abs(loop[1]).sum()
        return jnp.where(better, trial, loop[0]), jnp.where(better, residual, loop[1]), loop[2] + 1

    def unfinished(loop: tuple[Array, Array, Array]) -> Array:
        return (jnp.abs(loop[1]).sum() > _AIM * jnp.abs(right).sum()) & (loop[2] < 2)

    return lax.while_loop(unfinished, refine, (jnp.zeros_like(right), right, jnp.int32(0)))[:2]


def _iterated(
    operator: Operator,
    right: Array,
    guess: tuple[Array, Array],
    norm: Operator,
    acceptable: Callable[[Array, Array], Array],
) -> tuple[Array, Array]:
    """Rounds of doubling length: BiCGStab, and damped sweeps where that made little headway.

    BiCGStab is quick on chains that diffuse and fails on those that drift, where sweeps finish.
    """
    eps = float(jnp.finfo(right.dtype).eps)
    longest = min(2**13 + 32 * len(right), 2**18)

    def aim(solution: Array) -> Array:
        return jnp.maximum(_AIM, 4 * eps * norm(solution))

    def advance(last: _Round) -> _Round:
        error, peak = norm(last.residual), jnp.abs(last.residual).max()
        target = peak * jnp.maximum(aim(last.solution) / error / 4, eps)
        # Under vmap finished members run too: ask no effort of those.
        steps = jnp.where(unfinished(last), last.steps, 0)
        trial = last.solution + bicgstab(operator, last.residual, target, steps)[0]
        reached = norm(right - operator(trial))
        solution = jnp.where(reached < error / 2, trial, last.solution)
        sweeps = jnp.where(reached < jnp.maximum(error / 16, aim(trial)), 0, 2 * steps)
        solution = lax.fori_loop(
            0, sweeps, lambda _, x: x + _DAMPING * (right - operator(x)), solution
        )
        residual = right - operator(solution)
        stuck = (norm(residual) > 0.9 * error) & acceptable(solution, residual)
        return _Round(solution, residual, 2 * last.steps, jnp.where(stuck, last.strikes + 1, 0))

    def unfinished(last: _Round) -> Array:
        wanted = norm(last.residual) > aim(last.solution)
        return wanted & (last.steps <= longest) & (last.strikes < 2)

    first = _Round(*guess, jnp.int32(_FIRST_ROUND), jnp.int32(0))
    return lax.while_loop(unfinished, advance, first)[:2]


@jax.jit
def only_if(defined: Array, vector: Array) -> Array:
    """`vector`, or NaN unless `defined`. In reverse mode a zero cotangent still passes as zero."""

    def solve(_: Operator, right: Array) -> Array:
        return jnp.where(defined | (right == 0).all(), right, jnp.nan)

    def forward(_: Operator, right: Array) -> Array:
        return jnp.where(defined, right, jnp.nan)

    return lax.custom_linear_solve(lambda x: x, vector, forward, solve)
