"""Branches and loops that are compiled if their operands are traced, and plain Python if not."""

from collections.abc import Callable
from typing import TypeVar

from jax import lax

from jaxmdp.backend.arrays import Array, has_tracer

_T = TypeVar("_T")


def cond(holds: Array, then: Callable[[], _T], otherwise: Callable[[], _T]) -> _T:
    """The result of one of two branches."""
    if has_tracer(holds):
        return lax.cond(holds, then, otherwise)
    return then() if holds else otherwise()


def while_loop(unfinished: Callable[[_T], Array], step: Callable[[_T], _T], state: _T) -> _T:
    """Apply `step` for as long as the state is `unfinished`."""
    while not has_tracer(state):
        if has_tracer(going := unfinished(state)):
            break
        if not going:
            return state
        state = step(state)
    return lax.while_loop(unfinished, step, state)
