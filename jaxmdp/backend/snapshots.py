"""Knowing a caller's function by what it computes, so that compiled code is never stale."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxmdp.backend import platforms


class Trace:
    """A jaxpr that is equal to others with the same operations on the `platform`, or on all."""

    def __init__(self, jaxpr: Any, platform: str | None = None) -> None:
        self.jaxpr, self._operations = jaxpr, _operations(jaxpr, platform)

    def __hash__(self) -> int:
        return hash(self._operations)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trace) and self._operations == other._operations


class Snapshot:
    """A function as it is now, for arguments shaped like the examples.

    Compiled code knows a plain function by its identity, and misses a change in what it reads.
    Snapshots are equal if they compute the same.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        # JAX would reuse its last trace of `function` itself.
        closed, shapes = jax.make_jaxpr(lambda *at: function(*at), return_shape=True)(*examples)
        self._trace, self._structure = Trace(closed.jaxpr), jax.tree.structure(shapes)
        self.constants = [x if isinstance(x, jax.Array) else np.array(x) for x in closed.consts]
        contents = (
            id(x) if isinstance(x, jax.Array) else hashlib.sha256(x.tobytes()).digest()
            for x in self.constants
        )
        self._key = (self._trace, self._structure, *contents)

    @property
    def ends_with_zero(self) -> bool:
        """Whether the last result is the constant 0."""
        results = self._trace.jaxpr.outvars[-1:]
        return any(isinstance(last, Literal) and not np.any(last.val) for last in results)

    def reads(self, marks: Sequence[bool]) -> bool:
        """Whether it uses a marked one among the last leaves of its arguments."""
        jaxpr = self._trace.jaxpr
        used = {id(x) for x in (*jaxpr.outvars, *(x for each in jaxpr.eqns for x in each.invars))}
        pairs = zip(reversed(jaxpr.invars), reversed(marks), strict=False)
        return any(marked and id(variable) in used for variable, marked in pairs)

    def __call__(self, *arguments: Any) -> Any:
        jaxpr = self._trace.jaxpr
        pairs = zip(jax.tree.leaves(arguments), jaxpr.invars, strict=True)
        leaves = (jax.numpy.asarray(leaf, variable.aval.dtype) for leaf, variable in pairs)
        results = jax.core.eval_jaxpr(jaxpr, self.constants, *leaves)
        return jax.tree.unflatten(self._structure, results)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._key == other._key


def _operations(jaxpr: Any, platform: str | None) -> tuple[Any, ...]:
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> tuple[Any, Any]:
        if isinstance(variable, Literal):
            return variable.aval, np.asarray(variable.val).tobytes()
        return variable.aval, numbers.setdefault(variable, len(numbers))

    def settings(equation: Any) -> Any:
        if platforms.is_idle(equation, platform):
            return equation.params["count"]
        # A derivative rule is a new closure each time, and the function determines it.
        call = equation.params.get("call_jaxpr")
        if equation.primitive.name == "custom_jvp_call" and call is not None and not call.consts:
            return _operations(call.jaxpr, platform)
        return tuple((key, setting(value)) for key, value in sorted(equation.params.items()))

    def setting(value: Any) -> Any:
        """The bodies of loops and branches are new objects at each trace."""
        if type(value) is tuple:
            return tuple(map(setting, value))
        if hasattr(value, "eqns") and not getattr(value, "consts", None):
            return _operations(getattr(value, "jaxpr", value), platform)
        return value

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    steps = tuple(
        (each.primitive, settings(each), *map(name, (*each.invars, *each.outvars)))
        for each in jaxpr.eqns
    )
    return inputs, steps, tuple(map(name, jaxpr.outvars))
