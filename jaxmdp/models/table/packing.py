"""Fitting ragged lists into rectangles, with little padding."""

from typing import NamedTuple

import numpy as np

from jaxmdp.backend.host.ragged import aligned, runs, starts_of
from jaxmdp.backend.host.threads import in_pieces
from jaxmdp.backend.products import LANE, WIDEST_UNROLLED

SMALL = 1 << 14
"""Up to this many cells, padding costs less than compiling a second shape."""


def _histogram(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lengths that occur, how often, and at most 64 of them to try as a width."""
    if (longest := lengths.max()) == lengths.min():
        return np.array([longest]), np.array([len(lengths)]), np.array([max(longest, 1)])
    counts = np.bincount(lengths)
    seen = np.flatnonzero(counts)
    trials = seen[np.unique(np.linspace(0, len(seen) - 1, 64).astype(int))]
    return seen, counts[seen], np.maximum(trials, 1)


class Slots(NamedTuple):
    """Where each pair sits in `[G, A]` pair data, and who owns the rows after the first S."""

    shape: tuple[int, int]
    of_pair: np.ndarray
    owners: np.ndarray | None

    def pairs(self) -> np.ndarray:
        """The pair in each slot, flat, with -1 for padding."""
        return self.spread(np.arange(len(self.of_pair), dtype=np.int32), -1).reshape(-1)

    def spread(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Pair data with one value for each pair, and `fill` for padding."""
        data = aligned(self.shape, values.dtype)
        data.fill(fill)
        data.reshape(-1)[self.of_pair] = values
        return data


def plan_slots(counts: np.ndarray, width: int | None = None, rounded: bool = False) -> Slots:
    """Lay out `counts[s]` pairs for each state s.

    With `rounded` the sizes are powers of two, so that similar plans share compiled code.
    """
    n_states = len(counts)
    if width is None:
        seen, often, trials = _histogram(counts)
        if rounded:
            trials = np.unique(1 << np.ceil(np.log2(trials)).astype(int))
        extra = (np.maximum(seen[:, None] - 1, 0) // trials * often[:, None]).sum(0)
        cost = n_states * trials + extra * (trials + 8) + (extra > 0) * (2 * n_states + SMALL)
        width = int(trials[np.argmin(cost)])
    extras = np.maximum(counts - 1, 0) // width
    if not extras.any():
        return Slots((n_states, width), _positions(np.arange(n_states) * width, counts), None)
    owners = np.repeat(np.arange(n_states, dtype=np.int32), extras)
    if rounded:
        spare = (1 << (len(owners) - 1).bit_length()) - len(owners)
        owners = np.pad(owners, (0, spare), "edge")
    firsts = np.stack([np.arange(n_states), n_states + starts_of(extras)[:-1]], 1) * width
    lengths = np.stack([np.minimum(counts, width), np.maximum(counts - width, 0)], 1)
    of_pair = _positions(firsts.ravel(), lengths.ravel())
    return Slots((n_states + len(owners), width), of_pair, owners)


def _positions(firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    if (firsts + lengths).max(initial=0) > np.iinfo(np.int32).max:
        raise MemoryError("a table holds fewer than 2^31 pairs; shard or generate this model")
    return runs(firsts, lengths, np.int32)


class Packing(NamedTuple):
    """Rows of the given `widths` as a main block `[R, main]` and tail chunks `[C, chunk]`."""

    widths: np.ndarray
    main: int
    chunk: int

    @property
    def chunks(self) -> np.ndarray:
        """The number of tail chunks of each long row."""
        return -((self.main - self.widths[self.widths > self.main]) // self.chunk)

    @property
    def depth(self) -> int:
        """The most roundings that one term meets on its way into its row's dot product."""
        widest = int(self.widths.max())
        if not self.chunk:
            return widest
        return min(widest, max(self.main, self.chunk + int(self.chunks.max())) + 1)

    def _masks(self) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
        """The used cells of the main block and of the tail, and the entries in the tail."""
        columns = np.arange(self.main, dtype=np.int32)
        if self.main > WIDEST_UNROLLED:
            in_main = columns < self.widths[:, None]
        else:  # NumPy copies short rows faster than it compares them.
            in_main = (columns < np.arange(self.main + 1)[:, None]).take(
                self.widths, 0, mode="clip"
            )
        if not self.chunk:
            return in_main, None, None
        long = np.flatnonzero(self.widths > self.main)
        starts, first_chunks = starts_of(self.widths), starts_of(self.chunks)
        late = np.zeros(starts[-1], bool)
        late[runs(starts[long] + self.main, self.widths[long] - self.main)] = True
        in_tail = np.zeros(first_chunks[-1] * self.chunk, bool)
        in_tail[runs(first_chunks[:-1] * self.chunk, self.widths[long] - self.main)] = True
        return in_main, in_tail.reshape(-1, self.chunk), late

    def is_exact(self) -> bool:
        """Whether the entries fill the main block, so that packing only reshapes."""
        return not self.chunk and int(self.widths.min()) == self.main

    def pack(
        self, entries: np.ndarray, fill: int = 0, divisors: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """The main block, followed by the tail if there is one. Rows are divided by `divisors`."""
        if self.is_exact() and divisors is None:
            return [entries.reshape(-1, self.main)]
        main = aligned((len(self.widths), self.main), entries.dtype)

        def fill_rows(rows: slice, own: slice) -> np.ndarray:
            part, block = self._replace(widths=self.widths[rows]), main[rows]
            tail = block[:0]
            if part.is_exact():
                block[:] = entries[own].reshape(block.shape)
            else:
                in_main, in_tail, late = part._masks()
                _fill(block, in_main, entries[own] if late is None else entries[own][~late], fill)
                if in_tail is not None:
                    tail = np.empty(in_tail.shape, entries.dtype)
                    _fill(tail, in_tail, entries[own][late], fill)
            if divisors is not None and ((scale := divisors[rows]) != 1).any():
                block /= np.repeat(scale, self.main).reshape(block.shape)
                if self.chunk:
                    tail /= np.repeat(scale[part.widths > self.main], part.chunks)[:, None]
            return tail

        tails = in_pieces(fill_rows, starts_of(self.widths))
        return [main, np.concatenate(tails)] if self.chunk else [main]

    def unpack(self, blocks: list[np.ndarray]) -> np.ndarray:
        """The inverse of `pack`."""
        if self.is_exact():
            return blocks[0].ravel()
        in_main, in_tail, late = self._masks()
        if in_tail is None or late is None:
            return blocks[0][in_main]
        entries = np.empty(len(late), blocks[0].dtype)
        entries[~late], entries[late] = blocks[0][in_main], blocks[1][in_tail]
        return entries


def _fill(block: np.ndarray, used: np.ndarray, entries: np.ndarray, fill: int) -> None:
    block.fill(fill)
    block[used] = entries


def plan_packing(widths: np.ndarray) -> Packing:
    """Choose the width of the main block and of the chunks that make a sweep cheapest."""
    seen, often, trials = _histogram(widths)
    trials = np.where(trials > WIDEST_UNROLLED, -(-trials // LANE) * LANE, trials)
    over = np.maximum(seen[:, None] - trials, 0)
    plans = []
    for chunk in (2, 4, 8, 16):
        chunks = (-(-over // chunk) * often[:, None]).sum(0)
        cost = len(widths) * trials + chunks * (chunk + 4) + (chunks > 0) * (len(widths) + SMALL)
        best = np.argmin(cost)
        plans.append((cost[best], int(trials[best]), chunk if chunks[best] else 0))
    return Packing(widths.astype(np.int32), *min(plans)[1:])
