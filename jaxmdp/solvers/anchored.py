"""Any solver on an equation with a temperature, whose policy is the softmax at the last vector.

Policy iteration then is Newton's method, the Newton-Kantorovich steps of Rust (1987).
"""

from typing import Any

from jaxmdp.backend.arrays import Array, pytree
from jaxmdp.solvers.base import Advice, Adviser, Solver, Sweep


@pytree
class Anchored(Solver):
    """Shows `inner` a `Soft` equation that is linearised at the vector of each sweep."""

    inner: Solver

    @property
    def name(self) -> str:
        return self.inner.name

    def init(self, equation: Any, value: Array) -> Any:
        return self.inner.init(equation.at(value), value)

    def step(self, equation: Any, sweep: Sweep, state: Any) -> tuple[Array, Any]:
        return self.inner.step(equation.at(sweep.value), sweep, state)

    def wants_advice(self, equation: Any, state: Any) -> Array | bool:
        return self.inner.wants_advice(equation, state)

    def adviser(self) -> Adviser | None:
        if (inner := self.inner.adviser()) is None:
            return None

        def advise(equation: Any, sweep: Sweep, state: Any) -> Advice:
            advice = inner(equation.at(sweep.value), sweep, state)
            return advice._replace(solver=advice.solver and Anchored(advice.solver))

        return advise
