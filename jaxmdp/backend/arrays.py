"""Small tools for code that runs both on concrete data and under JAX's transformations."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxmdp.backend import platforms
from jaxmdp.backend.engine import is_host
from jaxmdp.errors import ModelError

Array: TypeAlias = jax.Array | np.ndarray
"""A NumPy array, a JAX array or a tracer."""
Scalar: TypeAlias = Array | np.number | np.bool_ | float
"""One number or truth value: Python's, NumPy's, or an array without axes that may be traced."""

_T = TypeVar("_T")
_LANES = 128
_MOST_INT32 = 2**31 - 1


def static(default: Any = dataclasses.MISSING) -> Any:
    """Declare a field of a `pytree` class as part of its structure, not a leaf."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True)
def pytree(cls: type[_T]) -> type[_T]:
    """Make `cls` a frozen dataclass that JAX can flatten.

    The class is part of the static data. JAX 0.10 takes two registered dataclasses with like fields
    for the same structure, and now and then runs the code of one for the other.
    """
    own_repr = "__repr__" in vars(cls) or cls.__repr__ is not object.__repr__
    frozen: Any = dataclasses.dataclass(frozen=True, eq=False, repr=not own_repr)(cls)
    fixed = [field.name for field in dataclasses.fields(frozen) if field.metadata.get("static")]
    moving = [field.name for field in dataclasses.fields(frozen) if field.name not in fixed]
    keys = [jax.tree_util.GetAttrKey(name) for name in moving]

    def flatten(node: _T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in moving], (
            cls,
            *(getattr(node, name) for name in fixed),
        )

    def with_keys(node: _T) -> tuple[list[Any], tuple[Any, ...]]:
        children, data = flatten(node)
        return list(zip(keys, children, strict=True)), data

    def unflatten(data: tuple[Any, ...], children: Any) -> _T:
        return frozen(**dict(zip((*moving, *fixed), (*children, *data[1:]), strict=True)))

    jax.tree_util.register_pytree_with_keys(frozen, with_keys, unflatten, flatten)
    return frozen


def has_tracer(*trees: Any) -> bool:
    """Whether any leaf is abstract, so that its numbers cannot be read."""
    return not is_host() and any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees)
    )


def is_traced(*trees: Any) -> bool:
    """Whether work on these arguments belongs to a caller's transformation.

    Inside `jit` that is so even when every argument is concrete.
    """
    if has_tracer(trees):
        return True
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        # Outside every transformation no device is asked for, since the first request is slow.
        outside = state == get_opaque_trace_state()
    return not outside and has_tracer(jax.device_put(np.int32(0)))


def namespace(*trees: Any) -> ModuleType:
    """`jax.numpy` for abstract data and NumPy otherwise, which needs no compilation."""
    return jnp if has_tracer(trees) else np


def as_array(values: Any, dtype: Any = None) -> Array:
    """Convert to a NumPy array, or to a JAX array if `values` holds tracers."""
    if has_tracer(values):
        return jnp.asarray(values, dtype and jax.dtypes.canonicalize_dtype(dtype))
    with np.errstate(over="ignore"):
        return np.asarray(values, dtype)


def present(values: Array | None) -> Array:
    """An optional array, where the caller knows it to be there."""
    assert values is not None
    return values


def index_type(count: int) -> type:
    """The type for positions from 0 to `count`."""
    return np.int32 if count <= _MOST_INT32 else np.int64


def take(values: Array, indices: Array) -> Array:
    """Gather along the first axis, with indices that are known to be in range."""
    if is_host():
        return np.take(values, indices, axis=0)
    if len(values) > _MOST_INT32 and not platforms.in_x64_mode():
        raise ModelError(
            f"positions among {len(values):,} transitions need 64 bits; turn on JAX's x64 mode, "
            "or split the model with jm.from_shards"
        )
    if np.ndim(indices) > 1 and len(indices) > max(np.shape(indices)[1:]) and platforms.has_tiles():
        last = np.ndim(indices) - 1
        return jnp.moveaxis(_in_lines(values, jnp.moveaxis(indices, 0, last)), last, 0)
    return _gathered(values, indices)


def _in_lines(values: Array, indices: Array) -> Array:
    """A TPU gathers along one long line. A loop over the lines saves it from joining them."""
    if indices.ndim == 1:
        return _gathered(values, indices)
    if len(indices) == 1:
        return _in_lines(values, indices[0])[None]
    return jax.lax.map(lambda line: _in_lines(values, line), indices)


def _gathered(values: Array, indices: Array | tuple[Array, ...]) -> Array:
    gather = jnp.asarray(values).at[indices]
    return gather.get(mode="promise_in_bounds", wrap_negative_indices=False)


def stored(compute: Callable[[], _T]) -> _T:
    """The result of `compute`, written to memory once.

    On a CPU, XLA fuses a producer into a gather and then repeats it for every index. It fuses
    across an optimisation barrier too, but not across a branch that it cannot decide. Elsewhere
    it counts the cost of repeating, and a branch would wait for the host.
    """
    if is_host() or not platforms.on_cpu():
        return compute()
    opaque, shapes = jax.lax.optimization_barrier(jnp.array(True)), jax.eval_shape(compute)
    return jax.lax.cond(opaque, compute, lambda: jax.tree.map(jnp.zeros_like, shapes))


def maxima(*arrays: Array) -> tuple[Array, ...]:
    """The largest entry of each `[S]` array, in one pass. It may overlook a NaN."""
    if is_host():
        return tuple(array.max() for array in arrays)
    lowest = tuple(jnp.array(-jnp.inf, array.dtype) for array in arrays)
    return jax.lax.reduce(arrays, lowest, lambda a, b: tuple(map(jax.lax.max, a, b)), (0,))


def gather(values: Array, indices: Array) -> Array:
    """Like `take`, but concrete data stays on the host."""
    if has_tracer(values, indices):
        return take(values, indices)
    return np.take(np.asarray(values), np.asarray(indices), axis=0)


def flat_gather(values: Array, positions: Array) -> Array:
    """`gather` from the flattened array."""
    if has_tracer(values, positions) and np.ndim(values) == 2 and platforms.has_tiles():
        return _gathered(values, jnp.divmod(positions, values.shape[1]))
    return gather(namespace(values).asarray(values).reshape(-1), positions)


def in_rows(flat: Array, shape: tuple[int, ...]) -> Array:
    """`flat.reshape(shape)`, for two axes. A TPU would pad each short row to a whole tile."""
    if not platforms.has_tiles() or not 1 < shape[1] < min(shape[0], _LANES):
        return flat.reshape(shape)
    rows, columns = (jax.lax.broadcasted_iota(np.int32, shape, axis) for axis in (0, 1))
    return take(flat, rows * shape[1] + columns)
