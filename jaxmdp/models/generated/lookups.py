"""Noticing a lookup outside an array, where NumPy would raise and JAX takes the nearest entry.

A function's jaxpr is run with each lookup watched. One that is out of range may still be
harmless, as in the branch of a `jnp.where` that is not taken. It counts if the function's results
change when other numbers stand in for what it found.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxmdp.backend.arrays import Array

_CALLS = (
    "jit",
    "pjit",
    "closed_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "checkpoint",
    "remat2",
)
_TRIALS = np.array([0, 1, -3], np.int32)
"""The first trial changes nothing, and the others put large numbers in place of what was found."""


class Watch(enum.Enum):
    """Which lookups outside an array make a transition faulty."""

    NONE = enum.auto()
    ALL = enum.auto()
    """The cheaper test, which shows most functions to have none."""
    EFFECTIVE = enum.auto()


def watched(watch: Watch, function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """The function's results, and for each of them whether a lookup outside an array spoils it.

    The second is None if there is nothing to watch.
    """
    if watch is Watch.NONE:
        return function(*arguments), None
    # JAX would reuse its last trace of `function` itself.
    closed, shapes = jax.make_jaxpr(lambda *at: function(*at), return_shape=True)(*arguments)
    inputs = [*closed.consts, *jax.tree.leaves(arguments)]
    rebuilt = functools.partial(jax.tree.unflatten, jax.tree.structure(shapes))
    looks_up = _looks_up(closed.jaxpr)
    if looks_up and watch is Watch.ALL:
        results, outside = _run(closed.jaxpr, inputs, None)
        return rebuilt(results), rebuilt([outside] * len(results))
    results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(arguments))
    if not looks_up:
        return rebuilt(results), None
    inputs = [lax.stop_gradient(x) if isinstance(x, jax.Array) else x for x in inputs]
    trials, strays = jax.vmap(lambda trial: _run(closed.jaxpr, inputs, trial))(_TRIALS)
    changed = [((x != x[:1]) & ((x == x) | (x[:1] == x[:1]))).any() for x in trials]
    return rebuilt(results), rebuilt([strays[0] & each for each in changed])


def _parts(equation: Any) -> list[Any]:
    """The jaxprs inside an equation that are watched. A `while` might not end on other numbers."""
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        return list(params["branches"])
    inner = params.get("jaxpr", params.get("call_jaxpr"))
    return [inner] if inner is not None and name in (*_CALLS, "scan") else []


def _is_lookup(equation: Any) -> bool:
    """A gather in another mode was asked to clip or to fill."""
    if equation.primitive.name == "gather":
        return equation.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    return equation.primitive.name == "dynamic_slice"


def _looks_up(jaxpr: Any) -> bool:
    return any(_is_lookup(each) or any(map(_looks_up, _parts(each))) for each in jaxpr.eqns)


def _run(jaxpr: Any, inputs: Sequence[Any], trial: Array | None) -> tuple[list[Any], Array]:
    """The results from a jaxpr's constants and arguments, and whether a lookup was outside."""
    if hasattr(jaxpr, "consts") and len(inputs) == len(jaxpr.jaxpr.invars):
        jaxpr, inputs = jaxpr.jaxpr, [*jaxpr.consts, *inputs]
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [x.val if isinstance(x, Literal) else values[x] for x in variables]

    outside: Array = jnp.zeros((), bool)
    for equation in jaxpr.eqns:
        results, strays = _step(equation, read(equation.invars), trial)
        values.update(zip(equation.outvars, results, strict=True))
        outside = outside if strays is None else outside | strays
    pairs = zip(read(jaxpr.outvars), jaxpr.outvars, strict=True)
    return [
        x if isinstance(x, jax.Array) else jnp.asarray(x, v.aval.dtype) for x, v in pairs
    ], outside


def _step(equation: Any, inputs: list[Any], trial: Array | None) -> tuple[list[Any], Array | None]:
    primitive, params, parts = equation.primitive, equation.params, _parts(equation)
    if any(map(_looks_up, parts)):
        if primitive.name == "cond":
            branches = [functools.partial(_run, part, trial=trial) for part in parts]
            return lax.switch(inputs[0], branches, inputs[1:])
        if primitive.name != "scan":
            return _run(parts[0], inputs, trial)
        return _scan(params, inputs, trial)
    bound = primitive.get_bind_params(params)
    functions, settings = bound if isinstance(bound, tuple) else ((), bound)
    found = primitive.bind(*functions, *inputs, **settings)
    if not _is_lookup(equation):
        return list(found) if primitive.multiple_results else [found], None
    outside = _outside(equation, inputs, found.shape)
    if trial is not None:
        large = trial > 0 if found.dtype == bool else (trial * 1_000_003).astype(found.dtype)
        found = jnp.where(outside & (trial != 0), large, found)
    return [found], jnp.any(outside)


def _scan(params: Any, inputs: list[Any], trial: Array | None) -> tuple[list[Any], Array]:
    if "num_carry" in params:
        first, count = params["num_consts"], params["num_carry"]
    else:  # From JAX 0.12 a tree holds the constants, the carry and the sequences.
        first, count, _ = (len(list(part)) for part in params["ft_in"].unpack())

    def body(carry: list[Any], slices: list[Any]) -> tuple[list[Any], Any]:
        results, outside = _run(params["jaxpr"], [*inputs[:first], *carry, *slices], trial)
        return results[:count], (results[count:], outside)

    carry, rest = inputs[first : first + count], inputs[first + count :]
    carry, (stacked, outside) = lax.scan(body, carry, rest, params["length"], params["reverse"])
    return [*carry, *stacked], outside.any()


def _outside(equation: Any, inputs: list[Any], shape: tuple[int, ...]) -> Array:
    """Which entries of a lookup's result come from beyond the array."""
    room = np.subtract(np.shape(inputs[0]), equation.params["slice_sizes"]).tolist()

    def beyond(index: Array, axis: int) -> Array:
        index = jnp.asarray(index)
        return (index < 0) | (index > min(room[axis], np.iinfo(index.dtype).max))

    if equation.primitive.name == "dynamic_slice":
        marks = [beyond(index, axis) for axis, index in enumerate(inputs[1:])]
        return jnp.broadcast_to(jnp.array(marks, bool).any(), shape)
    numbers, indices = equation.params["dimension_numbers"], inputs[1]
    outside = jnp.zeros(indices.shape[:-1], bool)
    for position, axis in enumerate(numbers.start_index_map):
        outside |= beyond(indices[..., position], axis)
    batch = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims]
    return lax.broadcast_in_dim(outside, shape, batch)
