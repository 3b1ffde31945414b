"""Exact policy evaluation on the host, attempted only where its predicted cost is acceptable."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from jaxmdp.backend.rounding import unit_roundoff
from jaxmdp.criteria.base import Equation
from jaxmdp.criteria.discounted.contraction import Contraction
from jaxmdp.solvers import costs
from jaxmdp.solvers.base import Sweep
from jaxmdp.solvers.evaluation.systems import correct

Plan = tuple[float, Callable[[np.ndarray], np.ndarray]]


def solve_within(matrix: Any, right: np.ndarray, budget: float) -> tuple[np.ndarray | None, float]:
    """The x with x = right + matrix x, or None if it would cost more than `budget` or fails.

    The second result is the budget at which another attempt would be worth making.
    """
    plans = [_dense_plan(matrix)]
    if sparse.issparse(matrix):
        matrix.eliminate_zeros()
        plans.append(_banded_plan(matrix))
        least = costs.sparse_lu(len(right), matrix.nnz)
        if plans[-1][0] > min(least, budget):
            plans.append(_profile_plan(matrix))
        if least < min(cost for cost, _ in plans):
            plans.append(_sparse_plan(matrix) if least <= budget else (least, _unplanned))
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
    return costs.profile_lu(*reaches), partial(_solve_sparse, matrix, "NATURAL")


def _sparse_plan(matrix: sparse.csr_array) -> Plan:
    width, hubs = (1.0, True) if np.diff(matrix.indptr).max() <= 1 else separator(matrix)
    # Minimum degree fills in about half as much, but hubs make it slow.
    order = "COLAMD" if hubs else "MMD_AT_PLUS_A"
    return costs.sparse_lu(matrix.shape[0], matrix.nnz, width), partial(
        _solve_sparse, matrix, order
    )


def separator(matrix: sparse.csr_array) -> tuple[float, bool]:
    """About how many states split the chain's graph, and whether some of those are hubs.

    It is the typical width of the envelope in the reverse Cuthill-McKee order, with the hubs last.
    """
    graph = sparse.csr_array(matrix + matrix.T)
    degrees = np.diff(graph.indptr)
    hubs = degrees > max(50, 10 * degrees.mean())
    graph = graph[~hubs][:, ~hubs] if hubs.any() else graph
    rank = np.argsort(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    owners, reach = np.repeat(np.arange(len(rank)), np.diff(graph.indptr)), np.zeros(len(rank))
    np.maximum.at(reach, owners, (rank[owners] - rank[graph.indices]).astype(float))
    return float(np.sqrt(np.mean(reach**2))) + np.count_nonzero(hubs), bool(hubs.any())


def without_noise(equation: Equation, sweep: Sweep) -> Sweep:
    """A sweep on the host, less the residuals that are mere rounding if little else is left.

    An exact solve multiplies those by the horizon. That sets tied actions apart, differently each
    time, so the policy would never settle. What is left out is less than the floor allows for.
    """
    if not equation.is_discounted:
        return sweep
    equation = cast(Contraction, equation)
    weights = 1 if equation.weights is None else np.asarray(equation.weights)
    noise = (
        costs.NOISE_ROUNDINGS
        * unit_roundoff(sweep.value.dtype)
        * np.abs(sweep.value / weights).max()
    )
    residual = (sweep.updated - sweep.value) / weights
    if not np.ptp(residual) * (1 - float(equation.rates.high)) < 4 * noise:
        return sweep
    level = np.median(residual) if equation.uniform else 0
    real = np.abs(residual - level) > noise
    return sweep._replace(updated=np.where(real, sweep.updated - level, sweep.value))


class DirectEvaluation:
    """Evaluates policies exactly on the host, and remembers a price that was too high."""

    def __init__(self) -> None:
        self.price = 0.0

    def __call__(self, equation: Equation, sweep: Sweep, budget: float) -> np.ndarray | None:
        """The value of the sweep's policy, if it can be had for `budget` transitions' time."""
        if budget < self.price:
            return None

        def solver(matrix: Any, right: np.ndarray) -> np.ndarray | None:
            solution, price = solve_within(matrix, right, budget)
            self.price = price if solution is None else 0.0
            return solution

        sweep = without_noise(equation, sweep)
        correction = correct(equation, sweep.choice, sweep.updated - sweep.value, solver)
        return None if correction is None else (sweep.value + correction).astype(sweep.value.dtype)
