"""Moving an equation to the host engine, where that is possible."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmdp.backend.arrays import is_traced
from jaxmdp.backend.engine import host_engine
from jaxmdp.criteria.base import Equation
from jaxmdp.models.table.host import for_host

_T = TypeVar("_T")
_E = TypeVar("_E", bound=Equation)


def is_built_in(part: object) -> bool:
    """Whether it is written for both engines. A user's equation or solver is promised JAX."""
    return type(part).__module__.startswith("jaxmdp.")


def in_numpy(tree: _T) -> _T:
    """The same tree with NumPy arrays in place of JAX's."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, tree
    )


def own_copy(tree: _T) -> _T:
    """The same tree with its NumPy arrays copied, since a caller may change theirs later."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


def hosted(equation: _E) -> _E | None:
    """A concrete equation as the host engine runs it, or None if that cannot."""
    model = for_host(equation.model) if is_built_in(equation) else None
    return None if model is None else in_numpy(equation.with_model(model, None))


def on_either_engine(function: Callable[..., _T]) -> Callable[..., _T]:
    """`jax.jit` of a function of an equation and arrays, except that a table needs no compiling.

    It is for a few passes over the model, which would never repay a compilation.
    """
    compiled = jax.jit(function)

    @functools.wraps(function)
    def call(equation: Equation, *arguments: Any) -> _T:
        if is_traced(equation, arguments) or (own := hosted(equation)) is None:
            return compiled(equation, *arguments)
        with host_engine():
            return function(own, *in_numpy(arguments))

    return call
