"""The recurrent classes of one policy, from products with its matrix alone.

The policy is traced, so the host's graph analysis cannot see it.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxmdp.backend.arrays import Array
from jaxmdp.backend.rounding import Accuracy, allowance
from jaxmdp.backend.tangents import Operator


def distances(expect: Operator, seeds: Array, dtype: Any) -> Array:
    """The fewest steps in which each state can reach one of the `seeds`; -1 if it cannot."""

    def grow(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        found, frontier, step = loop
        frontier = (expect(frontier.astype(dtype)) > 0) & (found < 0)
        return jnp.where(frontier, step, found), frontier, step + 1

    first: Any = (seeds.astype(jnp.int32) - 1, seeds, jnp.int32(1))
    return lax.while_loop(lambda loop: loop[1].any(), grow, first)[0]


def _absorbing(expect: Operator, among: Array, dtype: Any) -> Array:
    """The states whose successors all agree with them in every bit of their number."""
    states = jnp.arange(len(among), dtype=jnp.int32)

    def test(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        left, turn = loop
        others = (states >> (turn // 2)) & 1 == turn % 2
        return left & (others | (expect(others.astype(dtype)) == 0)), turn + 1

    def unfinished(loop: tuple[Array, Array]) -> Array:
        return loop[0].any() & (loop[1] < 2 * len(among).bit_length())

    return lax.while_loop(unfinished, test, (among, jnp.int32(0)))[0]


def recurrent_classes(expect: Operator, among: Array, dtype: Any) -> Array:
    """For each recurrent state of the closed set `among`, one fixed state of its class; else -1.

    Absorbing states are found all at once. Each other class takes a few searches forward and
    backward: a state is recurrent if all that it reaches can reach it.
    """
    states = jnp.arange(len(among), dtype=jnp.int32)

    def push(vector: Array) -> Array:
        return jax.vjp(expect, vector)[1](vector)[0]

    def search(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        classes, left, ahead = loop
        # The farthest state of the last search is the likeliest to be recurrent.
        start = jnp.argmax(jnp.where(left, ahead, -2)).astype(jnp.int32)
        seed = (states == start) & left
        ahead, behind = distances(push, seed, dtype), distances(expect, seed, dtype) >= 0
        closed = (behind | (ahead < 0)).all()
        return jnp.where(closed & (ahead >= 0), start, classes), left & ~behind, ahead

    absorbing = _absorbing(expect, among, dtype)
    left = among & (distances(expect, absorbing, dtype) < 0)
    first: Any = (jnp.where(absorbing, states, -1), left, jnp.zeros_like(states))
    return lax.while_loop(lambda loop: loop[1].any(), search, first)[0]


def may_stop(expect: Operator, n_states: int, accuracy: Accuracy, dtype: Any) -> Array:
    """The states whose row falls short of one by more than rounding."""
    return 1 - expect(jnp.ones(n_states, dtype)) > allowance(accuracy.expectation, dtype)
