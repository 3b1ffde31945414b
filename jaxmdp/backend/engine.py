"""The seam between the mathematics and the two engines that run it.

The mathematics uses the array namespace `xnp` and the control flow below. They are JAX's, except
inside `host_engine`, where they are NumPy's and Python's, so that nothing is compiled.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_T = TypeVar("_T")
_ON_HOST = contextvars.ContextVar("on_host", default=False)


@contextlib.contextmanager
def host_engine() -> Iterator[None]:
    """Run on NumPy arrays. Infinities and NaN pass silently, as they do in XLA."""
    token = _ON_HOST.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _ON_HOST.reset(token)


def is_host() -> bool:
    """Whether the host engine is running."""
    return _ON_HOST.get()


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return getattr(np if _ON_HOST.get() else jnp, name)


xnp = _Namespace()


def cond(holds: Any, then: Callable[[], _T], otherwise: Callable[[], _T]) -> _T:
    """The result of one of two branches."""
    if isinstance(holds, jax.core.Tracer):
        return lax.cond(holds, then, otherwise)
    return then() if holds else otherwise()


def while_loop(unfinished: Callable[[_T], Any], step: Callable[[_T], _T], state: Any) -> _T:
    """Apply `step` for as long as the state is `unfinished`, which must not round anything."""
    if not is_host():
        return lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def repeat_while(unfinished: Callable[[_T], Any], step: Callable[[_T], _T], state: Any) -> _T:
    """`while_loop` for a test that does floating-point arithmetic. It is made once for each state.

    Under `vmap` JAX would make it twice: to see whether any member goes on, and to see which. XLA
    may round the two differently, and the loop would then never end.
    """

    def tested(state: _T) -> tuple[Any, _T]:
        return unfinished(state), state

    return while_loop(lambda loop: loop[0], lambda loop: tested(step(loop[1])), tested(state))[1]


def fori_loop(first: Any, end: Any, step: Callable[[Any, _T], _T], state: _T) -> _T:
    """Apply `step` with each index from `first` up to `end`."""
    if not is_host():
        return lax.fori_loop(first, end, step, state)
    for index in range(first, end):
        state = step(index, state)
    return state
