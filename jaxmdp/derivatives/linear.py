"""The linear solve behind every derivative, which gives NaN unless it has checked its answer.

An answer x to A x = b is off by at most |A^-1| (|b - A x| + eps |x|). It is accepted if that is a
small share of |x|. The norm of the inverse is the time that the chain takes to mix or to end. It
is computed for a small system, and else estimated by two steps of inverse iteration.

The norm is the largest entry going forward and its dual, the sum, going backward. Where the sizes
of the values differ widely it is weighted, so that the error is small beside each value too.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import linalg

from jaxmdp.backend.arrays import Array
from jaxmdp.backend.engine import repeat_while
from jaxmdp.backend.rounding import checked_accuracy
from jaxmdp.backend.tangents import Operator
from jaxmdp.criteria.base import PolicyEquation
from jaxmdp.criteria.scaling import Shape
from jaxmdp.solvers.evaluation.krylov import bicgstab
from jaxmdp.solvers.evaluation.structured import solve_banded

_AIM = 1e-10
_PROBE_AIM = 0.03
"""A probe's residual must fall below this share of what it holds of any one mode."""
_SMALL = 128
"""Up to this many states, factorising costs less than compiling the iteration."""
_FIRST_ROUND = 64
_DAMPING = 0.9
"""Plain iteration would never settle on a periodic chain."""


_UNKNOWN = Shape()


def solve_linear(operator: Operator, right: Array, shape: Shape = _UNKNOWN) -> Array:
    """The x with `operator(x) = right`, differentiable to any order in both modes.

    `operator` is the identity less a matrix whose eigenvalues lie in the closed unit disc.
    """
    # A model's product may use operations that have a derivative but no transpose of their own.
    operator, zero = jax.linearize(operator, jnp.zeros_like(right))[1], jnp.zeros_like(right)
    forward, backward = (
        partial(solve_from, zero, shape=shape, dual=dual) for dual in (False, True)
    )
    return lax.custom_linear_solve(operator, right, forward, backward)


def longest_round(n_states: int) -> int:
    """The most products that one round of an iteration may take."""
    return min(2**13 + 32 * n_states, 2**18)


def _norm(dual: bool, vector: Array) -> Array:
    size = jnp.abs(vector).sum() if dual else jnp.abs(vector).max()
    # A maximum over a long array may drop a NaN.
    return jnp.where(jnp.isfinite(vector).all(), size, jnp.nan)


def _units(right: Array, sizes: Array, dual: bool) -> Array:
    """The unit of each entry in a norm that is as strict as both the plain and the weighted one."""
    share = jnp.abs(right) / jnp.where((right == 0).all(), 1, _norm(dual, right))
    if dual:
        return 1 / (1 + sizes / jnp.maximum((share * sizes).sum(), sizes.min()))
    return jnp.minimum(sizes * jnp.maximum((share / sizes).max(), 1), 1)


def solve_from(
    guess: Array, operator: Operator, right: Array, shape: Shape, dual: bool = False
) -> Array:
    """`solve_linear` from a first guess, with no derivatives."""
    norm, dtype = partial(_norm, dual), right.dtype
    units = 1.0 if shape.sizes is None else _units(right, shape.sizes, dual)
    size = norm(right / units)
    right, guess = (x / units / jnp.where(size == 0, 1, size) for x in (right, guess))

    def scaled(vector: Array) -> Array:
        return operator(units * vector) / units

    if len(right) <= _SMALL:
        solution, amplification = _factorised(scaled, right, dual)
    else:
        known = shape.amplification
        known = (
            known if shape.sizes is None else jnp.where((shape.sizes == 1).all(), known, jnp.inf)
        )
        solution, amplification = _probed(scaled, right, guess, shape.band, known, norm)
    error = norm(right - scaled(solution)) + jnp.finfo(dtype).eps * norm(solution)
    good = error * jnp.maximum(amplification / norm(solution), 1) <= checked_accuracy(dtype)
    return jnp.where(size == 0, 0, jnp.where(good, solution * size * units, jnp.nan))


def _factorised(operator: Operator, right: Array, dual: bool) -> tuple[Array, Array]:
    """The solution and the norm of the inverse.

    The diagonal dominates the columns of what is factorised, so no rows are exchanged, and small
    entries keep their digits.
    """
    identity = jnp.eye(len(right), dtype=right.dtype)
    factors = linalg.lu_factor(jax.vmap(operator, out_axes=int(dual))(identity))
    both = linalg.lu_solve(factors, jnp.column_stack([right, identity]), trans=int(not dual))
    return both[:, 0], _norm(False, jnp.abs(both[:, 1:]).sum(int(not dual)))


def _probed(
    operator: Operator,
    right: Array,
    guess: Array,
    band: int | None,
    known: Array | float,
    norm: Operator,
) -> tuple[Array, Array]:
    """The solution, and the norm of the inverse: the `known` bound, or else an estimate."""
    n, dtype, eps = len(right), right.dtype, float(jnp.finfo(right.dtype).eps)
    accuracy = checked_accuracy(dtype)
    probing = (8 * eps * known > accuracy) & (right != 0).any()
    scrambled = (jnp.arange(n, dtype=jnp.uint32) + 1) * jnp.uint32(0x9E3779B1)
    scrambled = (scrambled ^ (scrambled >> 15)) * jnp.uint32(0x85EBCA6B)
    probe = (scrambled >> 8).astype(dtype)

    def solve(turn: Array, loop: tuple[Array, Array]) -> tuple[Array, Array]:
        """The first two turns are the probes. One loop serves all, so that it is compiled once."""
        last, growth = turn == 2, loop[1]
        own = jnp.where(last, right, jnp.where(probing, loop[0] / norm(loop[0]), 0))
        aim = jnp.where(turn == 0, _PROBE_AIM / n**0.5, _PROBE_AIM).astype(dtype)
        aim = jnp.where(last, jnp.minimum(_AIM, accuracy / 16 / growth), aim)
        own = jnp.where(growth * eps < 1, own, 0)
        found, left = _iterated(operator, own, jnp.where(last, guess, 0), band, aim, norm)
        seen = jnp.where(left <= 4 * aim + 64 * eps * norm(found), norm(found), jnp.inf)
        return found, jnp.where(probing & ~last, jnp.maximum(growth, seen), growth)

    return lax.fori_loop(0, 3, solve, (probe, jnp.where(probing, 1, known).astype(dtype)))


class _Round(NamedTuple):
    solution: Array
    residual: Array
    steps: Array
    strikes: Array


def _iterated(
    operator: Operator, right: Array, guess: Array, band: int | None, aim: Array, norm: Operator
) -> tuple[Array, Array]:
    """A solution and the norm of its residual, by rounds of doubling length.

    BiCGStab is quick on chains that diffuse. It fails on those that drift, where damped successive
    approximation finishes.
    """
    eps = float(jnp.finfo(right.dtype).eps)

    def goal(solution: Array) -> Array:
        return jnp.maximum(aim, 4 * eps * norm(solution))

    def advance(last: _Round) -> _Round:
        error, peak = norm(last.residual), jnp.abs(last.residual).max()
        target = peak * jnp.maximum(goal(last.solution) / error / 4, eps)
        # Under vmap finished members run too: ask no effort of those.
        steps = jnp.where(unfinished(last), last.steps, 0)
        trial = last.solution + bicgstab(operator, last.residual, target, steps)[0]
        reached = norm(right - operator(trial))
        solution = jnp.where(reached < error / 2, trial, last.solution)
        count = jnp.where(reached < jnp.maximum(error / 16, goal(trial)), 0, 2 * steps)
        solution = lax.fori_loop(
            0, count, lambda _, x: x + _DAMPING * (right - operator(x)), solution
        )
        residual = right - operator(solution)
        floor = jnp.maximum(_AIM, 4 * eps * norm(solution))
        stuck = (norm(residual) > 0.9 * error) & (norm(residual) < 256 * floor)
        return _Round(solution, residual, 2 * last.steps, jnp.where(stuck, last.strikes + 1, 0))

    def unfinished(last: _Round) -> Array:
        wanted = norm(last.residual) > goal(last.solution)
        return wanted & (last.steps <= longest_round(len(right))) & (last.strikes < 2)

    def directly(last: _Round) -> _Round:
        assert band is not None
        equation = PolicyEquation(right, lambda x: x - operator(x))
        trial = last.solution + solve_banded(equation, last.residual, band)
        new = last._replace(solution=trial, residual=right - operator(trial))
        better = jnp.abs(new.residual).sum() < jnp.abs(last.residual).sum()
        return jax.tree.map(partial(jnp.where, better), new, last)._replace(
            strikes=last.strikes + 1
        )

    first = _Round(guess, right - operator(guess), jnp.int32(_FIRST_ROUND), jnp.int32(0))
    if band is not None:
        first = repeat_while(unfinished, directly, first)._replace(strikes=jnp.int32(0))
    last = repeat_while(unfinished, advance, first)
    return last.solution, norm(last.residual)
