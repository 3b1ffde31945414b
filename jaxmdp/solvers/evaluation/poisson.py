"""A chain's gain and relative values as one sparse system, for proposals. Nothing is checked."""

import functools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from jaxmdp.graph.markov import recurrent_classes
from jaxmdp.solvers import costs


class PoissonSystem:
    """The equations g = P g and h = times (rates - g) + P h, with h = 0 once in each class.

    The unknowns are h, with a class's gain in the place of its zero, followed by the gains of
    the transient states that may end in several classes. Self-loops are divided out, so that no
    small probability is subtracted from one.
    """

    def __init__(self, chain: sparse.csr_array, times: Any = 1.0) -> None:
        n = chain.shape[0]
        self.classes, firsts = recurrent_classes(chain)
        moves = sparse.csr_array(chain - sparse.diags_array(chain.diagonal()))
        leaving = moves.sum(1)
        leaving = np.where(leaving == 0, 1, np.maximum(leaving, np.finfo(float).tiny ** 0.9))
        moves = sparse.diags_array(1 / leaving) @ moves
        self._stays = times / leaving

        n_parts, parts = csgraph.connected_components(chain, connection="weak")
        gain_at = np.zeros(n_parts, np.int64)
        gain_at[parts[firsts]] = firsts
        gain_at = np.where(self.classes >= 0, firsts[self.classes], gain_at[parts])
        several = np.bincount(parts[firsts], minlength=n_parts) > 1
        mixed = np.flatnonzero((self.classes < 0) & several[parts])
        gain_at[mixed] = n + np.arange(len(mixed))

        shape, free = (n, n + len(mixed)), np.setdiff1d(np.arange(n), firsts, assume_unique=True)
        self._values = sparse.csr_array((np.ones(len(free)), (free, free)), shape)
        self._gains = sparse.csr_array((np.ones(n), (np.arange(n), gain_at)), shape)
        drop = sparse.csr_array(sparse.eye_array(n) - moves)
        main = drop @ self._values + sparse.diags_array(self._stays) @ self._gains
        self.matrix = sparse.vstack([main, drop[mixed] @ self._gains], format="csr")

    def right(self, rates: np.ndarray) -> np.ndarray:
        """The right-hand side for these rewards per unit of time."""
        return np.pad(self._stays * rates, (0, self.matrix.shape[0] - len(rates)))

    def split(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gain and the relative values in a solution."""
        return self._gains @ unknowns, self._values @ unknowns

    def solve(self, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gain and the relative values for these rewards per unit of time."""
        return self.split(self._solve(self.right(rates)))

    @functools.cached_property
    def _factors(self) -> Any:
        try:
            return sparse_linalg.splu(sparse.csc_array(self.matrix), diag_pivot_thresh=1.0)
        except RuntimeError:
            raise np.linalg.LinAlgError("the chain's equations are singular") from None

    def _solve(self, right: np.ndarray) -> np.ndarray:
        """Krylov steps come first: the chains whose factors fill in tend to mix fast."""
        if len(right) > costs.SMALL_SYSTEM:
            cycles = costs.GMRES_CYCLES
            found = sparse_linalg.lgmres(self.matrix, right, rtol=1e-13, maxiter=cycles)[0]
            if np.linalg.norm(self.matrix @ found - right) <= 1e-10 * np.linalg.norm(right):
                return found
        found = self._factors.solve(right)
        return found + self._factors.solve(right - self.matrix @ found)
