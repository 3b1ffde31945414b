"""Loops that take one element at a time, compiled for the host's processor.

A worklist or a Gauss-Seidel pass cannot be vectorised, and in Python it would cost microseconds a
state. XLA compiles a loop of scalar reads and writes into one native function. Arrays are padded
to a few sizes, so that like models share the code.
"""

import contextlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxmdp.backend.arrays import Array

_SMALLEST = 1 << 12
_ALIGNMENT = 64
"""JAX reads a host array in place if it starts at a multiple of this."""


def read(array: Array, index: Array) -> Array:
    """One element."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def write(array: Array, index: Array, value: Array) -> Array:
    """Set one element. It is done in place if no later read needs the old array."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def capacity(length: int) -> int:
    """A power of four with room for `length` elements and two more."""
    return max(_SMALLEST, 4 ** ((int(length + 1).bit_length() + 1) // 2))


def buffer(size: int, dtype: Any, values: np.ndarray | None = None) -> np.ndarray:
    """Aligned zeros that begin with `values`. The part that is never touched takes no memory."""
    width = np.dtype(dtype).itemsize
    raw = np.zeros(size + _ALIGNMENT // width, dtype)
    array = raw[-raw.ctypes.data % _ALIGNMENT // width :][:size]
    if values is not None:
        array[: len(values)] = values
    return array


def on_host(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a jitted function on NumPy data, now and in 64 bits, even inside a caller's `jit`."""

    def call() -> Any:
        device = None
        with contextlib.suppress(RuntimeError):
            device = jax.local_devices(backend="cpu")[0]
        with jax.enable_x64(True), jax.default_device(device):
            return jax.tree.map(np.asarray, function(*arguments))

    # A transformation in progress belongs to its thread.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(call).result()
