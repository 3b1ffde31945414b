"""A table as the host engine sees it: the same arrays, multiplied by SciPy and NumPy."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import numpy as np

from jaxmdp.backend import kernels, platforms
from jaxmdp.backend.arrays import Array, pytree, static
from jaxmdp.backend.engine import host_engine
from jaxmdp.backend.host.csr import RowProduct
from jaxmdp.backend.host.threads import on_threads
from jaxmdp.models.base import Block, Chain, Compaction, Model, Visitor
from jaxmdp.models.restricted import Restricted
from jaxmdp.models.table.model import Table

Product = Callable[[Array], np.ndarray]
_BLOCK = 1 << 16


@dataclasses.dataclass
class Meter:
    """The products that have been taken, and the entries that they read."""

    products: int = 0
    entries: int = 0


def _product(rows: Any, n_states: int, meter: Meter) -> Product:
    """The sums are grouped as XLA's are, so the table's count of roundings holds for both."""
    if not rows.is_sparse:
        main, tail = rows.probabilities.__matmul__, None
    else:
        main, tail = RowProduct(rows.successors, rows.probabilities, n_states), rows.tail
    size = rows.probabilities.size
    if tail is not None:
        long = np.flatnonzero(tail.index < tail.n_long)
        places, parts = tail.index[long], (tail.successors, tail.probabilities, tail.owners)
        if len(long) < tail.n_long:
            needed = np.flatnonzero(np.isin(tail.owners, places, kind="table"))
            parts = tuple(part.take(needed, 0) for part in parts)
        chunks, size = RowProduct(*parts[:2], n_states), size + parts[0].size

    def expect(vector: Any) -> np.ndarray:
        meter.products, meter.entries = meter.products + 1, meter.entries + size
        sums = main(vector)
        if tail is not None:
            sums[long] += np.bincount(parts[2], chunks(vector), tail.n_long)[places]
        return sums

    return expect


@pytree
class HostTable(Table):
    """A bare table whose leaves are NumPy arrays. It works only inside `host_engine`."""

    meter: Meter = static(None)
    expect: Product = static(None)
    """The expectation of a vector under every stored row."""

    def sweep(
        self, visit: Visitor, vectors: Sequence[Array] = (), states: Any = None, pairs: Any = None
    ) -> tuple[Any, Any]:
        shape, rows = self.slot_rewards.shape, self.row_of
        means = (self.expect(np.asarray(vector)) for vector in vectors)
        expected = tuple(mean.reshape(shape) if rows is None else mean.take(rows) for mean in means)
        return visit(Block(self.slot_rewards, expected, states, pairs, self.owners))

    def maximise(
        self,
        score: Callable[[Block], Array],
        vectors: Sequence[Array],
        states: Any,
        pairs: Any,
        keep: bool,
    ) -> tuple[tuple[Array, Array], Array | None]:
        """Threads take blocks of rows, whose temporaries stay in the cache."""
        rewards, owners, row_of = self.slot_rewards, self.owners, self.row_of
        if rewards.size <= _BLOCK:
            return Model.maximise(self, score, vectors, states, pairs, keep)
        (n_rows, width), means = rewards.shape, [self.expect(np.asarray(x)) for x in vectors]
        data = jax.tree.map(lambda x: kernels.spread(x, owners)[:, 0], states), pairs
        top, choice = np.empty(n_rows, rewards.dtype), np.empty(n_rows, np.int32)
        kept, length = np.empty_like(rewards) if keep else None, max(_BLOCK // width, 1)

        def visit(first: int) -> None:
            rows = slice(first, first + length)
            expected = tuple(
                x.reshape(-1, width)[rows] if row_of is None else x.take(row_of[rows], mode="wrap")
                for x in means
            )
            scores = score(Block(rewards[rows], expected, *jax.tree.map(lambda x: x[rows], data)))
            top[rows], choice[rows] = kernels.best(scores, None)
            if kept is not None:
                kept[rows] = scores

        on_threads(visit, range(0, n_rows, length))
        if owners is None:
            return (top, choice), kept
        best, later = kernels.best(top[:, None], owners)
        own = choice.take(np.arange(len(best)) + later, mode="clip")
        return (best, later * width + own), kept

    def follow(self, choice: Array) -> Chain:
        rows, rewards = self.rows_at(self.slots_of(choice)), self.pick(self.slot_rewards, choice)
        if len(self.rows.probabilities) <= self.n_states:
            return Chain(rewards, lambda vector: self.expect(np.asarray(vector)).take(rows))
        return Chain(rewards, _product(self.rows.select(rows), self.n_states, self.meter))

    def valid(self) -> Array:
        best = self.maximise(lambda block: block.rewards, (), None, None, False)[0][0]
        return np.asarray(np.isfinite(best).all())

    def bare(self) -> "HostTable":
        return self

    def compact(self, active: np.ndarray) -> Compaction | None:
        if (found := Table.compact(self, active)) is None:
            return None
        table = cast(HostTable, found.model)
        expect = _product(table.rows, table.n_states, self.meter)
        return found._replace(model=dataclasses.replace(table, expect=expect))


def for_host(model: Any) -> HostTable | None:
    """A concrete table on a CPU, or one under a policy, with no copy of its rows; else None."""
    follows = type(model) is Restricted
    table = (model.base if follows else model).table
    if table is None or isinstance(table, HostTable):
        return table
    leaves = jax.tree.leaves(table := table.bare())
    places = {device.platform for x in leaves if isinstance(x, jax.Array) for device in x.devices()}
    if places - {"cpu"} or not platforms.on_cpu():
        return None
    table, meter = jax.tree.map(np.asarray, table), Meter()
    if follows:
        slots = table.slots_of(np.asarray(model.choice))
        rows, rewards = table.rows_at(slots), table.slot_rewards.take(slots)[:, None]
        with host_engine():
            table = dataclasses.replace(
                table, rows=table.rows.select(rows), slot_rewards=rewards, row_of=None, owners=None
            )
    fields = {field.name: getattr(table, field.name) for field in dataclasses.fields(table)}
    return HostTable(**fields, meter=meter, expect=_product(table.rows, table.n_states, meter))
