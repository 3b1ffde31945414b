"""The driver as a criterion sees it: the loop, the status, and the methods that it may call on."""

import dataclasses
from typing import Any, cast

import jax.numpy as jnp

from jaxmdp.backend.arrays import Array, Scalar
from jaxmdp.criteria.average.gain import Gain
from jaxmdp.criteria.base import Equation, Evidence, Implicit, Job, Methods
from jaxmdp.criteria.solution import Selected, Solution, Status
from jaxmdp.criteria.total.proposals import Proposal
from jaxmdp.driver import engines, jobs, loop, status
from jaxmdp.driver.budget import Options
from jaxmdp.driver.concrete import run_concrete
from jaxmdp.driver.stand_ins import solve_in_turn
from jaxmdp.errors import warn_unchecked
from jaxmdp.solvers import costs
from jaxmdp.solvers.average.drift import settle
from jaxmdp.solvers.average.laurent import nested_terms
from jaxmdp.solvers.selector import select
from jaxmdp.solvers.total.loops import gaining_loops
from jaxmdp.solvers.total.topological import solve_in_order


@dataclasses.dataclass
class Driver:
    """The `Runner` of one solve. `selection` collects the methods that its stages take up."""

    options: Options
    traced: bool
    implicit: Implicit
    selection: list[Selected] = dataclasses.field(default_factory=list)
    engines_used: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        if self.traced and self.options.engine == "host":
            raise ValueError(
                'engine="host" needs a concrete call; leave it out under jit, vmap and grad'
            )

    @property
    def engine(self) -> str:
        """The engine that made the last step. Graph analysis alone is the host's."""
        if self.engines_used:
            return self.engines_used[-1]
        return "xla" if self.traced else self.options.engine or "host"

    @property
    def methods(self) -> Methods:
        return Methods(self._shortest_paths, gaining_loops, nested_terms)

    def _shortest_paths(self, *problem: Any) -> Proposal:
        reason = "a concrete shortest-path problem can be solved one component at a time"
        self.selection.append(Selected(0, "policy iteration in topological order", reason))
        self.engines_used.append("host")
        return solve_in_order(*problem)

    def given(self, **changes: Any) -> "Driver":
        return dataclasses.replace(self, options=dataclasses.replace(self.options, **changes))

    def __call__(self, equation: Equation, **changes: Any) -> Solution:
        if equation.has_gain:
            return settle(cast(Gain, equation), self, **changes)
        options = self.given(**changes).options
        return solve_in_turn(equation, options, self._iterate, self.traced)

    def iterate(self, equation: Equation, **changes: Any) -> Solution:
        """Run the loop once, in one piece if the call is traced and in chunks if not."""
        return self._iterate(equation, self.given(**changes).options)

    def _iterate(self, equation: Equation, options: Options) -> Solution:
        if not self.traced:
            solution, engine = run_concrete(equation, options, self._note)
            self.engines_used.append(engine)
            return solution
        solver = loop.as_pytree(options.solver or select(equation, True))
        self._note(solver.selected(equation))
        return loop.run_traced(equation, solver, options)

    def on_host(self, equation: Equation, backups: int) -> Equation | None:
        work = costs.host_work(backups * equation.model.work.sweep, 10 * backups, 0)
        options = self.given(solver=None).options
        if (own := engines.start_on_host(equation, options, work)) is not None:
            engines.record(equation, work)
        self.engines_used.append("xla" if own is None else "host")
        return own

    def _note(self, selected: Selected) -> None:
        if not self.selection or self.selection[-1].method != selected.method:
            self.selection.append(selected)

    def work_through(self, job: Job, total: int) -> Status:
        return jobs.work_through(job, total, self.options)

    def decide(self, found: Evidence, ended: Scalar) -> Array:
        return status.decide(status.Goal.of(self.options, found.lower.dtype), found, ended)

    def checked(self, numbers: Array, accurate: Array, name: str) -> Array:
        if self.traced:
            return jnp.where(accurate, numbers, jnp.nan)
        if not accurate:
            warn_unchecked(name)
        return numbers
