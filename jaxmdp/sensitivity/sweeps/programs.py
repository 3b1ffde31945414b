"""Reusing a block's compiled code in later sweeps.

A problem is traced anew for each sweep, which stays right when its globals have changed. Lowering
is then skipped if the trace is the same, and compiling if the lowered text is.
"""

import collections
import functools
import hashlib
from typing import Any

import jax

from jaxmdp.backend.arrays import Array
from jaxmdp.backend.compiling import quick_options
from jaxmdp.backend.snapshots import Trace

_KEPT_PROGRAMS = 16
_programs: collections.OrderedDict[Any, Any] = collections.OrderedDict()


def _block(trace: Trace, shared: Any, columns: list[Array], limit: Array) -> list[Array]:
    def member(*varied: Array) -> list[Array]:
        return jax.core.eval_jaxpr(trace.jaxpr, shared, *varied, limit)

    return jax.vmap(member)(*columns)


@functools.cache
def _block_on(device: Any) -> Any:
    return jax.jit(_block, static_argnums=0, in_shardings=jax.device_put(0, device).sharding)


def compile_block(jaxpr: Any, device: Any, *arguments: Any) -> Any:
    """A member's jaxpr over a block: a function of its constants, its parameters and a limit."""
    lowered = _block_on(device).lower(Trace(jaxpr, device.platform), *arguments)
    text = lowered.as_text()
    if "callback" in text:  # The text does not say which Python function is called.
        return lowered.compile(quick_options())
    key = (hashlib.sha256(text.encode()).digest(), str(lowered.args_info), device)
    _programs[key] = program = _programs.pop(key, None) or lowered.compile(quick_options())
    while len(_programs) > _KEPT_PROGRAMS:
        _programs.popitem(last=False)
    return program
