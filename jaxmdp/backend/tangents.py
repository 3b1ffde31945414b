"""Keeping derivatives out of a computation, and giving its result those of another."""

from typing import Any

import jax

from jaxmdp.backend.arrays import Array, has_tracer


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
