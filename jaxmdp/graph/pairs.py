"""A model as flat lists of state-action pairs, on which its graph is analysed."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmdp.backend.arrays import Array
from jaxmdp.backend.host.ragged import starts_of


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
    valid: Array | bool = True

    def matrix(self, dtype: type | None = None) -> sparse.csr_array:
        """A copy of concrete rows as `[L, S]`."""
        parts = (np.asarray(self.probabilities), self.successors, self.starts)
        return sparse.csr_array(parts, (len(self.states), self.n_states), dtype, copy=True)

    def placed(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Concrete `values` `[L]` in the caller's layout, with zero for the pairs not listed."""
        whole = np.zeros(shape, values.dtype)
        whole.reshape(-1)[self.sources] = values
        return whole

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
