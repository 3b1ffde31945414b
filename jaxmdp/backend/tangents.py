"""Keeping derivatives out of a computation, and giving its result those of another."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxmdp.backend.arrays import Array, has_tracer

Operator = Callable[[Array], Array]


def frozen(tree: Any) -> Any:
    """The tree without tangents. Concrete leaves stay concrete, for graph analysis to read."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if has_tracer(leaf) else leaf, tree
    )


@jax.custom_jvp
def with_tangent(value: Array, twin: Array) -> Array:
    """`value`, with the derivatives of `twin`, which is not computed unless they are wanted."""
    return value


with_tangent.defjvp(lambda primals, tangents: (with_tangent(*primals), tangents[1]))


def push(
    function: Callable[[Any], Any], tree: Any, tangents: Any, factor: Array | None = None
) -> Any:
    """`jax.jvp` along the leaves whose tangents are not symbolic zeros, each times `factor`."""
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    moving = {
        index: tangent if factor is None else tangent * factor.astype(tangent.dtype)
        for index, tangent in enumerate(structure.flatten_up_to(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def along(moved: dict[int, Array]) -> Any:
        return function(structure.unflatten(moved.get(i, leaf) for i, leaf in enumerate(leaves)))

    return jax.jvp(along, ({index: leaves[index] for index in moving},), (moving,))


@jax.jit
def only_if(defined: Array | bool, vector: Array) -> Array:
    """`vector`, or NaN unless `defined`. In reverse mode a zero cotangent still passes as zero."""

    def solve(_: Operator, right: Array) -> Array:
        return jnp.where(defined | (right == 0).all(), right, jnp.nan)

    def forward(_: Operator, right: Array) -> Array:
        return jnp.where(defined, right, jnp.nan)

    return lax.custom_linear_solve(lambda x: x, vector, forward, solve)


def jumps(flow: Array) -> Array:
    """Zeros, whose slope is infinite along any tangent that moves `flow`, which must be zero.

    In forward mode that slope is NaN. Reverse mode cannot see the tangent, and a NaN would spoil
    even those that multiply it by zero, so there it is a number near the largest.
    """
    steep = jnp.finfo(flow.dtype).max / 2**10

    def forward(_: Operator, moved: Array) -> Array:
        return jnp.where(moved == 0, moved, jnp.nan)

    def backward(_: Operator, weights: Array) -> Array:
        return steep * jnp.sign(weights)

    return lax.custom_linear_solve(lambda x: x, flow, forward, backward)
