"""Which transitions a tabulated model has, kept on the host apart from their numbers."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmdp.arrays import Array
from jaxmdp.models.threads import in_pieces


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

    @property
    def widths(self) -> np.ndarray:
        """The number of entries of each pair."""
        return np.diff(self.starts)

    @property
    def sources(self) -> np.ndarray:
        """The flat position of each pair in the caller's layout."""
        return np.arange(len(self.states)) if self.pair_source is None else self.pair_source

    def place(self, pair: int) -> str:
        """Name a pair for a message."""
        return f"state {self.states[pair]}, action {self.actions[pair]}"

    def pair_of(self, entry: int) -> int:
        """The pair that an entry belongs to."""
        return int(np.searchsorted(self.starts, entry, side="right")) - 1


class Pairs(NamedTuple):
    """A model as flat lists: admissible pairs sorted by state, and their positive entries.

    The integer arrays and `stops` are always concrete. The numbers may be traced, and then
    `valid` says whether they fit the pattern: positive where listed, and zero elsewhere.
    """

    n_states: int
    states: np.ndarray
    actions: np.ndarray
    starts: np.ndarray
    successors: np.ndarray
    probabilities: Array
    rewards: Array
    """Maximised: costs are negated."""
    stops: np.ndarray
    """Whether a pair's row sums to less than one."""
    sources: np.ndarray
    """The flat position of each pair in the caller's layout."""
    valid: Array = True

    def matrix(self, dtype: type | None = None) -> sparse.csr_array:
        """A copy of concrete rows as `[L, S]`."""
        parts = (np.asarray(self.probabilities), self.successors, self.starts)
        return sparse.csr_array(parts, (len(self.states), self.n_states), dtype, copy=True)

    def select(self, keep: np.ndarray) -> "Pairs":
        """Only the pairs where the bool array `keep` is set."""
        widths = np.diff(self.starts)
        entries, pairs = np.flatnonzero(np.repeat(keep, widths)), np.flatnonzero(keep)
        return self._replace(
            states=self.states[pairs],
            actions=self.actions[pairs],
            starts=starts_of(widths[pairs]),
            successors=self.successors[entries],
            probabilities=self.probabilities[entries],
            rewards=self.rewards[pairs],
            stops=self.stops[pairs],
            sources=self.sources[pairs],
        )


def starts_of(widths: np.ndarray) -> np.ndarray:
    """Where runs of the given lengths begin, followed by their total."""
    starts = np.zeros(len(widths) + 1, np.int64)
    np.cumsum(widths, out=starts[1:])
    return starts


def runs(firsts: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The ranges `firsts[i] : firsts[i] + widths[i]`, one after another."""
    starts = starts_of(widths)
    return np.repeat(firsts - starts[:-1], widths) + np.arange(starts[-1])


def run_sums(values: np.ndarray, starts: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """The sum of each run of concrete values. An empty run gives zero."""
    sums: np.ndarray = np.zeros(len(starts) - 1, dtype)

    def add(rows: slice, own: slice) -> None:
        firsts = starts[rows] - own.start
        filled = starts[1:][rows] > starts[rows]
        if filled.all():
            np.add.reduceat(values[own], firsts, dtype=dtype, out=sums[rows])
        elif filled.any():
            sums[rows][filled] = np.add.reduceat(values[own], firsts[filled], dtype=dtype)

    in_pieces(add, starts)
    return sums
