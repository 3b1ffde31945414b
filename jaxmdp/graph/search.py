"""A model's pattern as a graph, and the one backward search on which its analysis rests."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from jaxmdp.backend.arrays import Array, has_tracer, index_type
from jaxmdp.backend.host.ragged import run_sums, starts_of
from jaxmdp.backend.sequential import buffer, capacity, on_host, read, write
from jaxmdp.graph.pairs import Pairs

_WIDE = 4
"""A layer is wide if so many like it would hold all the states."""
_FREE_WORK, _LAYER_WORK = 4_000_000, 30_000
"""The transitions that NumPy may read in place of compiling, and its overhead for a layer."""


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """Pairs sorted by state, each with its run of successors, as in `Pairs`."""

    n_states: int
    states: np.ndarray
    starts: np.ndarray
    successors: np.ndarray
    stops: np.ndarray

    @classmethod
    def of(cls, pairs: Pairs) -> "Graph":
        """The graph of a model's lists."""
        return cls(pairs.n_states, pairs.states, pairs.starts, pairs.successors, pairs.stops)

    @functools.cached_property
    def firsts(self) -> np.ndarray:
        """`[S + 1]`: where each state's pairs begin."""
        return starts_of(np.bincount(self.states, minlength=self.n_states))

    @functools.cached_property
    def entry_pairs(self) -> np.ndarray:
        """The pair of each entry."""
        return np.repeat(np.arange(len(self.states), dtype=np.int32), np.diff(self.starts))

    @functools.cached_property
    def matrix(self) -> sparse.csr_array:
        """Bool `[L, S]`: which pair leads where."""
        starts: np.ndarray = self.starts.astype(index_type(len(self.successors)))
        parts = (np.ones(len(self.successors), bool), self.successors, starts)
        return sparse.csr_array(parts, (len(self.states), self.n_states))

    @functools.cached_property
    def backward(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the search: where each state's incoming pairs begin, those, and each pair's state."""
        columns, size = self.matrix.tocsc(), capacity(max(len(self.successors), len(self.states)))
        starts = buffer(capacity(self.n_states), index_type(size), columns.indptr)
        return starts, buffer(size, np.int32, columns.indices), buffer(size, np.int32, self.states)

    def enters(self, states: np.ndarray) -> np.ndarray:
        """Which pairs have a successor among the marked states."""
        return self.matrix @ states if states.any() else np.zeros(len(self.states), bool)

    def sums(self, entries: Array) -> Array:
        """The sum over each pair's entries, which may be traced."""
        if has_tracer(entries):
            n_pairs = len(self.states)
            return jax.ops.segment_sum(entries, self.entry_pairs, n_pairs, indices_are_sorted=True)
        return run_sums(entries, self.starts).astype(entries.dtype, copy=False)

    def having(self, pairs: np.ndarray) -> np.ndarray:
        """Which states have a marked pair."""
        found = np.zeros(self.n_states, bool)
        found[self.states[pairs]] = True
        return found

    def marks(self, chosen: np.ndarray) -> np.ndarray:
        """Which pairs a policy takes. It has -1 where it takes none."""
        marks = np.zeros(len(self.states), bool)
        marks[chosen[chosen >= 0]] = True
        return marks

    def first(self, pairs: np.ndarray) -> np.ndarray:
        """Each state's first marked pair, or -1."""
        found, listed = np.full(self.n_states, -1, np.int32), np.flatnonzero(pairs)
        owners = self.states[listed]
        leading = np.diff(owners, prepend=-1) > 0
        found[owners[leading]] = listed[leading]
        return found


class Search(NamedTuple):
    """What a backward search found."""

    found: np.ndarray
    """Bool `[S]`, the goal included."""
    clear: np.ndarray
    """Bool `[L]`: the allowed pairs that have no successor among the states found."""
    order: np.ndarray
    """The states found, nearest first."""
    through: np.ndarray
    """For each of those, the pair that decided it, or -1 if it was there from the start."""


def search(
    graph: Graph,
    goal: np.ndarray,
    allowed: np.ndarray | None,
    every: bool,
    spared: np.ndarray | None = None,
) -> Search:
    """Grow `goal` by each state of which some allowed pair, or `every` one, may enter it.

    Having no allowed pair satisfies `every`, except in the `spared` states. Each entry is read
    once, however deep the graph is.
    """
    n_states, n_pairs = graph.n_states, len(graph.states)
    allowed = np.ones(n_pairs, bool) if allowed is None else allowed
    if every:
        needed = np.bincount(graph.states[allowed], minlength=n_states) * ~goal
        needed += 0 if spared is None else spared
    else:
        needed = ~goal
    found = needed == 0
    layers, through = [np.flatnonzero(found)], [np.full(np.count_nonzero(found), -1, np.int32)]
    # A wide layer is cheaper to take at once than from the worklist, and a few need no compiling.
    few = _FREE_WORK // (len(graph.successors) + 4 * n_pairs + _LAYER_WORK)
    while _WIDE * len(layers[-1]) > n_states or (len(layers[-1]) and len(layers) < few):
        hit = allowed & graph.enters(found)
        allowed = allowed & ~hit
        pairs = np.flatnonzero(hit & ~found[graph.states])
        needed = needed - np.bincount(graph.states[pairs], minlength=n_states)
        layers.append(np.flatnonzero((needed <= 0) & ~found))
        through.append(graph.first(hit)[layers[-1]])
        found[layers[-1]] = True
    if seeds := len(layers[-1]):
        size, fresh = capacity(n_states), buffer(capacity(n_pairs), np.int8, allowed)
        lists = (fresh, buffer(size, np.int32, needed), buffer(size, np.int32, layers[-1]))
        fresh, queue, pairs, count = on_host(_search, *graph.backward, *lists, np.int32(seeds))
        layers.append(queue[seeds:count])
        through.append(pairs[seeds:count])
        allowed, found[layers[-1]] = fresh[:n_pairs] > 0, True
    return Search(found, allowed.copy(), np.concatenate(layers), np.concatenate(through))


class _Worklist(NamedTuple):
    fresh: Array
    needed: Array
    queue: Array
    through: Array
    head: Array
    tail: Array
    entry: Array
    end: Array
    pair: Array
    state: Array
    left: Array
    complete: Array
    going: Array


@jax.jit
def _search(
    starts: Array,
    incoming: Array,
    owners: Array,
    fresh: Array,
    needed: Array,
    queue: Array,
    seeds: Array,
) -> tuple[Array, ...]:
    spare, zero = jnp.int32(min(len(fresh), 2**31) - 1), jnp.int32(0)

    def step(old: _Worklist) -> _Worklist:
        # A step first writes what the one before decided, so nothing reads an outdated array.
        fresh = write(old.fresh, old.pair, jnp.int8(0))
        needed = write(old.needed, old.state, old.left)
        queue = write(old.queue, old.tail, old.state)
        through = write(old.through, old.tail, old.pair)
        tail = old.tail + old.complete.astype(np.int32)

        pop, following = (old.entry >= old.end) & (old.head < tail), read(queue, old.head)
        entry = lax.select(pop, read(starts, following), old.entry)
        end = lax.select(pop, read(starts, following + 1), old.end)
        head, busy = old.head + pop.astype(np.int32), entry < end

        pair = lax.select(busy, read(incoming, entry), spare)
        state, counts = read(owners, pair), read(fresh, pair).astype(np.int32)
        left = read(needed, state) - counts
        places = (head, tail, entry + busy.astype(entry.dtype), end)
        decided = (pair, state, left, (counts > 0) & (left == 0), busy | (head < tail))
        return _Worklist(fresh, needed, queue, through, *places, *decided)

    nothing = (spare, zero, needed[0], jnp.array(False), jnp.array(True))
    first = _Worklist(
        fresh, needed, queue, jnp.zeros_like(queue), zero, seeds, starts[0], starts[0], *nothing
    )
    last = lax.while_loop(lambda work: work.going, step, first)
    return last.fresh, last.queue, last.through, last.tail
