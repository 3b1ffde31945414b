"""Which transitions a tabulated model has, kept on the host apart from their numbers."""

import dataclasses
import functools

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """Pairs sorted by state and action, each with a run of entries, as in a CSR matrix.

    Attributes:
        states, actions: `[L]`.
        starts: `[L + 1]`, where each pair's entries begin.
        successors: one per entry; -1 for padding. None if every row lists all states in order
            (`dense`), or if the successors are traced.
        pair_shape, entry_shape: the shapes of pair and entry data in the caller's layout.
        pair_source, entry_source: flat positions in that layout. None means the same order.
            Where the caller's entries form rows of one length, they follow `pair_source`.
        support: which entries had a positive probability when it was last concrete; None for all.
        stops: which pairs then had a probability of stopping; None for no pair.
        barred: position, state and action of each pair that an infinite reward left out.
        assumed: whether the numbers arrived traced, so `support` and `stops` may be out of date.
    """

    n_states: int
    states: np.ndarray
    actions: np.ndarray
    starts: np.ndarray
    successors: np.ndarray | None
    pair_shape: tuple[int, ...]
    entry_shape: tuple[int, ...]
    pair_source: np.ndarray | None = None
    entry_source: np.ndarray | None = None
    dense: bool = False
    support: np.ndarray | None = None
    stops: np.ndarray | None = None
    barred: np.ndarray | None = None
    assumed: bool = False

    @functools.cached_property
    def widths(self) -> np.ndarray:
        """The number of entries of each pair."""
        return np.subtract(self.starts[1:], self.starts[:-1], dtype=np.int64)

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """The number of pairs of each state."""
        if len(self.states) < 16 * self.n_states:
            return np.bincount(self.states, minlength=self.n_states)
        return np.diff(np.searchsorted(self.states, np.arange(self.n_states + 1, dtype=np.int32)))

    @property
    def sources(self) -> np.ndarray:
        """The flat position of each pair in the caller's layout."""
        return np.arange(len(self.states)) if self.pair_source is None else self.pair_source

    def entry_successors(self) -> np.ndarray | None:
        """The successor of each entry, with 0 for padding. None if they are traced."""
        if self.dense:
            return np.tile(np.arange(self.n_states, dtype=np.int32), len(self.states))
        if self.successors is None:
            return None
        return np.maximum(self.successors, 0).astype(np.int32, copy=False)

    def place(self, pair: int) -> str:
        """Name a pair for a message."""
        return f"state {self.states[pair]}, action {self.actions[pair]}"

    def pair_of(self, entry: int) -> int:
        """The pair that an entry belongs to."""
        return int(np.searchsorted(self.starts, entry, side="right")) - 1
