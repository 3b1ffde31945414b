"""Exact policy evaluation on the host: the linear system of each kind of equation."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from scipy import sparse

from jaxmdp.backend.rounding import unit_roundoff
from jaxmdp.criteria.average.gain import Gain
from jaxmdp.criteria.base import Equation
from jaxmdp.criteria.discounted.contraction import Contraction
from jaxmdp.graph.components import can_reach
from jaxmdp.graph.markov import as_chain
from jaxmdp.graph.search import Graph
from jaxmdp.models.base import Model
from jaxmdp.solvers import costs
from jaxmdp.solvers.base import Sweep
from jaxmdp.solvers.evaluation.direct import Factoriser
from jaxmdp.solvers.evaluation.poisson import PoissonSystem

LinearSolver = Callable[[Any, np.ndarray], np.ndarray | None]
"""Given a host matrix M and a vector b, the x with x = b + M x; or None if it declines."""


def correct(
    equation: Equation, choice: np.ndarray, residual: np.ndarray, solver: LinearSolver
) -> np.ndarray | None:
    """What to add to a vector with this residual. None if there is no matrix, or no solution."""
    if (system := equation.policy_system(choice)) is None:
        return None
    if equation.has_gain:
        return _with_gain(cast(Gain, equation), system.matrix, choice, residual, solver)
    matrix = _made_to_end(system.matrix, equation.model) if system.may_not_end else system.matrix
    return solver(matrix, residual - residual.mean() if system.centred else residual)


def _made_to_end(matrix: Any, model: Model) -> sparse.csr_array:
    """Where the policy is improper it is discounted a little, which shows how bad it is."""
    matrix = sparse.csr_array(matrix, dtype=np.float64)
    matrix.eliminate_zeros()
    n_states, unit = matrix.shape[0], unit_roundoff(model.dtype)
    ends = matrix.sum(1) < 1 - unit * float(model.accuracy.expectation)
    graph = Graph(n_states, np.arange(n_states), matrix.indptr, matrix.indices, ends)
    discount = np.where(can_reach(graph, ends), 1, 1 - 4 * unit**0.5)
    matrix.data *= np.repeat(discount, np.diff(matrix.indptr))
    return matrix


def _with_gain(
    equation: Gain, matrix: Any, choice: np.ndarray, residual: np.ndarray, solver: LinearSolver
) -> np.ndarray | None:
    # Exact evaluation can cycle among multichain policies; sweeps break the cycle.
    if int(equation.idle_limit) in costs.SWEEPS_ONLY:
        return None
    n, chain, rates = len(choice), as_chain(matrix, equation.leaks), residual.astype(float)
    times = np.broadcast_to(np.asarray(equation.durations(choice), float), n) / float(equation.step)
    if (halted := np.isinf(times)).any():
        chain = sparse.diags_array(1.0 * ~halted) @ chain + sparse.diags_array(1.0 * halted)
        chain, times = as_chain(chain, False), np.where(halted, 1, times)
    if equation.leaks:
        times, rates = np.append(times, 1), np.append(rates, 0)
    else:
        parts = np.zeros(n, int) if equation.parts is None else np.asarray(equation.parts)
        rates -= np.bincount(parts, rates)[parts] / np.bincount(parts)[parts]
    system = PoissonSystem(chain, times)
    rest = sparse.csr_array(sparse.eye_array(system.matrix.shape[0]) - system.matrix)
    if (unknowns := solver(rest, system.right(rates))) is None:
        return None
    # Classes of different gains must drift apart, or the poorer one is never left.
    gains, values = system.split(unknowns)
    return (values + int(equation.idle_limit) * gains)[:n]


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
        self.price, self.factoriser = 0.0, Factoriser()

    def __call__(self, equation: Equation, sweep: Sweep, budget: float) -> np.ndarray | None:
        """The value of the sweep's policy, if it can be had for `budget` transitions' time."""
        if budget < self.price:
            return None

        def solver(matrix: Any, right: np.ndarray) -> np.ndarray | None:
            attempt = self.factoriser.solve(matrix, right, budget)
            if attempt.failed and equation.has_gain:
                # A chain with two wells overflows. A touch of discount still shows the better one.
                attempt = self.factoriser.solve(matrix * costs.TOUCH, right, budget)
            self.price = attempt.price if attempt.solution is None else 0.0
            return attempt.solution

        sweep = without_noise(equation, sweep)
        value, updated, choice = map(np.asarray, (sweep.value, sweep.updated, sweep.choice))
        correction = correct(equation, choice, updated - value, solver)
        return None if correction is None else (value + correction).astype(value.dtype)
