"""The gain and bias of one policy as linear solves, which JAX can differentiate implicitly.

Take the states that surely end in one recurrent class. With t the durations and a(s) one fixed
state of that class,

    (y - P y) / t + y[a] = r / t

has one solution, in which g = y[a] is the gain and y a vector of relative values. The transient
states follow from g = P g and h = r - g t + P h. A unichain policy needs only the first equation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxmdp.backend.arrays import Array, take
from jaxmdp.backend.tangents import Operator, frozen, jumps
from jaxmdp.criteria.base import Implicit
from jaxmdp.criteria.scaling import Shape, relative_sizes
from jaxmdp.graph.classes import distances, may_stop, recurrent_classes
from jaxmdp.models.base import Model


class PolicyGain(NamedTuple):
    """The gain, the bias and further terms as rows, and the number of ways to end.

    Each recurrent class is one way to end, and stopping is another.
    """

    gain: Array
    terms: Array
    endings: Array


def _basins(
    expect: Operator, still: Operator, classes: Array, stopping: Array, endings: Array, dtype: Any
) -> tuple[Array, Array]:
    """The class in which each state surely ends or -1, and the flow out of each class's basin.

    That flow is zero, but has the derivatives of `expect`. Classes are told apart one bit of their
    number at a time. `still` is `expect` without derivatives.
    """
    n = len(classes)
    is_anchor = classes == jnp.arange(n, dtype=jnp.int32)
    numbers = take(is_anchor.astype(jnp.int32).cumsum(dtype=jnp.int32) - 1, jnp.maximum(classes, 0))

    def compare(bit: Array, sure: Array, ranks: Array, flow: Array) -> tuple[Array, ...]:
        members = (classes >= 0)[None] & ((numbers[None] >> bit) & 1 == jnp.int32([[0], [1]]))
        reaches = lax.map(lambda seeds: distances(still, seeds, dtype) >= 0, members)
        others = lax.map(lambda away: expect((away | stopping).astype(dtype)), reaches[::-1])
        flow += jnp.where(members, others, 0).sum(0)
        return sure & ~reaches.all(0), ranks | (reaches[1].astype(jnp.int32) << bit), flow

    def step(carry: tuple[Array, ...], bit: Array) -> tuple[Any, None]:
        return lax.cond((endings - 1) >> bit > 0, compare, lambda _, *same: same, bit, *carry), None

    first = (~stopping, jnp.zeros(n, jnp.int32), jnp.zeros(n, dtype))
    sure, ranks, flow = lax.scan(step, first, jnp.arange(n.bit_length(), dtype=jnp.int32))[0]
    anchors = jnp.nonzero(is_anchor, size=n, fill_value=-1)[0].astype(jnp.int32)
    return jnp.where(sure, anchors[ranks], -1), flow


@jax.jit(static_argnames=("order", "implicit"))
def gain_and_bias(
    model: Model,
    choice: Array,
    durations: Array,
    estimate: Array,
    solved: Array,
    order: int | None,
    implicit: Implicit,
) -> PolicyGain:
    """A policy's gain, of which `estimate` is a guess, its bias, and `order` Laurent terms.

    The bias has a long-run mean of zero, and each term is the bias of the one before, negated.
    With no `order`, relative values take its place, which mean something if there is one ending.
    """
    chain, still, dtype = model.follow(choice), frozen(model).follow(choice).expect, model.dtype
    n, mass = len(choice), jnp.ones((), dtype)
    stopping: Array = jnp.zeros(n, bool)
    if not model.stochastic:
        stopping = distances(still, may_stop(still, n, model.accuracy, dtype), dtype) >= 0
    classes = recurrent_classes(still, solved & ~stopping, dtype)
    if not model.stochastic:
        mass = jnp.where(classes >= 0, chain.expect(jnp.ones(n, dtype)), 1)
    endings = (classes == jnp.arange(n, dtype=jnp.int32)).sum(dtype=jnp.int32)
    endings += stopping.any().astype(jnp.int32)
    homes, flow = _basins(chain.expect, still, classes, stopping, endings, dtype)
    basin, anchors = homes >= 0, jnp.maximum(homes, 0)
    core = jnp.where((endings == 1) & model.stochastic, basin, classes >= 0)
    durations = jnp.broadcast_to(durations, core.shape)
    shortest = frozen(durations.min())
    pace = shortest / durations
    # Neither a large gain nor a large reward elsewhere may drown a class's relative values.
    level = take(estimate, anchors)
    paid = jnp.where(basin, jnp.abs(frozen(chain.rewards - level * durations)), 0)
    in_class = take(jnp.zeros(n, dtype).at[anchors].max(jnp.where(classes >= 0, paid, 0)), anchors)
    shape = Shape(relative_sizes(jnp.where(classes >= 0, in_class, paid.max())))

    def on_classes(rewards: Array) -> Array:
        def operator(y: Array) -> Array:
            return jnp.where(basin, pace * (y - chain.expect(y) / mass) + take(y, anchors), y)

        return implicit.solve_linear(operator, jnp.where(basin, pace * rewards, 0), shape)

    def extend(on_core: Array, rewards: Array) -> Array:
        on_core = jnp.where(core, on_core, 0)
        right = jnp.where(core | ~solved, 0, rewards + chain.expect(on_core))
        rest = implicit.solve_linear(lambda x: x - jnp.where(core, 0, chain.expect(x)), right)
        return jnp.where(core, on_core, rest)

    def centred(relative: Array, rewards: Array) -> Array:
        mean = take(on_classes(relative * durations), anchors) / shortest
        return extend(relative - mean, rewards)

    relative = on_classes(chain.rewards - level * durations)
    gain = extend(level + take(relative, anchors) / shortest + jumps(flow), jnp.zeros(n, dtype))
    if order is None:
        values = relative if model.stochastic else extend(relative, chain.rewards)
        return PolicyGain(gain, values[None], endings)
    terms = [centred(relative, chain.rewards - gain * durations)]
    for _ in range(order):
        terms.append(centred(on_classes(-terms[-1]), -terms[-1]))
    return PolicyGain(gain, jnp.stack(terms), endings)
