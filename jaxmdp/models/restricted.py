"""A model in which every state has only the action of one policy."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmdp.backend.arrays import Array, has_tracer, namespace, pytree, take
from jaxmdp.backend.rounding import Accuracy
from jaxmdp.graph.pairs import Pairs
from jaxmdp.models.base import Block, Chain, Description, Model, Visitor, Work


@pytree
class Restricted(Model):
    """Solving this model evaluates the policy. It keeps the caller's layout of `base`."""

    base: Model
    choice: Array
    chooses = False

    @property
    def sense(self) -> str:  # type: ignore[override]
        return self.base.sense

    @property
    def stochastic(self) -> bool:  # type: ignore[override]
        return self.base.stochastic

    @property
    def n_states(self) -> int:
        return self.base.n_states

    @property
    def pair_shape(self) -> tuple[int, ...]:
        return self.base.pair_shape

    @property
    def transition_shape(self) -> tuple[int, ...] | None:
        return self.base.transition_shape

    @property
    def dtype(self) -> np.dtype:
        return self.base.dtype

    @property
    def fits_float32(self) -> bool:  # type: ignore[override]
        return self.base.fits_float32

    @property
    def accuracy(self) -> Accuracy:
        return self.base.accuracy

    @property
    def work(self) -> Work:
        return Work(2 * self.base.work.policy, self.base.work.policy)

    @property
    def bandwidth(self) -> int | None:
        return self.base.bandwidth

    @property
    def stores_transitions(self) -> bool:
        return self.base.stores_transitions

    @property
    def description(self) -> Description:  # type: ignore[override]
        return self.base.description

    def place(self, state: int, action: int | None = None) -> str:
        return self.base.place(state, action)

    @property
    def is_linear(self) -> bool:
        return self.base.is_linear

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
