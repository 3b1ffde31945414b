"""Gaussian elimination without subtraction (Grassmann, Taksar and Heyman 1985).

The matrix is D - Q, where Q holds the rates between different states, and D each state's total
rate, exits included. Eliminating a state gives a matrix of the same kind, so every pivot is a sum
of rates. A right-hand side of one sign then gets a small relative error in every entry, however
weakly the states are coupled.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

_LEAST_PIVOT = 1e-290
_PANEL = 64
_DENSE_SHARE = 24
"""The rest is eliminated as a dense matrix once one in so many of its cells is filled."""
_MOST_CELLS = 1 << 27


def without_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    """The entries between different states."""
    return sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))


def divide_rows(matrix: sparse.csr_array, sums: np.ndarray) -> sparse.csr_array:
    """Each row over its number, whose reciprocal need not be finite."""
    data = matrix.data / np.repeat(sums, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


class _Level(NamedTuple):
    """States with no transition between them, which are eliminated together."""

    gone: np.ndarray
    pivots: np.ndarray
    into: sparse.csr_array
    onward: sparse.csr_array


class Elimination:
    """The factors of D - Q. It raises `MemoryError` if they would fill in too far.

    Attributes:
        trapped: the states whose pivots underflowed. The factors are of no use if there are any.
    """

    def __init__(self, rates: sparse.csr_array, exits: np.ndarray) -> None:
        self._levels: list[_Level] = []
        self.trapped, states = np.zeros(len(exits), bool), np.arange(len(exits))
        while len(states) > _PANEL and rates.nnz * _DENSE_SHARE < len(states) ** 2 * 1.0:
            if 4 * rates.nnz > _MOST_CELLS:
                raise MemoryError
            gone = _cheap_and_apart(rates)
            leaving, staying = rates[gone], rates[~gone]
            pivots = self._usable(leaving.sum(1) + exits[gone], states[gone])
            level = _Level(gone, pivots, staying[:, gone], divide_rows(leaving[:, ~gone], pivots))
            rates = without_diagonal(staying[:, ~gone] + level.into @ level.onward)
            exits, states = exits[~gone] + level.into @ (exits[gone] / pivots), states[~gone]
            self._levels.append(level)
        if len(states) ** 2 > _MOST_CELLS:
            raise MemoryError
        self._factors = self._dense(np.column_stack([rates.toarray(), exits]), states)

    def _usable(self, pivots: np.ndarray, states: np.ndarray) -> np.ndarray:
        self.trapped[states] = pivots < _LEAST_PIVOT
        return np.where(pivots < _LEAST_PIVOT, 1, pivots)

    def _dense(self, rows: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Crout's L and U in one array, from the rates with the exits as a last column."""
        for first in range(0, len(rows), _PANEL):
            end = min(first + _PANEL, len(rows))
            for k in range(first, end):
                rows[k, k + 1 :] += rows[k, first:k] @ rows[first:k, k + 1 :]
                rows[k + 1 :, k] += rows[k + 1 :, first:k] @ rows[first:k, k]
                pivot = self._usable(rows[k, k + 1 :].sum(), states[k])
                rows[k, k + 1 :] /= pivot
                rows[k, k] = -pivot
            rows[end:, end:] += rows[end:, first:end] @ rows[first:end, end:]
        return -rows[:, :-1]

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The x with (D - Q) x = right, or with its transpose."""
        parts = []
        for gone, pivots, into, onward in self._levels:
            parts.append(right[gone])
            passed = onward.T @ parts[-1] if transposed else into @ (parts[-1] / pivots)
            right = right[~gone] + passed
        for lower in (not transposed, transposed):
            right = linalg.solve_triangular(
                self._factors, right, int(transposed), lower, not lower, check_finite=False
            )
        for (gone, pivots, into, onward), own in zip(self._levels[::-1], parts[::-1], strict=True):
            whole = np.empty(len(gone))
            whole[~gone] = right
            whole[gone] = (
                (own + into.T @ right) / pivots if transposed else own / pivots + onward @ right
            )
            right = whole
        return right


def _cheap_and_apart(rates: sparse.csr_array) -> np.ndarray:
    """Among the states that fill in least, those that fill in less than all their neighbours."""
    n = rates.shape[0]
    fill = np.diff(rates.indptr) * np.bincount(rates.indices, minlength=n)
    cost = fill + np.random.default_rng(n).permutation(n) / n
    cheap, edges = fill <= 2 * np.quantile(fill, 0.25) + 4, rates.tocoo()
    both = cheap[edges.row] & cheap[edges.col]
    tails, heads = edges.row[both], edges.col[both]
    cheap[np.where(cost[tails] > cost[heads], tails, heads)] = False
    return cheap
