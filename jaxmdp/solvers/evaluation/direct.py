"""Exact policy evaluation on the host, attempted only where its predicted cost is acceptable.

Costs are in the unit of `Model.work`: the time a sweep takes for one transition.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

_ORDERING_COST = 60
"""Per entry: predicting the fill-in of a sparse factorisation."""
_SPARSE_COST_PER_STATE = 500
_MOST_CELLS = 1 << 28
"""The largest factorisation, in stored numbers."""

Plan = tuple[float, Callable[[np.ndarray], np.ndarray]]


def solve_within(matrix: Any, right: np.ndarray, budget: float) -> tuple[np.ndarray | None, float]:
    """The x with x = right + matrix x, or None if it would cost more than `budget` or fails.

    The second result is the budget at which another attempt would be worth making.
    """
    plans = [_dense_plan(matrix)]
    if sparse.issparse(matrix):
        matrix.eliminate_zeros()
        plans.append(_banded_plan(matrix))
        least = _SPARSE_COST_PER_STATE * len(right) + _ORDERING_COST * matrix.nnz
        if plans[-1][0] > min(least, budget):
            plans.append(_profile_plan(matrix))
        if least < min(cost for cost, _ in plans):
            plans.append(_sparse_plan(matrix, least) if least <= budget else (least, _unplanned))
    cost, solve = min(plans, key=lambda plan: plan[0])
    if cost > budget:
        return None, cost
    try:
        solution = solve(np.asarray(right, np.float64))
    except (np.linalg.LinAlgError, RuntimeError, MemoryError):
        return None, 2 * budget
    return (solution, cost) if np.isfinite(solution).all() else (None, 2 * budget)


def _unplanned(right: np.ndarray) -> np.ndarray:
    raise RuntimeError("the ordering was not computed")


def _dense_plan(matrix: Any) -> Plan:
    n = matrix.shape[0]

    def solve(right: np.ndarray) -> np.ndarray:
        system = -np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, np.float64)
        system.flat[:: n + 1] += 1
        return np.linalg.solve(system, right)

    return (n**3 / 80 + 4 * n**2 if n**2 <= _MOST_CELLS else np.inf), solve


def _banded_plan(matrix: sparse.csr_array) -> Plan:
    """Factorise the band up to the last state that is entered from below. The rest substitutes."""
    n, starts, columns = matrix.shape[0], matrix.indptr, matrix.indices
    offsets = np.repeat(np.arange(n, dtype=np.int32), np.diff(starts)) - columns
    below, above = int(offsets.max(initial=0)), -int(offsets.min(initial=0))
    height, head = below + above + 1, int(columns[offsets < 0].max(initial=0)) + 1

    def band(first: int, end: int, above: int) -> np.ndarray:
        """I - M in LAPACK's storage, with M left out of the rows before `first`."""
        entries, height = slice(starts[first], starts[end]), below + above + 1
        cells = columns[entries] * np.int64(height) + (offsets[entries] + above)
        numbers = np.bincount(cells, -matrix.data[entries], end * height).astype(float, copy=False)
        numbers[above::height] += 1
        return numbers.reshape(end, height).T

    def solve(right: np.ndarray) -> np.ndarray:
        system = band(0, head, above)
        first = linalg.solve_banded((below, above), system, right[:head], True, check_finite=False)
        if head == n:
            return first
        return linalg.blas.dtbsv(below, band(head, n, 0), np.r_[first, right[head:]], lower=True)

    cost = head * (below * height / 5 + 4 * height) + 3 * (n - head) * below + 8 * matrix.nnz
    return (cost if head * height + n * below <= _MOST_CELLS else np.inf), solve


def _solve_sparse(matrix: sparse.csr_array, order: str, right: np.ndarray) -> np.ndarray:
    system = sparse.csc_array(sparse.eye_array(len(right)) - matrix.astype(np.float64))
    options = {"SymmetricMode": order == "MMD_AT_PLUS_A"}
    return sparse_linalg.splu(system, order, diag_pivot_thresh=1e-3, options=options).solve(right)


def _profile_plan(matrix: sparse.csr_array) -> Plan:
    """In the given order, fill-in stays between the diagonal and each row's or column's start."""
    n = matrix.shape[0]
    rows = np.repeat(np.arange(n, dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    reaches = []
    for lines, positions in ((rows, matrix.indices), (matrix.indices, rows)):
        first = np.arange(n, dtype=rows.dtype)
        np.minimum.at(first, lines, positions)
        reaches.append(np.cumsum(np.bincount(first, minlength=n)) - np.arange(n, dtype=float))
    cells = sum(reach.sum() for reach in reaches)
    cost = _SPARSE_COST_PER_STATE * n / 2 + 10 * cells + (reaches[0] * reaches[1]).sum() / 2
    return (cost if cells <= _MOST_CELLS else np.inf), partial(_solve_sparse, matrix, "NATURAL")


def _sparse_plan(matrix: sparse.csr_array, least: float) -> Plan:
    """Predict fill-in from the envelope in the reverse Cuthill-McKee order.

    The envelope's width w is about the size of a separator, so a good order needs about
    20 w operations a state and w^3 for the last block. Hubs are ordered last and left out.
    """
    n = matrix.shape[0]
    graph = sparse.csr_array(matrix + matrix.T)
    degrees = np.diff(graph.indptr)
    hubs = degrees > max(50, 10 * degrees.mean())
    if (
        graph.nnz - np.count_nonzero(graph.diagonal()) <= 2 * n
        and np.diff(matrix.indptr).max() <= 1
    ):
        width = 1.0
    else:
        graph = graph[~hubs][:, ~hubs] if hubs.any() else graph
        order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
        rank = np.argsort(order)
        reach = np.zeros(len(rank))
        owners = np.repeat(np.arange(len(rank)), np.diff(graph.indptr))
        np.maximum.at(reach, owners, (rank[owners] - rank[graph.indices]).astype(float))
        width = float(np.sqrt(np.mean(reach**2))) + np.count_nonzero(hubs)

    cells = n * min(width, 100) + width**2
    cost = least + n * width * min(width, 20) / 2 + width**3
    # Minimum degree fills in about half as much, but hubs make it slow.
    method = "COLAMD" if hubs.any() or width == 1 else "MMD_AT_PLUS_A"
    return (cost if cells <= _MOST_CELLS else np.inf), partial(_solve_sparse, matrix, method)
