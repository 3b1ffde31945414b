"""The linear equation of one policy's total reward, or of its probability of reaching a set."""

import jax
import jax.numpy as jnp

from jaxmdp.backend.arrays import Array, pytree, static
from jaxmdp.backend.tangents import frozen, jumps
from jaxmdp.criteria.base import Found, Implicit, PolicyEquation
from jaxmdp.graph.classes import distances, may_stop, recurrent_classes
from jaxmdp.models.base import Model


@pytree
class _UntilTheEnd:
    """v = r + P v, as a `PolicySystem`. The states where it has ended or is trapped keep `held`.

    Attributes:
        worthy: the states from which something other than zero can be collected.
        infinite: the states of infinite value, for which zero is held.
    """

    model: Model
    choice: Array
    held: Array
    ended: Array
    trapped: Array
    worthy: Array
    infinite: Array
    earns: bool = static()
    discount = None

    @property
    def is_linear(self) -> bool:
        return self.model.is_linear

    def linearised(self, value: Array) -> PolicyEquation:
        return self._under(self.model.at(value))

    def _under(self, model: Model) -> PolicyEquation:
        chain, fixed = model.follow(self.choice), self.ended | self.trapped
        rewards = jnp.where(fixed, self.held, chain.rewards if self.earns else 0)
        return PolicyEquation(rewards, lambda x: jnp.where(fixed, 0, chain.expect(x)))

    def update(self, value: Array) -> Array:
        # The value jumps if a new transition opens a trap, or leads to an infinite value.
        expect, policy = self.model.at(value).follow(self.choice).expect, self._under(self.model)
        opened = jnp.where(self.trapped, expect(self.worthy.astype(value.dtype)), 0)
        opened += jnp.where(self.ended, 0, expect(self.infinite.astype(value.dtype)))
        return policy.rewards + policy.apply(value) + jumps(opened)


@jax.jit(static_argnames=("earns", "implicit"))
def total(model: Model, found: Found, ended: Array, earns: bool, implicit: Implicit) -> Array:
    """The value with its derivatives. The rewards count if `earns`, until a state that has `ended`.

    The policy's recurrent states are held at zero: any reward there would make the sum infinite.
    """
    infinite, dtype = ~jnp.isfinite(found.value), model.dtype
    chain = frozen(model).at(jnp.where(infinite, 0, found.value)).follow(found.choice)
    ended |= infinite
    stops = False if model.stochastic else may_stop(chain.expect, len(ended), model.accuracy, dtype)
    going = distances(chain.expect, ended | stops, dtype) < 0
    trapped = recurrent_classes(chain.expect, going, dtype) >= 0
    held = jnp.where(ended & ~infinite, found.value, 0)
    pays = jnp.where(ended, held != 0, earns & (chain.rewards != 0))
    worthy = distances(lambda x: jnp.where(ended, 0, chain.expect(x)), pays, dtype) >= 0
    system = _UntilTheEnd(model, found.choice, held, ended, trapped, worthy, infinite, earns)
    value, lower, upper = (
        jnp.where(infinite, 0, x) for x in (found.value, found.lower, found.upper)
    )
    return implicit.fixed_point(system, found._replace(value=value, lower=lower, upper=upper))[1]
