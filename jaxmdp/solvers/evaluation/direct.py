"""Dense, banded and sparse factorisations, attempted only where their predicted cost is low."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from jaxmdp.solvers import costs

Plan = tuple[float, Callable[[np.ndarray], np.ndarray] | None]
"""A predicted cost and the solver, which is None if it is too dear even to plan."""


class Attempt(NamedTuple):
    """What came of trying to solve a system within a budget."""

    solution: np.ndarray | None
    price: float
    """The budget at which another attempt would be worth making."""
    failed: bool = False
    """Whether the budget sufficed, and the system was singular or overflowed."""


def solve_within(matrix: Any, right: np.ndarray, budget: float) -> Attempt:
    """`Factoriser.solve` for one system alone."""
    return Factoriser().solve(matrix, right, budget)


class Factoriser:
    """Solves the systems of successive policies, and keeps what the next one can use.

    That is an order of the states in which the matrix is banded, or else the last sparse factors,
    which precondition GMRES while the policy changes little.
    """

    def __init__(self) -> None:
        self._order: np.ndarray | None = None
        self._last: tuple[sparse.csr_array, Any] | None = None
        self._hubs = False

    def solve(self, matrix: Any, right: np.ndarray, budget: float) -> Attempt:
        """Look for the x with x = right + matrix x, unless it would cost more than `budget`."""
        right = np.asarray(right, np.float64)
        if sparse.issparse(matrix):
            matrix.eliminate_zeros()
            if (solution := self._preconditioned(matrix, right)) is not None:
                return Attempt(solution, 0.0)
        cost, solve = self._cheapest(matrix, budget)
        if solve is None or cost > budget:
            return Attempt(None, cost)
        with contextlib.suppress(np.linalg.LinAlgError, RuntimeError, MemoryError):
            if np.isfinite(solution := solve(right)).all():
                return Attempt(solution, cost)
        return Attempt(None, 2 * budget, failed=True)

    def _cheapest(self, matrix: Any, budget: float) -> Plan:
        """Dearer ways of predicting a cost are tried only while they can still pay."""
        best = _dense_plan(matrix)
        if not sparse.issparse(matrix):
            return best
        if self._last is not None and (n := matrix.shape[0]) <= costs.SMALL_SYSTEM:
            # To predict the fill-in again would cost more than to factorise.
            return costs.sparse_lu(n, matrix.nnz), partial(self._factorise, matrix, self._hubs)
        ordering = costs.ordering(matrix.nnz)
        planners = [_banded_plan, _profile_plan]
        if self._order is not None:
            planners.insert(0, partial(_reordered_plan, self._order))
        for planner in planners:
            if (best := min(best, planner(matrix), key=_cost))[0] <= min(ordering, budget):
                return best
        if ordering > budget:
            return min(best, (ordering, None), key=_cost)
        if (least := costs.sparse_lu(matrix.shape[0], matrix.nnz)) > budget:
            # Only a band could be cheaper, and none is narrower than its fullest column.
            half = int(np.bincount(matrix.indices).max(initial=0)) // 2
            band = costs.banded_lu(matrix.shape[0], 1, half, 0, matrix.nnz)
            if band > budget:
                return min(best, (min(least, band), None), key=_cost)
        width, hubs, order = envelope(matrix)
        banded = _reordered_plan(order, matrix)
        # Minimum degree fills in about half as much, but hubs make it slow.
        general = (
            costs.sparse_lu(len(order), matrix.nnz, width),
            partial(self._factorise, matrix, hubs),
        )
        best = min(best, banded, general, key=_cost)
        self._order = order if best is banded else None
        return best

    def _factorise(self, matrix: sparse.csr_array, hubs: bool, right: np.ndarray) -> np.ndarray:
        self._last, self._hubs = None, hubs
        self._last = matrix, _sparse_factors(matrix, "COLAMD" if hubs else "MMD_AT_PLUS_A")
        return self._last[1].solve(right)

    def _preconditioned(self, matrix: sparse.csr_array, right: np.ndarray) -> np.ndarray | None:
        """With k rows changed, the preconditioned matrix is the identity but for a rank of k."""
        if self._last is None or not costs.SMALL_SYSTEM < self._last[0].shape[0] == len(right):
            return None
        change, factors = sparse.csr_array(matrix - self._last[0]), self._last[1]
        if len(rows := np.flatnonzero(np.diff(change.indptr))) > costs.FEW_CHANGES * len(right):
            return None
        change, first = change[rows], factors.solve(right)

        def spread(values: np.ndarray) -> np.ndarray:
            whole = np.zeros(len(right))
            whole[rows] = values
            return factors.solve(whole)

        if not len(rows):
            return first
        system = sparse_linalg.LinearOperator(
            (len(rows),) * 2, lambda y: y - change @ spread(y), dtype=float
        )
        small = costs.PRECONDITIONED_REDUCTION * np.abs(right).max()
        found, failed = sparse_linalg.gmres(
            system,
            change @ first,
            rtol=0,
            atol=small,
            restart=costs.PRECONDITIONED_STEPS,
            maxiter=1,
        )
        return None if failed else first + spread(found)


def _cost(plan: Plan) -> float:
    return plan[0]


def _reordered_plan(order: np.ndarray, matrix: sparse.csr_array) -> Plan:
    """The banded plan, with the states in this order."""
    if len(order) != matrix.shape[0]:
        return np.inf, None
    rank, rows = np.empty_like(order), matrix[order]
    rank[order] = np.arange(len(order))
    cost, solve = _banded_plan(
        sparse.csr_array((rows.data, rank[rows.indices], rows.indptr), rows.shape)
    )
    return cost, solve and (lambda right: solve(right[order])[rank])


def _sparse_factors(matrix: sparse.csr_array, order: str) -> Any:
    system = (sparse.eye_array(matrix.shape[0], format="csr") - matrix).tocsc()
    options = {"SymmetricMode": order == "MMD_AT_PLUS_A"}
    return sparse_linalg.splu(system, order, 1e-3, relax=1, panel_size=costs.PANEL, options=options)


def _dense_plan(matrix: Any) -> Plan:
    n = matrix.shape[0]

    def solve(right: np.ndarray) -> np.ndarray:
        system = -np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, np.float64)
        system.flat[:: n + 1] += 1
        return np.linalg.solve(system, right)

    return costs.dense_lu(n), solve


def _banded_plan(matrix: sparse.csr_array) -> Plan:
    """Factorise the band up to the last state that is entered from below. The rest substitutes."""
    n, starts, columns = matrix.shape[0], matrix.indptr, matrix.indices
    offsets = np.repeat(np.arange(n, dtype=np.int32), np.diff(starts)) - columns
    below, above = int(offsets.max(initial=0)), -int(offsets.min(initial=0))
    head = int(columns[offsets < 0].max(initial=0)) + 1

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

    return costs.banded_lu(n, head, below, above, matrix.nnz), solve


def _profile_plan(matrix: sparse.csr_array) -> Plan:
    """In the given order, fill-in stays between the diagonal and each row's or column's start."""
    n = matrix.shape[0]
    rows = np.repeat(np.arange(n, dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    reaches = []
    for lines, positions in ((rows, matrix.indices), (matrix.indices, rows)):
        first = np.arange(n, dtype=rows.dtype)
        np.minimum.at(first, lines, positions)
        reaches.append(np.cumsum(np.bincount(first, minlength=n)) - np.arange(n, dtype=float))
    return costs.profile_lu(*reaches), lambda right: _sparse_factors(matrix, "NATURAL").solve(right)


def envelope(matrix: sparse.csr_array) -> tuple[float, bool, np.ndarray]:
    """The reverse Cuthill-McKee order with the hubs last, and what it says of fill-in.

    Returns the envelope's typical width, which is about the size of a separator, whether there are
    hubs, and the order.
    """
    graph = sparse.csr_array(matrix + matrix.T)
    degrees = np.diff(graph.indptr)
    hubs = degrees > max(50, 10 * degrees.mean())
    graph = graph[~hubs][:, ~hubs] if hubs.any() else graph
    order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    rank, whole = np.empty_like(order), np.r_[np.flatnonzero(~hubs)[order], np.flatnonzero(hubs)]
    rank[order] = np.arange(len(order))
    if np.diff(matrix.indptr).max() <= 1:
        return 1.0, True, whole
    owners, reach = np.repeat(np.arange(len(rank)), np.diff(graph.indptr)), np.zeros(len(rank))
    np.maximum.at(reach, owners, (rank[owners] - rank[graph.indices]).astype(float))
    return float(np.sqrt(np.mean(reach**2))) + np.count_nonzero(hubs), bool(hubs.any()), whole
