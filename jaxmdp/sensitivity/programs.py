"""Reusing a block's compiled code in later sweeps.

A problem is traced anew for each sweep, which stays right when its globals have changed. Lowering
is then skipped if the trace is the same, and compiling if the lowered text is.
"""

import collections
import functools
import hashlib
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxmdp.arrays import Array
from jaxmdp.compiling import quick_options

_KEPT_PROGRAMS = 16
_programs: collections.OrderedDict[Any, Any] = collections.OrderedDict()


class _Trace:
    """A jaxpr that is equal to others with the same operations."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr, self._operations = jaxpr, _operations(jaxpr)

    def __hash__(self) -> int:
        return hash(self._operations)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Trace) and self._operations == other._operations


def _operations(jaxpr: Any) -> tuple[Any, ...]:
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> tuple[Any, Any]:
        if isinstance(variable, Literal):
            return variable.aval, np.asarray(variable.val).tobytes()
        return variable.aval, numbers.setdefault(variable, len(numbers))

    def settings(equation: Any) -> Any:
        # A derivative rule is a new closure each time, and is never called here.
        call = equation.params.get("call_jaxpr")
        if equation.primitive.name == "custom_jvp_call" and call is not None and not call.consts:
            return _operations(call.jaxpr)
        return tuple(sorted(equation.params.items()))

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    steps = tuple(
        (each.primitive, settings(each), *map(name, (*each.invars, *each.outvars)))
        for each in jaxpr.eqns
    )
    return inputs, steps, tuple(map(name, jaxpr.outvars))


def _block(trace: _Trace, shared: Any, columns: list[Array], limit: Array) -> list[Array]:
    def member(*varied: Array) -> list[Array]:
        return jax.core.eval_jaxpr(trace.jaxpr, shared, *varied, limit)

    return jax.vmap(member)(*columns)


@functools.cache
def _block_on(device: Any) -> Any:
    return jax.jit(_block, static_argnums=0, in_shardings=jax.device_put(0, device).sharding)


def compile_block(jaxpr: Any, device: Any, *arguments: Any) -> Any:
    """A member's jaxpr over a block: a function of its constants, its parameters and a limit."""
    lowered = _block_on(device).lower(_Trace(jaxpr), *arguments)
    text = lowered.as_text()
    if "callback" in text:  # The text does not say which Python function is called.
        return lowered.compile(quick_options())
    key = (hashlib.sha256(text.encode()).digest(), str(lowered.args_info), device)
    _programs[key] = program = _programs.pop(key, None) or lowered.compile(quick_options())
    while len(_programs) > _KEPT_PROGRAMS:
        _programs.popitem(last=False)
    return program
