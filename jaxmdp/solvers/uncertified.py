"""Policy iteration on the host between two certificates, on sweeps that certify nothing."""

from typing import Any

import jax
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


def _steps(equation: Contraction, budget: float) -> range:
    return range(max(1, min(_MOST_STEPS, int(_MOST_COST / (equation.model.work.sweep + budget)))))


def _backup(equation: Contraction, vector: Array) -> tuple[Array, Array]:
    return equation.backup(vector, None, False)[0]


def iterate(
    equation: Contraction, sweep: Sweep, evaluate: DirectEvaluation, budget: float
) -> np.ndarray | None:
    """The value of the last policy whose evaluation was within the budget."""
    rows = equation.model.rows if isinstance(equation.model, Table) else None
    if isinstance(rows, SparseRows) and rows.bandwidth and rows.tail is None:
        return _iterate_banded(equation, sweep.value, rows.bandwidth)
    value = None
    for _ in _steps(equation, budget):
        if value is not None:
            updated, choice = map(np.asarray, compiled(_backup, True)(equation, value))
            if np.array_equal(choice, sweep.choice):
                break
            sweep = sweep._replace(value=value, updated=updated, choice=choice)
        if (better := evaluate(equation, sweep, budget)) is None:
            break
        value = better
    return value


def _banded_system(equation: Contraction, vector: Array) -> tuple[Any, ...]:
    """The greedy choice, its residual, and the diagonals of its discounted matrix."""
    assert isinstance(equation.model, Table)
    updated, choice = _backup(equation, vector)
    discount, diagonals = equation.policy_discount(choice), equation.model.policy_diagonals(choice)
    residual = equation.follow(choice).project(updated - vector)
    return choice, residual, [discount * diagonal for diagonal in diagonals]


def _iterate_banded(equation: Contraction, value: np.ndarray, width: int) -> np.ndarray:
    """`iterate` if no transition skips more than `width` states. The host gets only the band."""
    system, last, n = compiled(_banded_system, True), None, len(value)
    padded = np.zeros((2 * width + 1, n + 2 * width))
    for _ in _steps(equation, n * width**2):
        choice, residual, diagonals = jax.tree.map(np.asarray, system(equation, value))
        if last is not None and np.array_equal(choice, last):
            break
        for at, diagonal in enumerate(diagonals):
            np.subtract(at == width, diagonal, out=padded[-1 - at, at : at + n])
        band = padded[:, width:-width]
        correction = linalg.solve_banded((width, width), band, residual, check_finite=False)
        value, last = (value + correction).astype(value.dtype), choice
    return value
