"""The gain and bias of one policy as linear solves, which JAX can differentiate implicitly.

On the recurrent classes, with t the durations and a(s) one fixed state of the class of s,

    (y - P y) / t + y[a] = r / t

has one solution, in which g = y[a] is the gain and y a vector of relative values. The transient
states follow from g = P g and h = r - g t + P h. A policy with one class needs only the first
equation, over all states.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxmdp.backend.arrays import Array, take
from jaxmdp.derivatives.fixed_point import may_stop
from jaxmdp.derivatives.linear import solve_linear
from jaxmdp.graph.classes import distances, recurrent_classes
from jaxmdp.models.base import Model


@jax.jit(static_argnames="order")
def gain_and_bias(
    model: Model, choice: Array, durations: Array, solved: Array, order: int | None
) -> tuple[Array, list[Array], Array]:
    """The gain, the bias followed by `order` Laurent terms, and the number of ways to end.

    The bias has a long-run mean of zero, and each term is the bias of the one before, negated.
    With no `order`, relative values take its place, which mean something if there is one ending.
    Each recurrent class is one way to end, and stopping is another.
    """
    frozen, dtype = lax.stop_gradient(model).follow(choice).expect, model.dtype
    ending = distances(frozen, may_stop(model, frozen), dtype) >= 0
    classes = recurrent_classes(frozen, solved & ~ending, dtype)
    count = (classes == jnp.arange(len(classes), dtype=jnp.int32)).sum(dtype=jnp.int32)
    count += ending.any().astype(jnp.int32)
    classes = jnp.where(count == 1, classes.max(), classes)
    core, anchors = classes >= 0, jnp.maximum(classes, 0)

    chain = model.follow(choice)
    durations = jnp.broadcast_to(durations, core.shape)
    shortest = lax.stop_gradient(durations.min())
    pace = shortest / durations

    def on_classes(rewards: Array) -> Array:
        def operator(y: Array) -> Array:
            return jnp.where(core, pace * (y - chain.expect(y)) + take(y, anchors), y)

        return jnp.where(core, solve_linear(operator, jnp.where(core, pace * rewards, 0)), 0)

    def extend(on_core: Array, rewards: Array) -> Array:
        on_core = jnp.where(core, on_core, 0)
        right = jnp.where(core | ~solved, 0, rewards + chain.expect(on_core))
        rest = solve_linear(lambda x: x - jnp.where(core, 0, chain.expect(x)), right)
        return jnp.where(core, on_core, rest)

    def centred(relative: Array, rewards: Array) -> Array:
        mean = take(on_classes(relative * durations), anchors) / shortest
        return extend(relative - mean, rewards)

    relative = on_classes(chain.rewards)
    gain = extend(take(relative, anchors) / shortest, jnp.zeros_like(relative))
    if order is None:
        return gain, [relative if model.stochastic else extend(relative, chain.rewards)], count
    terms = [centred(relative, chain.rewards - gain * durations)]
    for _ in range(order):
        terms.append(centred(on_classes(-terms[-1]), -terms[-1]))
    return gain, terms, count
