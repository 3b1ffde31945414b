"""A table split over devices. Each device's share is a bare `Table`, and all have one shape."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, as_array, gather, has_tracer, namespace, pytree, static
from jaxmdp.backend.precision import in_current_precision
from jaxmdp.backend.rounding import Accuracy
from jaxmdp.models.base import Chain, Visitor
from jaxmdp.models.sharded.model import Facts, Origin, Partition, Sharded, on_host
from jaxmdp.models.table.model import Table
from jaxmdp.models.table.rows import DenseRows, Rows, SparseRows, Tail


@pytree
class ShardedTable(Sharded):
    """Pair data is the devices' own, one after another, and a choice counts within a device's."""

    split: Table
    common: Accuracy
    facts: Facts = static()
    origin: Origin | None = static(None)

    @classmethod
    def of(cls, model: Table, partition: Partition) -> "ShardedTable":
        table = in_current_precision(model)
        slots, owners = _deal_slots(table, partition)
        if table.row_of is None:
            width = table.slot_rewards.shape[1]
            stored = np.where(slots[..., None] < 0, -1, slots[..., None] * width + np.arange(width))
            stored, row_of = stored.reshape(len(slots), -1), None
        else:
            used = np.asarray(table.row_of)[np.maximum(slots, 0)]
            distinct = [np.unique(own, return_inverse=True) for own in used]
            stored = _stacked([rows for rows, _ in distinct], -1)
            row_of = np.stack([index for _, index in distinct]).reshape(-1, used.shape[-1])
            row_of = row_of.astype(np.int32)
        rewards = _rows_or(table.slot_rewards, slots, -np.inf)
        split = Table(_deal_rows(table.rows, stored), rewards, row_of, owners, None)  # type: ignore[arg-type]
        placed = (partition.split(split), partition.replicate(table.errors))
        return cls(*placed, Facts.of(table, partition), Origin.of(table, slots.reshape(-1)))

    @property
    def dtype(self) -> np.dtype:
        return self.split.dtype

    @property
    def accuracy(self) -> Accuracy:
        return self.common

    def for_solving(self) -> "ShardedTable":
        return in_current_precision(self)

    def _sweep_own(
        self, first: Array, visit: Visitor, vectors: Any, states: Any, pairs: Any
    ) -> Any:
        return self.split.sweep(visit, vectors, states, pairs)

    def _follow_own(self, first: Array, choice: Array) -> Chain:
        real = jnp.arange(len(choice), dtype=np.int32) < self.n_states - first
        return self.split.follow(jnp.where(real, choice, 0))

    def to_pair_data(self, values: Array) -> Array:
        if self.origin is None or self.origin.rows is None:
            return super().to_pair_data(values)
        return _rows_or(self.origin.model.to_pair_data(values), self.origin.rows, 0)

    def from_pair_data(self, data: Array, fill: Any) -> Array:
        if self.origin is None:
            return super().from_pair_data(data, fill)
        data = data if has_tracer(data) else on_host(data)
        return self.origin.model.from_pair_data(gather(data, self._own_rows()), fill)

    def _own_rows(self) -> np.ndarray:
        """The row of this model's pair data for each row of the whole table's."""
        assert self.origin is not None and self.origin.rows is not None
        real = np.flatnonzero(self.origin.rows >= 0)
        return real[np.argsort(self.origin.rows[real])].astype(np.int32)

    def _renumber(self, choice: Array, to_whole: bool) -> Array:
        """A choice in a further row of its state counts the rows between, and those differ."""
        assert self.origin is not None and self.origin.rows is not None
        if self.split.owners is None:
            return choice
        whole, own = np.arange(self.n_states, dtype=np.int32), self._own_rows()
        old, new, rows = own[whole], whole, self.origin.rows.astype(np.int32)
        if not to_whole:
            old, new, rows = new, old, own
        width = self.split.slot_rewards.shape[-1]
        further, column = namespace(choice).divmod(as_array(choice, np.int32), width)
        return (gather(rows, old + further) - new) * width + column

    def to_policy(self, choice: Array) -> Array:
        if self.origin is None:
            return choice
        return self.origin.model.to_policy(self._renumber(choice, True))

    def to_choice(self, policy: Array) -> Array:
        if self.origin is None:
            return super().to_choice(policy)
        choice = self.origin.model.to_choice(policy)
        xp = namespace(choice)
        return xp.where(choice >= 0, self._renumber(xp.maximum(choice, 0), False), -1)


def _stacked(lists: list[np.ndarray], fill: int) -> np.ndarray:
    """Lists padded to the longest, as rows. There is at least one column."""
    table = np.full((len(lists), max(1, *map(len, lists))), fill, np.int32)
    for row, entries in zip(table, lists, strict=True):
        row[: len(entries)] = entries
    return table


def _rows_or(array: Array, rows: np.ndarray, fill: float) -> Array:
    """The listed rows of a matrix, one device's after another, with `fill` for row -1."""
    rows = rows.reshape(-1).astype(np.int32)
    found = gather(array, np.maximum(rows, 0))
    return namespace(found).where(rows[:, None] >= 0, found, np.asarray(fill, found.dtype))


def _deal_slots(table: Table, partition: Partition) -> tuple[np.ndarray, np.ndarray | None]:
    """Each device's rows of pair data, and the local owners of those after the first `count`."""
    shards, count = partition.mesh.size, partition.count
    slots = np.arange(shards * count).reshape(shards, count)
    slots[slots >= table.n_states] = -1
    if table.owners is None:
        return slots, None
    owners = np.asarray(table.owners)
    further = _stacked([np.flatnonzero(owners // count == shard) for shard in range(shards)], -1)
    local = np.where(further >= 0, owners[further] % count, count - 1).astype(np.int32)
    return np.hstack([slots, np.where(further >= 0, further + table.n_states, -1)]), local.ravel()


def _deal_rows(rows: Rows, stored: np.ndarray) -> Rows:
    """The rows that `stored` lists for each device."""
    probabilities = _rows_or(rows.probabilities, stored, 0)
    if isinstance(rows, DenseRows):
        return DenseRows(probabilities)
    tail = rows.tail and _deal_tail(rows.tail, stored)
    successors = _rows_or(rows.successors, stored, 0)
    return SparseRows(successors, probabilities, tail)


def _deal_tail(tail: Tail, stored: np.ndarray) -> Tail:
    owners, index = jax.device_get((tail.owners, tail.index))
    index = np.where(stored >= 0, index[stored], tail.n_long)
    long = [np.unique(own[own < tail.n_long]) for own in index]
    n_long = max(1, *map(len, long))
    chunks = _stacked([np.flatnonzero(np.isin(owners, own)) for own in long], -1)

    def local(numbers: np.ndarray, real: np.ndarray) -> np.ndarray:
        found = [np.searchsorted(own, row) for own, row in zip(long, numbers, strict=True)]
        return np.where(real, found, n_long).astype(np.int32).ravel()

    entries = (_rows_or(part, chunks, 0) for part in (tail.successors, tail.probabilities))
    places = (local(owners[chunks], chunks >= 0), local(index, index < tail.n_long))
    return Tail(next(entries), next(entries), *places, n_long)
