"""Exact evaluations on the host that keep I - M and rewrite only the rows whose action changes."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from jaxmdp.backend.arrays import Array, gather
from jaxmdp.criteria.discounted.contraction import Contraction
from jaxmdp.solvers import costs
from jaxmdp.solvers.base import Sweep
from jaxmdp.solvers.evaluation import direct


class _Kept:
    """A table without tails, and the policy that was last evaluated on it."""

    def __init__(self, equation: Contraction) -> None:
        self.equation, self.table = equation, equation.model.table
        self.rows = self.table.rows
        self.choice = np.full(self.table.n_states, -1, np.int32)

    def _changes(self, choice: Array) -> np.ndarray:
        """The states whose action differs from the last call's."""
        states = np.flatnonzero(choice != self.choice).astype(np.int32)
        self.choice = np.asarray(choice)
        return states

    def _entries(self, states: np.ndarray) -> tuple[Any, Any]:
        """Rows of M, as successors less their state and weights. A zero lies on the diagonal."""
        slots = states * self.table.slot_rewards.shape[1] + self.choice[states]
        rows, discount = self.table.rows_at(slots), self.equation.discount_at(states, slots)
        ends, chances = gather(self.rows.successors, rows), gather(self.rows.probabilities, rows)
        return (ends - states[:, None]) * (chances > 0), chances * np.reshape(discount, (-1, 1))

    def _residual(self, sweep: Sweep) -> np.ndarray:
        residual = np.asarray(sweep.updated - sweep.value, float)
        return residual - residual.mean() if self.equation.uniform else residual


def _band(skips: np.ndarray, weights: np.ndarray, below: int, above: int) -> np.ndarray:
    """Rows of I - M, each from `below` states before its own to `above` after it."""
    width = below + above + 1
    cells = np.arange(below, len(skips) * width, width)[:, None] + skips
    band = np.bincount(cells.ravel(), -weights.ravel(), len(skips) * width).astype(
        float, copy=False
    )
    band[below::width] += 1
    return band.reshape(-1, width)


class NarrowBand(_Kept):
    """For a table whose hint is that no transition skips more than `width` states."""

    def __init__(self, equation: Contraction, width: int) -> None:
        super().__init__(equation)
        self.width, self.padded = width, np.zeros((2 * width + 1, len(self.choice) + 2 * width))

    def __call__(self, sweep: Sweep) -> np.ndarray | None:
        """The value of the sweep's policy. After None, the object is of no more use."""
        states, width = self._changes(sweep.choice), self.width
        skips, weights = self._entries(states)
        if np.abs(skips).max(initial=0) > width:
            return None  # Traced numbers have made more successors possible.
        for at, diagonal in enumerate(_band(skips, weights, width, width).T):
            self.padded[-1 - at, at:][states] = diagonal
        band, residual = self.padded[:, width:-width], self._residual(sweep)
        correction = linalg.solve_banded((width, width), band, residual, check_finite=False)
        return (sweep.value + correction).astype(sweep.value.dtype)


class FallingBand(_Kept):
    """For a block-triangular policy matrix: a short head of states, and then a lower band.

    Inventory gives such policies. The head is solved by itself, and the rest by substitution.
    """

    def __init__(self, equation: Contraction, budget: float) -> None:
        super().__init__(equation)
        self.budget, self.entered = budget, np.zeros(len(self.choice), np.int32)
        self.lower: np.ndarray | None = None

    def __call__(self, sweep: Sweep) -> np.ndarray | None:
        """The value of the sweep's policy. After None, the object is of no more use."""
        states = self._changes(sweep.choice)
        skips, weights = self._entries(states)
        depth, rises = -int(skips.min(initial=0)), skips.max(1)
        deepest = (
            costs.DEEPEST_FALL * skips.shape[1] if self.lower is None else self.lower.shape[1] - 1
        )
        self.entered[states] = np.where(rises > 0, states + rises, 0)
        head = int(self.entered.max()) + 1
        if depth > deepest or head * costs.SHORT_HEAD > len(self.choice):
            return None
        # A row that rises is in the head, so what is kept of it does not matter.
        if self.lower is None:
            self.lower = _band(np.minimum(skips, 0), weights, depth, 0)
        else:
            self.lower[states] = _band(np.minimum(skips, 0), weights, deepest, 0)
        right, lower = self._residual(sweep), self.lower.copy()
        first = direct.solve_within(self._head(head), right[:head], self.budget).solution
        if first is None:
            return None
        lower[:head], lower[:head, -1], right[:head] = 0, 1, first
        correction = linalg.blas.dtbsv(lower.shape[1] - 1, lower.T, right, trans=1)
        return (sweep.value + correction).astype(sweep.value.dtype)

    def _head(self, size: int) -> sparse.csr_array:
        states = np.arange(size, dtype=np.int32)
        skips, weights = self._entries(states)
        starts = np.arange(size + 1, dtype=np.int32) * skips.shape[1]
        parts = (weights.ravel(), (states[:, None] + skips).ravel(), starts)
        return sparse.csr_array(parts, (size, size))
