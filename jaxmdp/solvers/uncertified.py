"""Policy iteration on the host between two certificates, on sweeps that certify nothing."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from jaxmdp.arrays import Array
from jaxmdp.compiling import compiled
from jaxmdp.criteria.contraction import Contraction
from jaxmdp.models.rows import SparseRows
from jaxmdp.models.table import Table
from jaxmdp.solvers.base import Sweep
from jaxmdp.solvers.policy_iteration import DirectEvaluation

_MOST_STEPS, _MOST_COST = 16, 2e8
"""The limits between two certificates. The cost is in transitions."""


def _backup(equation: Contraction, vector: Array) -> tuple[Array, Array]:
    return equation.backup(vector, None, False)[0]


def iterate(
    equation: Contraction, sweep: Sweep, direct: DirectEvaluation, budget: float
) -> np.ndarray | None:
    """The value of the last policy whose evaluation was within the budget."""
    model, value = equation.model, None
    evaluate: Callable[[Contraction, Sweep, float], np.ndarray | None] = direct
    rows = model.rows if isinstance(model, Table) else None
    if isinstance(rows, SparseRows) and (width := rows.bandwidth) and rows.tail is None:
        evaluate, budget = _BandedEvaluation(model.n_states, width), model.n_states * width**2
    for _ in range(max(1, min(_MOST_STEPS, int(_MOST_COST / (model.work.sweep + budget))))):
        if value is not None:
            updated, choice = map(np.asarray, compiled(_backup, True)(equation, value))
            if np.array_equal(choice, sweep.choice):
                break
            sweep = sweep._replace(value=value, updated=updated, choice=choice)
        if (better := evaluate(equation, sweep, budget)) is None:
            break
        value = better
    return value


class _BandedEvaluation:
    """Keeps I - M in LAPACK's band storage, and rewrites only the rows whose action changes."""

    def __init__(self, n_states: int, width: int) -> None:
        self.width, self.choice = width, np.full(n_states, -1, np.int32)
        self.padded = np.zeros((2 * width + 1, n_states + 2 * width))

    def __call__(self, equation: Contraction, sweep: Sweep, budget: float) -> np.ndarray:
        table, width = equation.model, self.width
        assert isinstance(table, Table) and isinstance(table.rows, SparseRows)
        states, self.choice = np.flatnonzero(sweep.choice != self.choice), sweep.choice
        rows = table.rows_at(table.slots_of(sweep.choice)[states])
        discount = np.asarray(equation.policy_discount(sweep.choice))
        discount = discount[states] if discount.ndim else discount
        for at, diagonal in enumerate(table.rows.diagonals(states, rows, range(-width, width + 1))):
            self.padded[-1 - at][states + at] = (at == width) - discount * diagonal
        residual = sweep.updated - sweep.value
        residual = residual - residual.mean() if equation.uniform else residual
        band = self.padded[:, width:-width]
        correction = linalg.solve_banded((width, width), band, residual, check_finite=False)
        return (sweep.value + correction).astype(sweep.value.dtype)
