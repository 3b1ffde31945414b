"""Value iteration (Bellman 1957)."""

from typing import Any

from jaxmdp.backend.arrays import Array, pytree
from jaxmdp.criteria.base import Equation
from jaxmdp.solvers.base import Solver, Sweep


@pytree
class ValueIteration(Solver):
    """Propose T v."""

    runs_on_host = True

    def step(self, equation: Equation, sweep: Sweep, state: Any) -> tuple[Array, Any]:
        return sweep.updated, state
