"""A model in which every state has only the action of one policy."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmdp.backend.arrays import Array, has_tracer, namespace, pytree, take
from jaxmdp.graph.pairs import Pairs
from jaxmdp.models.base import Block, Chain, Model, Visitor, Work, of_base


@pytree
class Restricted(Model):
    """Solving this model evaluates the policy. It keeps the caller's layout of `base`."""

    base: Model
    choice: Array
    chooses = False

    sense, stochastic, description = map(of_base, ("sense", "stochastic", "description"))
    n_states, pair_shape, dtype = map(of_base, ("n_states", "pair_shape", "dtype"))
    transition_shape, bandwidth, place = map(of_base, ("transition_shape", "bandwidth", "place"))
    accuracy, fits_float32, is_linear = map(of_base, ("accuracy", "fits_float32", "is_linear"))
    stores_transitions = of_base("stores_transitions")

    @property
    def work(self) -> Work:
        return Work(2 * self.base.work.policy, self.base.work.policy)

    def at(self, vector: Array) -> "Restricted":
        return dataclasses.replace(self, base=self.base.at(vector))

    def discounted(self, discount: Array, by_pair: Array | None = None) -> "Restricted":
        if self.is_linear:
            return self
        own = discount if by_pair is None else by_pair[:, 0]
        return dataclasses.replace(self, base=self.base.discounted(own))

    def without_rewards(self) -> "Restricted":
        return dataclasses.replace(self, base=self.base.without_rewards())

    def sweep(
        self, visit: Visitor, vectors: Sequence[Array] = (), states: Any = None, pairs: Any = None
    ) -> tuple[Any, Any]:
        if len(vectors) > 1 and not self.is_linear:
            whole = self.base.sweep(lambda block: (None, (block.rewards, *block.expected)), vectors)
            rewards, *rest = (self.base.pick(part, self.choice)[:, None] for part in whole[1])
            return visit(Block(rewards, tuple(rest), states, pairs))
        chain = self.base.follow(self.choice)
        expected = tuple(chain.expect(vector)[:, None] for vector in vectors)
        return visit(Block(chain.rewards[:, None], expected, states, pairs))

    def follow(self, choice: Array) -> Chain:
        return self.base.follow(self.choice)

    def sample(self, key: Array, states: Array, choice: Array) -> tuple[Array, Array, Array]:
        return self.base.sample(key, states, take(self.choice, states))

    def to_pair_data(self, values: Array) -> Array:
        return self.base.pick(self.base.to_pair_data(values), self.choice)[:, None]

    def from_pair_data(self, data: Array, fill: Any) -> Array:
        """Only the policy's pairs exist, so the result is `[S]`."""
        return data[:, 0]

    def pick(self, data: Array, choice: Array) -> Array:
        return data[:, 0]

    def to_policy(self, choice: Array) -> Array:
        return self.base.to_policy(self.choice)

    def to_choice(self, policy: Array) -> Array:
        same = self.base.to_choice(policy) == self.choice
        return namespace(same).where(same, 0, -1).astype(np.int32)

    def bare(self) -> "Restricted":
        return dataclasses.replace(self, base=self.base.bare())

    def pairs(self) -> Pairs | None:
        pairs = None if has_tracer(self.choice) else self.base.pairs()
        if pairs is None:
            return None
        return pairs.select(np.asarray(self.to_policy(self.choice))[pairs.states] == pairs.actions)

    def policy_matrix(self, choice: np.ndarray) -> Any:
        return self.base.policy_matrix(np.asarray(self.choice))

    def scale_transitions(self, factors: Any) -> "Restricted":
        return dataclasses.replace(self, base=self.base.scale_transitions(factors))
