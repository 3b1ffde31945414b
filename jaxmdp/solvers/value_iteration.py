"""Value iteration (Bellman 1957)."""

from typing import Any

from jaxmdp.backend.arrays import Array, pytree
from jaxmdp.criteria.base import Equation
from jaxmdp.solvers.base import Solver, Sweep


@pytree
class ValueIteration(Solver):
    """Value iteration: each vector is the Bellman backup T v of the one before.

    Examples:
        >>> jm.solve(jm.problems.forest(), jm.Discounted(0.9), jm.ValueIteration()).solver
        'ValueIteration'
    """

    runs_on_host = True

    def step(self, equation: Equation, sweep: Sweep, state: Any) -> tuple[Array, Any]:
        return sweep.updated, state
