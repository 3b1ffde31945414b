"""The map between a pattern's flat lists and the rectangular arrays that sweeps read."""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence

import numpy as np

from jaxmdp.backend.arrays import Array, gather, has_tracer, index_type, namespace
from jaxmdp.backend.host.ragged import run_sums, runs, starts_of
from jaxmdp.models.pattern import Pattern
from jaxmdp.models.table.hints import Hints
from jaxmdp.models.table.packing import SMALL, Packing, Slots, plan_packing, plan_slots
from jaxmdp.models.table.rows import DenseRows, Rows, SparseRows, Tail
from jaxmdp.models.table.sharing import find_shared_rows


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """How one pattern is stored. Layouts with equal contents are equal, so `jit` reuses its code.

    Attributes:
        kept: which of the pattern's entries take up room; None for all.
        row_of_pair: the stored row of each pair; None if rows are stored slot by slot.
        distinct: the pairs whose rows are stored, if others share them.
    """

    pattern: Pattern
    slots: Slots
    packing: Packing
    kept: np.ndarray | None = None
    row_of_pair: np.ndarray | None = None
    distinct: np.ndarray | None = None

    @functools.cached_property
    def digest(self) -> str:
        """A fingerprint of the pattern and of how it is stored."""
        pattern = [getattr(self.pattern, field.name) for field in dataclasses.fields(self.pattern)]
        state = hashlib.sha256()
        for part in (*pattern, self.slots.shape, *self.packing, self.kept, self.row_of_pair):
            is_array = isinstance(part, np.ndarray)
            state.update(np.ascontiguousarray(part).data if is_array else repr(part).encode())
        return state.hexdigest()

    def __hash__(self) -> int:
        return hash((self.slots.shape, self.pattern.entry_shape))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Layout) and self.digest == other.digest)

    def __repr__(self) -> str:
        return f"Layout({len(self.pattern.states)} pairs, {self.pattern.starts[-1]} entries)"

    @property
    def fills_slots(self) -> bool:
        """Whether pair data is just the flat list of pairs, reshaped."""
        return self.slots.owners is None and len(self.slots.of_pair) == np.prod(self.slots.shape)

    @functools.cached_property
    def slot_actions(self) -> np.ndarray | None:
        """Pair data: the caller's action numbers. None if they are the columns."""
        # A state's actions rise, so they are its columns if the last one is.
        counts = self.pattern.counts
        if self.slots.owners is None and (self.pattern.actions[counts.cumsum() - 1] < counts).all():
            return None
        return np.asarray(self.to_slots(self.pattern.actions, -1))

    def find_choice(self, policy: Array) -> Array:
        """The choice that takes the policy's action in each state, or -1 if there is none."""
        states, xp = self.pattern.states, namespace(policy)
        offsets = self.slots.of_pair - states * self.slots.shape[1]
        fits = (policy >= 0) & (policy.astype(float) < 2.0**31)
        policy = xp.where(fits, policy.astype(np.int32), -1)
        found = xp.where(gather(policy, states) == self.pattern.actions, offsets, -1)
        choice = xp.full(self.pattern.n_states, -1, np.int32)
        if xp is not np:
            return choice.at[states].max(found)
        np.maximum.at(choice, states, found)
        return choice

    def to_slots(self, values: Array, fill: float) -> Array:
        """Spread one value per pair into pair data."""
        if self.fills_slots:
            return values.reshape(self.slots.shape)
        if has_tracer(values):
            return _gather_or(values, self.slots.pairs(), fill).reshape(self.slots.shape)
        return self.slots.spread(np.asarray(values), fill)

    def from_slots(self, data: Array) -> Array:
        """The inverse of `to_slots`."""
        flat = namespace(data).asarray(data).reshape(-1)
        return flat if self.fills_slots else gather(flat, self.slots.of_pair)

    def to_rows(
        self, probabilities: Array, successors: Array | None, divisors: np.ndarray | None = None
    ) -> Rows:
        """Pack one probability and successor per entry, and divide each pair's row if asked."""
        if divisors is None:
            blocks = self._pack(probabilities)
        else:
            if self.row_of_pair is None:
                divisors = np.asarray(self.to_slots(divisors, 1)).reshape(-1)
            divisors = divisors if self.distinct is None else divisors[self.distinct]
            blocks = self.packing.pack(self._stored(np.asarray(probabilities)), 0, divisors)
        if self.pattern.dense or successors is None:
            return DenseRows(blocks[0])
        padded = has_tracer(successors) or self.pattern.support is not None or self.pattern.assumed
        targets = self._pack(namespace(successors).maximum(successors, 0) if padded else successors)
        width = None if self.packing.chunk else self.packing.main
        hints = Hints()
        if not has_tracer(successors):
            hints = Hints.of(self.pattern, np.asarray(successors), width)
        if not self.packing.chunk:
            return SparseRows(targets[0], blocks[0], None, *hints)
        chunks, long = self.packing.chunks, self.packing.widths > self.packing.main
        owners = np.repeat(np.arange(len(chunks), dtype=np.int32), chunks)
        index = np.where(long, np.cumsum(long) - 1, len(chunks)).astype(np.int32)
        tail = Tail(targets[1], blocks[1], owners, index, len(chunks))
        return SparseRows(targets[0], blocks[0], tail, *hints)

    def _pack(self, entries: Array) -> Sequence[Array]:
        if not has_tracer(entries):
            return self.packing.pack(self._stored(np.asarray(entries)))
        if self.kept is None and self.distinct is None and self.packing.is_exact():
            return [entries.reshape(-1, self.packing.main)]
        positions = self.packing.pack(
            self._stored(np.arange(len(entries), dtype=index_type(len(entries)))), -1
        )
        return [_gather_or(entries, block, 0) for block in positions]

    def _stored(self, entries: np.ndarray) -> np.ndarray:
        entries = entries if self.kept is None else entries[self.kept]
        if self.distinct is None:
            return entries
        starts = self.pattern.starts
        if self.kept is not None:
            starts = starts_of(self.packing.widths[self.row_of_pair])
        return entries[runs(starts[self.distinct], self.packing.widths)]

    def from_rows(self, rows: Rows, part: str = "probabilities") -> Array:
        """The inverse of `to_rows`, for the probabilities or the successors."""
        tail = getattr(rows, "tail", None)
        blocks = [getattr(holder, part) for holder in (rows, tail) if holder is not None]
        if not has_tracer(blocks):
            return self._unpack([np.asarray(block) for block in blocks], 0)
        if self.kept is None and self.distinct is None and self.packing.is_exact():
            return blocks[0].reshape(-1)
        ends = np.cumsum([block.size for block in blocks])
        positions = [
            np.arange(end - block.size, end, dtype=index_type(ends[-1])).reshape(block.shape)
            for end, block in zip(ends, blocks, strict=True)
        ]
        flat = namespace(blocks).concatenate([block.reshape(-1) for block in blocks])
        return _gather_or(flat, self._unpack(positions, -1), 0)

    def _unpack(self, blocks: list[np.ndarray], fill: int) -> np.ndarray:
        entries = self.packing.unpack(blocks)
        if self.distinct is not None:
            widths = self.packing.widths
            entries = entries[runs(starts_of(widths)[self.row_of_pair], widths[self.row_of_pair])]
        if self.kept is None:
            return entries
        everything = np.full(len(self.kept), fill, entries.dtype)
        everything[self.kept] = entries
        return everything


def _gather_or(values: Array, positions: np.ndarray, fill: float) -> Array:
    """`values[positions]`, with `fill` where a position is -1."""
    found = gather(values, np.maximum(positions, 0))
    return namespace(found).where(positions >= 0, found, np.asarray(fill, found.dtype))


def plan_layout(pattern: Pattern, probabilities: Array) -> Layout:
    """Decide how to store a pattern. Concrete probabilities let zeros and repeats be left out."""
    n_pairs, widths = len(pattern.states), pattern.widths
    counts = pattern.counts
    widest = pattern.pair_shape[1] if len(pattern.pair_shape) == 2 else int(counts.max())
    small = pattern.n_states * widest * int(widths.max()) <= SMALL
    slots = plan_slots(counts, widest if small else None)
    kept = None
    if not (small or has_tracer(probabilities) or pattern.successors is None):
        kept, successors = pattern.support, np.asarray(pattern.successors)
        if kept is not None:
            widths = run_sums(kept, pattern.starts, np.int64)
            probabilities, successors = probabilities[kept], successors[kept]
        starts = pattern.starts if kept is None else starts_of(widths)
        lists = (np.asarray(probabilities), successors, starts)
        if (shared := find_shared_rows(*lists, pattern.n_states)) is not None:
            distinct, index = shared
            return Layout(pattern, slots, plan_packing(widths[distinct]), kept, index, distinct)
    n_slots = slots.shape[0] * slots.shape[1]
    by_slot = slots.owners is None and (small or n_slots <= 1.15 * n_pairs)
    if by_slot and n_slots > n_pairs:
        by_pair, widths = widths, np.zeros(n_slots, np.int64)
        widths[slots.of_pair] = by_pair
    if pattern.dense or small:
        packing = Packing(widths.astype(np.int32), max(int(widths.max()), 1), 0)
    else:
        packing = plan_packing(widths)
    row_of_pair = None if by_slot else np.arange(n_pairs, dtype=np.int32)
    return Layout(pattern, slots, packing, kept, row_of_pair)
