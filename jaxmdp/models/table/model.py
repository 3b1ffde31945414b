"""A model whose transitions are stored."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend import kernels
from jaxmdp.backend.arrays import (
    Array,
    as_array,
    flat_gather,
    gather,
    has_tracer,
    in_rows,
    namespace,
    pytree,
    static,
    stored,
    take,
)
from jaxmdp.backend.engine import is_host, xnp
from jaxmdp.backend.precision import in_current_precision, precision_scope
from jaxmdp.backend.rounding import Accuracy
from jaxmdp.errors import ModelError
from jaxmdp.graph.pairs import Pairs
from jaxmdp.models import frames, validation
from jaxmdp.models.base import (
    NO_DESCRIPTION,
    Block,
    Chain,
    Compaction,
    Description,
    Model,
    Visitor,
    Work,
    naming,
)
from jaxmdp.models.policies import best_rewards
from jaxmdp.models.table import assembly, numbers
from jaxmdp.models.table.assembly import Listed
from jaxmdp.models.table.layout import Layout
from jaxmdp.models.table.means import Rewards
from jaxmdp.models.table.numbers import GivenRewards, Transitions
from jaxmdp.models.table.packing import plan_slots
from jaxmdp.models.table.rows import Rows
from jaxmdp.models.table.sampling import Sampler
from jaxmdp.models.validation import RowRule


@pytree
class Table(Model):
    """Stored rows of probabilities, and a rectangle of slots that point to them.

    Attributes:
        slot_rewards: pair data, maximised; minus infinity in padding.
        row_of: pair data: each slot's row. None if the rows are stored slot by slot.
        owners: the states of the slots' rows after the first S, as in `Block`.
        entry_rewards: the maximised reward of each transition, if the caller gave those.
        poisoned: pair data: the invalid rows that arrived traced or inadmissible. A finite reward
            for one of them becomes NaN.
        rounded: for each pair of the pattern, whether its stored row may differ from the caller's.
        averaged: whether the rewards may be means over outcomes whose own rewards are lost.
        precision: the type in which the numbers were stored. JAX may since have narrowed them.
        layout: the way back to the caller's arrays. A bare table has none.
    """

    rows: Rows
    slot_rewards: Array
    row_of: Array | None
    owners: Array | None
    errors: Accuracy
    entry_rewards: Array | None = None
    poisoned: Array | None = None
    rounded: Array | None = None
    layout: Layout = static(None)
    precision: str = static("")
    fits_float32: bool = static(True)
    sense: str = static("max")
    stochastic: bool = static(True)
    averaged: bool = static(False)
    rule: RowRule = static(RowRule())
    description: Description = static(NO_DESCRIPTION)

    @property
    def n_states(self) -> int:
        return self.slot_rewards.shape[-2] - (0 if self.owners is None else self.owners.shape[-1])

    @property
    def pair_shape(self) -> tuple[int, ...]:
        return self.layout.pattern.pair_shape

    @property
    def transition_shape(self) -> tuple[int, ...]:
        return self.layout.pattern.entry_shape

    @property
    def dtype(self) -> np.dtype:
        return self.slot_rewards.dtype

    @property
    def accuracy(self) -> Accuracy:
        return self.errors

    @property
    def work(self) -> Work:
        per_row = self.rows.size / len(self.rows.probabilities)
        policy = min(int(per_row * self.n_states), self.rows.size) + self.n_states
        return Work(self.rows.size + self.slot_rewards.size, policy)

    @property
    def bandwidth(self) -> int | None:
        return self.rows.bandwidth

    @property
    def table(self) -> "Table":
        return self

    @property
    def stores_transitions(self) -> bool:
        return True

    def sampler(self) -> Sampler:
        return Sampler.of(self)

    def sweep(
        self, visit: Visitor, vectors: Sequence[Array] = (), states: Any = None, pairs: Any = None
    ) -> tuple[Any, Any]:
        def expect(vector: Array) -> Array:
            if self.row_of is None:
                return in_rows(self.rows.expect(vector, shared=True), self.slot_rewards.shape)
            return self._expect_at(self.row_of, vector)

        expected = tuple(expect(vector) for vector in vectors)
        return visit(Block(jnp.asarray(self.slot_rewards), expected, states, pairs, self.owners))

    def maximise(
        self,
        score: Callable[[Block], Array],
        vectors: Sequence[Array],
        states: Any,
        pairs: Any,
        keep: bool,
    ) -> tuple[tuple[Array, Array], Array | None]:
        if keep or self.slot_rewards.size <= kernels.MANY_PAIRS:
            return super().maximise(score, vectors, states, pairs, keep)
        scores = stored(
            lambda: self.sweep(lambda block: (None, score(block)), vectors, states, pairs)[1]
        )
        return kernels.best(scores, self.owners), scores

    def follow(self, choice: Array) -> Chain:
        rows, rewards = self._rows_of(choice), self.pick(self.slot_rewards, choice)
        if len(self.rows.probabilities) <= self.n_states:
            return Chain(rewards, functools.partial(self._expect_at, rows))
        return Chain(rewards, self.rows.under(rows))

    def _expect_at(self, rows: Array, vector: Array) -> Array:
        return take(stored(lambda: self.rows.expect(vector)), rows)

    def valid(self) -> Array:
        return jnp.isfinite(best_rewards(self)[0]).all()

    def slots_of(self, choice: Array) -> Array:
        """The flat positions in pair data that a choice selects."""
        xp = namespace(choice)
        return xp.arange(self.n_states, dtype=np.int32) * self.slot_rewards.shape[1] + choice

    def rows_at(self, slots: Array) -> Array:
        """The stored rows of the pairs at these flat positions."""
        return slots if self.row_of is None else flat_gather(self.row_of, slots)

    def _rows_of(self, choice: Array) -> Array:
        return self.rows_at(self.slots_of(choice))

    def pick(self, data: Array, choice: Array) -> Array:
        return flat_gather(data, self.slots_of(choice))

    def policy_matrix(self, choice: np.ndarray) -> Any:
        return self.rows.matrix(np.asarray(self._rows_of(choice)), self.n_states)

    def to_pair_data(self, values: Array) -> Array:
        return self.layout.to_slots(numbers.pair_values(self.layout.pattern, values, "the data"), 0)

    def from_pair_data(self, data: Array, fill: Any) -> Array:
        pattern, values = self.layout.pattern, self.layout.from_slots(data)
        if pattern.pair_source is None:
            return values.reshape(pattern.pair_shape)
        pair = np.full(pattern.pair_shape, -1, np.int32)
        pair.flat[pattern.pair_source] = np.arange(len(values))
        return namespace(values).where(pair >= 0, gather(values, np.maximum(pair, 0)), fill)

    def to_policy(self, choice: Array) -> Array:
        if self.layout.slot_actions is None:
            return choice
        return self.pick(self.layout.slot_actions, choice)

    def to_choice(self, policy: Array) -> Array:
        return self.layout.find_choice(policy)

    def for_solving(self) -> "Table":
        return in_current_precision(self._measured())

    def _measured(self) -> "Table":
        """The table with its pattern brought up to date, if a transformation has returned it."""
        layout, single = self.layout, self.slot_rewards.ndim == 2
        if layout is None or not layout.pattern.assumed or has_tracer(self.rows) or not single:
            return self
        pattern = numbers.measured(layout.pattern, layout.from_rows(self.rows), self.rule)
        return dataclasses.replace(self, layout=dataclasses.replace(layout, pattern=pattern))

    def bare(self) -> "Table":
        parts = (self.rows, self.slot_rewards, self.row_of, self.owners, self.errors)
        return Table(*parts, stochastic=self.stochastic)

    def pairs(self) -> Pairs | None:
        pattern = self.layout.pattern
        if pattern.successors is None and not pattern.dense:
            return None
        return self.listed().pairs(self.rule)

    def compact(self, active: np.ndarray) -> Compaction | None:
        n_states, kept = self.n_states, np.flatnonzero(active)
        states = kept // active.shape[1]
        if self.owners is not None:
            states = np.concatenate([np.arange(n_states), np.asarray(self.owners)])[states]
            order = np.argsort(states, kind="stable")
            kept, states = kept[order], states[order]
        slots = plan_slots(np.bincount(states, minlength=n_states), rounded=True)
        if 2 * slots.shape[0] * slots.shape[1] > active.size:
            return None
        pairs = slots.pairs().reshape(slots.shape)
        positions = np.where(pairs >= 0, kept[pairs], -1).astype(np.int32)
        reslot = _reslot if is_host() else jax.jit(_reslot)
        return Compaction(reslot(self.bare(), positions, slots.owners), positions)

    def scale_transitions(self, factors: Any) -> "Table":
        if callable(factors):
            raise ModelError("a table takes factors as an array shaped like its probabilities")
        with precision_scope(self, factors):
            table = in_current_precision(self)
            fields = assembly.store_scaled(table.listed(), factors, table.errors, table.dtype)
        return dataclasses.replace(table, **fields, entry_rewards=None, stochastic=False)

    def replace(  # type: ignore[override]
        self, *, rewards: Any = None, probabilities: Any = None, sense: str | None = None
    ) -> "Table":
        """The same pattern with other numbers, in the layout that the model was built from.

        Pairs that were inadmissible when the model was built stay so. It works under `jit`, `vmap`
        and `grad`.

        Args:
            rewards: new rewards, in any shape that the model's constructor takes.
            probabilities: new probabilities, shaped like the first. For `from_pairs`, a matrix or
                an array aligned with the `.data` of the original one.
            sense: "max" or "min".

        Returns:
            A table that keeps whatever was not given.

        Raises:
            ModelError: if concrete numbers are invalid, or do not fit the pattern.
        """
        if len(self.pair_shape) == 2 and frames.axes_of(rewards):
            names = (self.description.state_names, self.description.action_names)
            orders = [own or range(size) for own, size in zip(names, self.pair_shape, strict=True)]
            if self.pair_shape[1] != rewards.shape[-1]:
                orders[1] = orders[0]
            rewards = frames.in_order(rewards, "rewards", *orders)
        with precision_scope(self, rewards, probabilities), naming(self.place):
            wide = self._with_sense(self.sense if sense is None else sense)
            table = in_current_precision(wide)
            pattern = table.layout.pattern
            given = None if rewards is None else numbers.given_rewards(pattern, rewards, table.sign)
            if probabilities is not None:
                entries = numbers.entry_values(pattern, probabilities, "probabilities", True)
                listed = (pattern, entries, table._traced_successors())
                fields = assembly.store_checked(
                    *listed, given or wide._given(), table.sign, table.rule, table.dtype
                )
            elif given is not None:
                rows = wide._stored_rows() if given.per_entry else None
                fields = assembly.store_rewards(
                    table.layout, rows, given, table.errors, table.sign, table.poisoned
                )
            else:
                return table
        return dataclasses.replace(table, **fields, averaged=self.averaged and given is None)

    def stopping_at(self, ends: np.ndarray) -> "Table":
        """The concrete table in which the marked transitions pay their rewards and then stop.

        `ends` is shaped like the probabilities.
        """
        pattern, probabilities, _, rewards = self.listed()
        happens = np.ones(len(probabilities), bool) if pattern.support is None else pattern.support
        cut = happens & np.asarray(numbers.entry_values(pattern, ends, "ends"))
        stops = np.asarray(validation.pair_sums(pattern, cut)) > 0
        stops = stops if pattern.stops is None else stops | pattern.stops
        summing = min(self.layout.packing.depth, numbers.most_terms(pattern, probabilities))
        pattern = dataclasses.replace(pattern, support=happens & ~cut, stops=stops)
        expectation, *reward_errors = map(as_array, self.errors)
        entries = np.where(cut, 0, probabilities)
        rows = Transitions(pattern, entries, None, expectation - summing, rounded=self.rounded)
        with precision_scope():
            fields = assembly.store(rows, Rewards(rewards, *reward_errors), self.dtype)
        rule = self.rule._replace(substochastic=True)
        return dataclasses.replace(self, **fields, entry_rewards=None, stochastic=False, rule=rule)

    def _with_sense(self, sense: str) -> "Table":
        if validation.check_sense(sense) == self.sign:
            return self

        def negate(rewards: Array) -> Array:
            rewards = as_array(rewards)
            return assembly.on_device(
                namespace(rewards).where(rewards > -np.inf, -rewards, rewards)
            )

        slots, entries = jax.tree.map(negate, (self.slot_rewards, self.entry_rewards))
        return dataclasses.replace(self, slot_rewards=slots, entry_rewards=entries, sense=sense)

    def _given(self) -> GivenRewards:
        if self.entry_rewards is not None:
            return GivenRewards(as_array(self.entry_rewards), True)
        return GivenRewards(self.layout.from_slots(self.slot_rewards), False)

    def _stored_rows(self) -> Transitions:
        return Transitions(
            pattern=self.layout.pattern,
            probabilities=self.layout.from_rows(self.rows),
            sound=None,
            roundings=as_array(self.errors.expectation),
            rounded=as_array(self.rounded) | (self.dtype != self.precision),
        )

    def listed(self) -> Listed:
        """The stored numbers in the order of the pattern."""
        layout = self._measured().layout
        entries, rewards = layout.from_rows(self.rows), layout.from_slots(self.slot_rewards)
        return Listed(layout.pattern, entries, self._traced_successors(), rewards)

    def _traced_successors(self) -> Array | None:
        pattern = self.layout.pattern
        if pattern.dense or pattern.successors is not None:
            return None
        return self.layout.from_rows(self.rows, "successors")

    @classmethod
    def from_lists(cls, pairs: Pairs, accuracy: Accuracy, stochastic: bool) -> "Table":
        """A maximising table of trusted numbers, which are neither checked nor normalised.

        `accuracy` is that of the model they came from. Pair data has the order of `pairs`.
        """
        with precision_scope(pairs):
            return cls(**assembly.store_lists(pairs, accuracy), stochastic=stochastic)


def _reslot(table: Table, positions: Array, owners: Array | None) -> Table:
    """A bare table with the slots at `positions`."""
    old = xnp.maximum(positions, 0)
    rewards = xnp.where(positions >= 0, take(table.slot_rewards.reshape(-1), old), -np.inf)
    wanted = old if table.row_of is None else take(table.row_of.reshape(-1), old)
    cut = len(table.rows.probabilities) > positions.size
    rows, row_of = (table.rows.select(wanted.reshape(-1)), None) if cut else (table.rows, wanted)
    return dataclasses.replace(table, rows=rows, slot_rewards=rewards, row_of=row_of, owners=owners)
