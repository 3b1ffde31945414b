"""A model cut down to a few actions in each state, whose pairs are still computed on demand."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, pytree
from jaxmdp.backend.blocks import rows_of
from jaxmdp.backend.rounding import Accuracy
from jaxmdp.models.base import Block, Chain, Compaction, Model, Visitor, Work

_DEARER = 3
"""A pair costs so many times more from a list than in a full row, where states share work."""
_LEAST_SAVING = 4
"""Each list has to be compiled for, so it must save this much even at that price."""


@pytree
class Shortlist(Model):
    """What a solve goes on with once most pairs of `base` are eliminated.

    Attributes:
        base: a generated model, or another with `[S, A]` pair data, `at_pairs` and `in_blocks`.
        actions: `[S, K]`, filled up with -1.
    """

    base: Any
    actions: Array

    @classmethod
    def of(cls, base: Model, active: np.ndarray, names: Array | None = None) -> Compaction | None:
        """The active pairs, if the longest list is short enough to save time.

        `names` holds the action of `base` in each place of `active`, if that is not its column.
        """
        counts, (n_states, n_columns) = active.sum(1), active.shape
        if _LEAST_SAVING * _DEARER * counts.max() > n_columns:
            return None
        used = np.arange(counts.max()) < counts[:, None]
        columns = np.full(used.shape, -1, np.int32)
        columns[used] = np.nonzero(active)[1]
        positions = np.where(used, columns + n_columns * np.arange(n_states)[:, None], -1)
        actions = columns if names is None else np.where(used, np.ravel(names)[positions], -1)
        return Compaction(cls(base, jax.device_put(actions)), positions)

    def compact(self, active: np.ndarray) -> Compaction | None:
        return self.of(self.base, active, np.asarray(self.actions))

    @property
    def sense(self) -> str:  # type: ignore[override]
        return str(self.base.sense)

    @property
    def stochastic(self) -> bool:  # type: ignore[override]
        return bool(self.base.stochastic)

    @property
    def pair_shape(self) -> tuple[int, ...]:
        return self.actions.shape

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.base.dtype)

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(*self.base.accuracy)

    @property
    def work(self) -> Work:
        whole, share = self.base.work, self.actions.shape[1] / self.base.pair_shape[1]
        return Work(whole.policy + int(_DEARER * share * whole.sweep), whole.policy)

    def sweep(
        self, visit: Visitor, vectors: Sequence[Array] = (), states: Any = None, pairs: Any = None
    ) -> tuple[Any, Any]:
        block_at: Callable[[Array, Array], Block] = self.base.at_pairs(vectors)
        numbers = np.arange(self.n_states, dtype=np.int32)

        def block(rows: Array | None) -> Any:
            points, actions, own_states, own_pairs = rows_of(
                (numbers, self.actions, states, pairs), rows
            )
            rewards, expected = block_at(points, jnp.maximum(actions, 0))[:2]
            rewards = jnp.where(actions < 0, -jnp.inf, rewards)
            return visit(Block(rewards, expected, own_states, own_pairs))

        return self.base.in_blocks(block, *self.pair_shape)

    def follow(self, choice: Array) -> Chain:
        return Chain(*self.base.follow(self.pick(self.actions, choice)))

    def policy_matrix(self, choice: np.ndarray) -> Any:
        return self.base.policy_matrix(self.pick(np.asarray(self.actions), np.asarray(choice)))
