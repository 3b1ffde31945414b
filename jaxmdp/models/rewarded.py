"""A model's transitions with other rewards, which are given for each pair."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, as_array, pytree
from jaxmdp.backend.rounding import Accuracy
from jaxmdp.graph.pairs import Pairs
from jaxmdp.models.base import Block, Chain, Model, Visitor, of_base
from jaxmdp.models.table.assembly import on_device


def with_rewards(model: Model, rewards: Array, roundings: Any, error: Any) -> Model:
    """The concrete model with this maximised pair data for its rewards, which is not checked.

    `roundings` and `error` are the last two fields of its `Accuracy`.
    """
    counts = (model.accuracy.expectation, roundings, error)
    rewards, errors = on_device((rewards, Accuracy(*(as_array(x, model.dtype) for x in counts))))
    if model.table is None:
        return Rewarded(model, rewards, errors)
    return dataclasses.replace(model.table, slot_rewards=rewards, errors=errors, entry_rewards=None)


@pytree
class Rewarded(Model):
    """`base` with stored `rewards`, which are minus infinity wherever its own are."""

    base: Model
    rewards: Array
    errors: Accuracy

    sense, stochastic, description = map(of_base, ("sense", "stochastic", "description"))
    n_states, pair_shape, dtype = map(of_base, ("n_states", "pair_shape", "dtype"))
    transition_shape, work, bandwidth = map(of_base, ("transition_shape", "work", "bandwidth"))
    to_pair_data, from_pair_data, pick = map(of_base, ("to_pair_data", "from_pair_data", "pick"))
    to_policy, to_choice, place = map(of_base, ("to_policy", "to_choice", "place"))
    policy_matrix, stores_transitions = map(of_base, ("policy_matrix", "stores_transitions"))

    @property
    def accuracy(self) -> Accuracy:
        return self.errors._replace(expectation=self.base.accuracy.expectation)

    def sweep(
        self, visit: Visitor, vectors: Sequence[Array] = (), states: Any = None, pairs: Any = None
    ) -> tuple[Any, Any]:
        def paid(block: Block) -> tuple[Any, Any]:
            rewards, others = block.pairs
            # The base marks an invalid pair with NaN.
            rewards = jnp.where(jnp.isnan(block.rewards), jnp.nan, rewards)
            return visit(block._replace(rewards=rewards, pairs=others))

        return self.base.sweep(paid, vectors, states, (self.rewards, pairs))

    def follow(self, choice: Array) -> Chain:
        return Chain(self.base.pick(self.rewards, choice), self.base.follow(choice).expect)

    def bare(self) -> "Rewarded":
        return dataclasses.replace(self, base=self.base.bare())

    def pairs(self) -> Pairs | None:
        if (pairs := self.base.pairs()) is None:
            return None
        rewards = np.asarray(self.base.from_pair_data(self.rewards, -np.inf))
        return pairs._replace(rewards=rewards.reshape(-1)[pairs.sources])

    def scale_transitions(self, factors: Any) -> "Rewarded":
        return dataclasses.replace(self, base=self.base.scale_transitions(factors))
