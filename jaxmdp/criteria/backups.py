"""Bellman backups of vectors that may be infinite, as totals and terminal values may be."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend import signs
from jaxmdp.backend.arrays import Array, has_tracer
from jaxmdp.backend.engine import xnp
from jaxmdp.models import validation
from jaxmdp.models.base import Block, Model


def require_finite(model: Model, vector: Array) -> None:
    """Refuse a concrete vector, in the maximised sign, that has an infinite entry."""
    if not has_tracer(vector):
        validation.refuse(
            ~np.isfinite(vector),
            lambda state: f"state {state}: value is {model.sign * vector[state]}, not finite",
        )


def only_choice(model: Model) -> np.ndarray:
    """The choice in a model that has one action a state."""
    return np.zeros(model.n_states, np.int32)


def indicator(states: Array, dtype: Any) -> Array:
    """A vector whose expectation is positive where one of the `states` may follow.

    It is large, so that a product of small probabilities does not underflow.
    """
    return xnp.where(states, np.asarray(2.0 ** (np.finfo(dtype).maxexp // 2), dtype), 0)


def without_subnormals(tree: Any) -> Any:
    """The tree with no number that XLA would take for zero, so that it sees every transition."""

    def lift(leaf: Any) -> Any:
        real = jnp.issubdtype(getattr(leaf, "dtype", int), jnp.floating)
        return signs.lifted(leaf) if real else leaf

    return jax.tree.map(lift, tree)


def for_indicators(tree: Any) -> Any:
    """The tree in a form in which no transition, however rare, hides an `indicator`."""
    return without_subnormals(signs.with_exact_signs(tree))


def best_admissible(block: Block, q: Array) -> tuple[Array, Array]:
    """`block.best`, whose choice is admissible even where every Q is minus infinity."""
    best, choice = block.best(q)
    return best, xnp.where(best == -np.inf, block.best(block.rewards)[1], choice)


@jax.jit(static_argnames=("earns", "keep_q"))
def until_ended(
    model: Model,
    vector: Array,
    ended: Array,
    held: Array,
    extra: Array | None,
    earns: bool,
    keep_q: bool,
) -> tuple[Any, Array | None]:
    """The backup of r + P v + `extra`, in which the states that have `ended` are worth `held`.

    The rewards count if `earns`. A pair that may lead to infinities of both signs counts as losing.
    """
    vector = jnp.where(ended, held, vector)
    marks = [indicator(vector == end, model.dtype) for end in (jnp.inf, -jnp.inf)]

    def visit(block: Block) -> tuple[Any, Array | None]:
        (future, gains, loses), (over, worth) = block.expected, block.states
        allowed = block.rewards != -jnp.inf
        q = future + jnp.where(allowed, block.rewards, 0) if earns else future
        if block.pairs is not None:
            gains, loses = jnp.maximum(gains, block.pairs), jnp.maximum(loses, -block.pairs)
        q = jnp.where(loses > 0, -jnp.inf, jnp.where(gains > 0, jnp.inf, q))
        q = jnp.where(allowed, jnp.where(block.spread(over), block.spread(worth), q), -jnp.inf)
        return best_admissible(block, q), q if keep_q else None

    vectors = (jnp.where(jnp.isinf(vector), 0, vector), *marks)
    return for_indicators(model).sweep(visit, vectors, (ended, held), extra)
