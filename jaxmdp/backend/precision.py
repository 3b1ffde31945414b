"""The precision in which a call works: float64 if it is concrete, and else the caller's."""

import contextlib
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmdp.backend.arrays import is_traced
from jaxmdp.backend.platforms import in_x64_mode
from jaxmdp.backend.signs import narrowed

_T = TypeVar("_T")


def precision_scope(*trees: Any) -> contextlib.AbstractContextManager[Any]:
    """Allow float64 in a concrete call. Under a transformation the caller's mode decides."""
    return contextlib.nullcontext() if is_traced(trees) else jax.enable_x64(True)


def in_current_precision(tree: _T) -> _T:
    """Round float64 leaves to float32 if JAX's x64 mode is off. Every number keeps its sign."""

    def narrow(leaf: Any) -> Any:
        return narrowed(leaf, np.float32) if getattr(leaf, "dtype", None) == np.float64 else leaf

    return tree if in_x64_mode() else jax.tree.map(narrow, tree)


def fits_float32(values: np.ndarray) -> bool:
    """Whether no finite number among these overflows or underflows in float32."""
    if values.dtype != np.float64:
        return True
    sizes, info = np.abs(values), np.finfo(np.float32)
    return not (((sizes > info.max) & (sizes < np.inf)) | ((sizes < info.tiny) & (sizes > 0))).any()
