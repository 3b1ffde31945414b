"""Sweeps over a range of a generated model's states, in blocks.

All steps but the first are applied once, from the last backwards, to the values at all their
points. Only the first is then needed for each block of states.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, present, stored, take
from jaxmdp.backend.blocks import map_blocks, rows_of
from jaxmdp.backend.signs import keeping_positive
from jaxmdp.models.base import Block, Chain, Visitor
from jaxmdp.models.generated.outcomes import Outcomes
from jaxmdp.models.generated.rewards import KnownRewards, pays
from jaxmdp.models.generated.stage import Stage, select

_KEPT = 4
"""A policy's rows of at most this width are computed once, and kept for all its sweeps."""


class Span(NamedTuple):
    """The steps of a model, seen from `count` states. `first` is None if these are all states.

    `gate` bars pairs in a model whose first step takes no action.
    """

    stages: tuple[Stage, ...]
    gate: Stage | None
    params: Any
    known: KnownRewards
    first: Array | None
    count: int  # type: ignore[assignment]

    @property
    def n_actions(self) -> int:
        """The number of actions."""
        return max(stage.recipe.shape[1] for stage in self.stages)

    def sweep(self, visit: Visitor, vectors: Sequence[Array], states: Any, pairs: Any) -> Any:
        """`Model.sweep`, with state and pair data for these states only."""
        rewards, values = self._later_rewards(), [self._later(vector) for vector in vectors]

        def block(rows: Array | None) -> Any:
            points = self._states(rows)
            head = self._head(points, None)
            expected = tuple(self._expect(head, value, None) for value in values)
            own = self._rewards(head, points, rewards, None)
            return visit(Block(own, expected, rows_of(states, rows), rows_of(pairs, rows)))

        return self.stages[0].in_blocks(block, self.count, self.n_actions)

    def at_pairs(self, vectors: Sequence[Array]) -> Callable[[Array, Array], Block]:
        """`Generated.at_pairs`."""
        rewards, values = self._later_rewards(), [self._later(vector) for vector in vectors]

        def block(points: Array, chosen: Array) -> Block:
            head = self._head(points, chosen)
            expected = tuple(self._expect(head, value, chosen) for value in values)
            return Block(self._rewards(head, points, rewards, chosen), expected)

        return block

    def follow(self, choice: Array) -> Chain:
        """`Model.follow`, with a choice for these states only."""
        head, kept = self.stages[0], None

        def chosen_rows(rows: Array | None) -> Outcomes:
            return self._head(self._states(rows), rows_of(choice, rows))

        if head.recipe.actions is not None and (head.table is not None or head.width <= _KEPT):
            most = head.block_rows(1) if head.table is None else self.count
            kept = stored(lambda: map_blocks(chosen_rows, self.count, most, head.listener))

        def over_blocks(function: Any) -> Array:
            def block(rows: Array | None) -> Array:
                points, chosen = self._states(rows), rows_of(choice, rows)
                outcomes = self._head(points, chosen) if kept is None else rows_of(kept, rows)
                return function(outcomes, points, chosen)[:, 0]

            return head.in_blocks(block, self.count, 1)

        def expect(vector: Array) -> Array:
            values = self._later(vector)
            return over_blocks(lambda outcomes, _, chosen: self._expect(outcomes, values, chosen))

        later = self._later_rewards()
        return Chain(over_blocks(lambda *at: self._rewards(at[0], at[1], later, at[2])), expect)

    def _states(self, rows: Array | None) -> Array | None:
        """The states of some rows. Rows past the last state repeat it."""
        source = self.stages[0].recipe.source
        if self.first is None and (rows is not None or source.copies == 1):
            return rows
        rows = jnp.arange(self.count, dtype=np.int32) if rows is None else rows
        first = jnp.asarray(0 if self.first is None else self.first, np.int32)
        return first + jnp.minimum(rows, source.whole.size - 1 - first)

    def _head(self, states: Array | None, chosen: Array | None) -> Outcomes:
        """The first step's rows, with successors that number the rows of `_arranged` values."""
        head = self.stages[0]
        source, chosen = head.recipe.source, None if head.recipe.actions is None else chosen
        if source.copies == 1 or states is None:
            return head.outcomes(self.params, states, chosen)
        own, carried = stored(lambda: source.separate(states))
        rows = head.outcomes(self.params, own)
        target, carried = head.recipe.target, carried[:, None, None]
        if target.carries_first:
            return rows._replace(successors=carried * target.own.size + rows.successors)
        return rows._replace(successors=rows.successors * source.copies + carried)

    def _arranged(self, compute: Callable[[], Array]) -> Array:
        """Values at the first step's successors, with the carried axes last unless they lead."""
        if len(self.stages) == 1:
            return compute()
        target, values = self.stages[0].recipe.target, stored(compute)
        if target.carries_first:
            return values
        return stored(lambda: target.own_first(values).reshape(values.shape))

    def _later(self, vector: Array) -> Array:
        """The expectation of `vector` from the first step's successors on."""

        def pulled_back() -> Array:
            values: Array = jnp.asarray(vector)[:, None]
            for stage in self.stages[:0:-1]:
                values = self._mean(partial(stage.pull, self.params, as_rewards=False), values)
            return values

        return self._arranged(pulled_back)

    def _later_rewards(self) -> Array | None:
        """The rewards after the first step that are not among the `known`."""
        paying: list[Stage] = []
        for stage in self.stages[:0:-1] if self.known.by_state is None else ():
            if paying or pays(stage, self.known.by_action):
                paying.append(stage)

        def added_up() -> Array:
            values = None
            for stage in paying:
                values = stage.pull(self.params, values, True)
            return present(values)

        return self._arranged(added_up) if paying else None

    def _found(self, head: Outcomes, values: Array, chosen: Array | None) -> Array:
        """The values at the successors, in all columns or in that of each chosen action."""
        if chosen is None or values.shape[1] == 1:
            return take(values, head.successors)
        chosen = chosen[:, None, None]
        if values.size >= 2**31:
            return values[head.successors, chosen][..., None]
        return take(values.reshape(-1), head.successors * values.shape[1] + chosen)[..., None]

    def _expect(self, head: Outcomes, values: Array, chosen: Array | None) -> Array:
        whole = chosen is None or values.shape[1] == 1
        mean = head.mean if whole else lambda x: head.expect(self._found(head, x, chosen))
        return self._mean(mean, values).reshape(len(head.successors), -1)

    def _mean(self, mean: Callable[[Array], Array], values: Array) -> Array:
        """The probabilities of two draws in turn multiply, and may underflow."""
        draws = sum(stage.recipe.is_random for stage in self.stages)
        signed = self.stages[0].keeps_signs and draws > 1
        return keeping_positive(mean, values) if signed else mean(values)

    def _rewards(
        self, head: Outcomes, states: Array | None, later: Array | None, chosen: Array | None
    ) -> Array:
        by_state, by_action = self.known
        if by_state is not None:
            rewards = select(by_state, states, chosen if by_state.shape[1] > 1 else None)
        else:
            rewards = head.earn(None if later is None else self._found(head, later, chosen))
            rewards = rewards.reshape(len(rewards), -1)
        if by_action is not None:
            rewards += by_action[None] if chosen is None else take(by_action, chosen)[:, None]
        if self.gate is not None and by_state is None:
            allowed = self.gate.outcomes(self.params, states, chosen).rewards == 0
            rewards = jnp.where(allowed, rewards, -jnp.inf)
        width = self.n_actions if chosen is None else chosen.size // len(chosen)
        return jnp.broadcast_to(rewards, (len(rewards), width))
