"""Compiling for a concrete call, whose first result should come soon."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_CLASSIC_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
"""XLA's older code generator for CPUs compiles small fusions in about half the time."""


@functools.cache
def quick_options() -> dict[str, Any]:
    """XLA's options come and go, so this one is used only if it is known."""
    try:
        jax.jit(lambda x: x, compiler_options=_CLASSIC_EMITTERS).lower(np.int32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _CLASSIC_EMITTERS


@functools.cache
def compiled(function: Callable[..., Any], optimise: bool, *static: str) -> Callable[..., Any]:
    """`jax.jit` of a function that is never called under a transformation."""
    options = quick_options() | ({} if optimise else {"xla_backend_optimization_level": 0})
    return jax.jit(function, static_argnames=static, compiler_options=options)
