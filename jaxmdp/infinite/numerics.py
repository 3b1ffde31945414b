"""Searching along one number, Gauss's quadrature, and mapping over many states."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend.arrays import Array

_GOLDEN = (3 - 5**0.5) / 2
GOLDEN_STEPS = 28
"""They narrow a bracket a million times, and so the error at a smooth minimum 10^12 times."""
_BLOCK, _CHUNK = 128, 4
QUICKLY = {"xla_backend_optimization_level": 0}
"""Compiler options for code that runs too briefly to repay optimising it."""


def polish(
    cost: Callable[[Array], Array], points: Array, costs: Array, steps: Array | int = GOLDEN_STEPS
) -> tuple[Array, Array]:
    """The least cost and its place, by golden sections around the best of increasing points."""
    at = costs.argmin()
    low, high = points[jnp.maximum(at - 1, 0)], points[jnp.minimum(at + 1, len(points) - 1)]

    def narrow(_: Array, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        low, best, high, least = bracket
        right = high - best > best - low
        trial = best + _GOLDEN * (jnp.where(right, high, low) - best)
        found = cost(trial)
        better = found < least
        end = jnp.where(better, best, trial)
        low, high = jnp.where(better == right, end, low), jnp.where(better == right, high, end)
        return low, jnp.where(better, trial, best), high, jnp.where(better, found, least)

    _, best, _, least = lax.fori_loop(0, steps, narrow, (low, points[at], high, costs[at]))
    return least, best


def first_of(function: Callable[[Array], Array], size: int, count: Array | None) -> Array:
    """`function` of 0 to `size - 1`. From about `count` on, infinity stands in for it."""
    if count is None:
        return jax.vmap(function)(jnp.arange(size))
    length = min(max(_CHUNK, size // 64), size)

    def fill(chunk: Array, results: Array) -> Array:
        start = jnp.minimum(chunk * length, size - length)
        found = jax.vmap(function)(start + jnp.arange(length))
        return lax.dynamic_update_slice(results, found, (start,))

    return lax.fori_loop(0, -(-count // length), fill, jnp.full(size, jnp.inf))


def gauss(start: Array, end: Array, order: int) -> tuple[Array, Array]:
    """The nodes and weights `[order]` of Gauss's rule on one interval."""
    nodes, weights = (jnp.asarray(x, start.dtype) for x in np.polynomial.legendre.leggauss(order))
    half = (end - start) / 2
    return start + half * (1 + nodes), half * weights


def in_blocks(call: Callable[[np.ndarray], Any], states: np.ndarray) -> Any:
    """Apply a compiled function to blocks of one size, which bounds memory and compiles once."""
    count = len(states)
    padded = np.resize(states, (max(-(-count // _BLOCK), 1) * _BLOCK, *states.shape[1:]))
    results = [call(padded[at : at + _BLOCK]) for at in range(0, len(padded), _BLOCK)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
