"""The algorithm of Haurie and L'Ecuyer (1986, section III). Its bounds are in `assumptions.py`."""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmdp.backend.arrays import is_traced
from jaxmdp.criteria.solution import Status
from jaxmdp.driver.fingerprint import Fingerprint, probe
from jaxmdp.driver.watch import Watch
from jaxmdp.errors import ModelError, warn_unconverged
from jaxmdp.infinite.accuracy import FinerGrid, Monotone, check_model
from jaxmdp.infinite.approximation import Approximation, is_ordered
from jaxmdp.infinite.assumptions import Margins, Residuals
from jaxmdp.infinite.iterate import Iterate
from jaxmdp.infinite.numerics import GOLDEN_STEPS
from jaxmdp.infinite.process import Best, Process
from jaxmdp.infinite.result import Check, ContinuousSolution, Estimate, Evidence
from jaxmdp.solve import checked_options

Schedule = Sequence[tuple[Approximation, int]]

_REASONS = {
    Status.MAX_ITERATIONS: "the sweeps are used up; raise max_iterations or extend the schedule",
    Status.STALLED: "a finer grid would exceed max_nodes, or does not help; raise that limit, or "
    "extend the grid to more of the states",
}


class _Goal(NamedTuple):
    tol: float | None
    policy_tol: float | None

    def excess(self, margins: Margins) -> float:
        """How many times too wide the bounds are. Either tolerance suffices (rules 1 and 2)."""
        pairs = ((margins.width, self.tol), (margins.policy_loss, self.policy_tol))
        return min((found / asked for found, asked in pairs if asked), default=math.inf)


class _Run:
    """The iterates, and all that has been measured about them."""

    def __init__(
        self, first: Iterate, errors: Monotone | FinerGrid, goal: _Goal, limit: int, watch: Watch
    ) -> None:
        self.model, self.errors, self.goal, self.limit = first.model, errors, goal, limit
        self.operator = errors.operator(self.model)
        self.terms = self.model.assumption.terms(self.model.sign)
        self.old = self.new = first
        self.survivors: Best | None = None
        self.width, self.change, self.partial = math.inf, math.inf, False
        self.watch, self.iterations, self.refinements = watch, 0, 0
        self.history: list[Check] = []
        self.evidence: list[Evidence] = []

    def resume(self, schedule: Schedule, adaptive: bool) -> None:
        """Go back to just before a checkpoint's last sweep."""
        grid, terms = schedule[0][0], self.terms

        def describe(problem: Fingerprint) -> None:
            values = terms.low + (terms.high - terms.low) * (probe(len(grid.nodes)) - 1)
            costs = Iterate.of(self.model, grid, values).stages(self.model, grid.nodes).cost
            problem.add("sense", self.model.sense)
            problem.add("first grid", {"nodes": grid.nodes, "backup": np.float32(costs)})

        if not (saved := self.watch.resume("solve_continuous", describe)):
            return
        size, done = len(saved["values"]), int(saved["iterations"])
        if not adaptive:
            ends = list(itertools.accumulate(sweeps for _, sweeps in schedule))
            done = min(done, ends[-1] - 1)
            grid = schedule[bisect.bisect_left(ends, done)][0]
        while adaptive and len(grid.nodes) < size:
            grid = grid.refined(2)
        if len(grid.nodes) != size:
            raise saved.file.foreign(f"nodes: {size} there, {len(grid.nodes)} here")
        while adaptive and self.refinements < saved["refinements"]:
            self.refine_operator()
        self.old = self.new = Iterate.of(self.model, grid, saved.shaped("values", (size,)))
        self.iterations = min(done, self.limit - 1)

    def refine_operator(self) -> None:
        """Double the resolution of quadrature and of the scan of a continuous action."""
        self.model, self.operator = self.operator, self.errors.operator(self.operator)
        self.refinements, self.survivors = self.refinements + 1, None

    @property
    def stop(self) -> Status | None:
        """Why no further sweep may be made, if that is so."""
        return Status.MAX_ITERATIONS if self.iterations >= self.limit else self.watch.stop

    def _steps(self) -> int:
        """The golden sections after which a smooth minimum is missed by less than V changes."""
        hasty = self.model.smooth and not self.errors.proven and self.survivors is not None
        if not (hasty and 0 < self.change < math.inf):
            return GOLDEN_STEPS
        size = abs(self.new.values).max()
        return int(np.clip(math.log(size / self.change + 1) + 1, 4, GOLDEN_STEPS))

    def sweep(self, approximation: Approximation, **progress: float) -> None:
        """Step 2, among the actions that theorem 3.2 has left (remark 3.1)."""
        same = self.new.approximation == approximation
        among, steps = self.survivors if same else None, self._steps() if same else GOLDEN_STEPS
        best = self.new.stages(self.model, approximation.nodes, among, self.width, steps)
        state = {"iterations": self.iterations, "refinements": self.refinements}
        self.old, self.new = self.new, Iterate.of(self.model, approximation, best.cost)
        self.iterations, self.partial, values = self.iterations + 1, among is not None, best.cost
        self.change = float(abs(values - self.old.values).max()) if same else math.nan
        if self.watch.inner.eliminate:
            self.survivors = best
            if same:
                changes = Residuals(self.change, self.change, peak=self.terms.high)
                self.width = self.terms.margins(changes).width
        text = f"sweep {self.iterations}, {len(values)} nodes"
        self.watch.note(text, state=state | {"values": self.old.values}, **progress)

    def measure(self) -> float:
        """Steps 3, 4 and 6. It returns the excess over the goal."""
        if self.partial and self.errors.proven:
            # Actions were dropped by the grid's own bounds. A proof takes them all.
            grid = self.new.approximation
            self.new = Iterate.of(self.model, grid, self.old.stages(self.model, grid.nodes).cost)
        residuals = self.errors.measure(self.operator, self.old, self.new, self.iterations)
        margins = self.terms.margins(residuals)
        self.width, nodes = margins.width, len(self.new.values)
        self.history.append(Check(self.iterations, nodes, self.change, residuals, margins))
        self.evidence.append(Evidence(self.old, self.new, margins))
        return self.goal.excess(margins)

    def excess(self, residuals: Residuals) -> float:
        """The excess that such residuals would leave."""
        return self.goal.excess(self.terms.margins(residuals))

    def settle(self, approximation: Approximation, target: float) -> bool:
        """Sweep until the changes alone account for an excess below `target`, or stop falling."""
        least, idle, excess = math.inf, 0, math.inf
        while True:
            self.sweep(approximation, excess=excess)
            if self.stop:
                return False
            if self.old.approximation != approximation:
                continue
            change = self.new.values - self.old.values
            residuals = Residuals(max(change.max(), 0), max(-change.min(), 0))
            if (excess := self.excess(residuals)) <= target:
                return True
            size = abs(change).max()
            least, idle = min(size, least), 0 if size < least else idle + 1
            if idle > 20 + min(self.terms.steps, 1000):
                return False

    def follow(self, schedule: Schedule) -> Status:
        """Make the sweeps that the user listed."""
        ends = list(itertools.accumulate(sweeps for _, sweeps in schedule))
        for (approximation, _), end in zip(schedule, ends, strict=True):
            if self.iterations >= end:
                continue
            while self.iterations < end:
                self.sweep(approximation, done=(self.iterations + 1) / ends[-1])
                if self.stop:
                    break
            if self.measure() <= 1:
                return Status.CONVERGED
            if self.iterations < ends[-1] and (stop := self.stop):
                return stop
        return Status.MAX_ITERATIONS

    def adapt(self, max_nodes: int) -> Status:
        """Refine the grid, or the operator, whenever its error keeps the bounds from the goal."""
        approximation, target, best, futile = self.new.approximation, 0.25, math.inf, 0
        while True:
            settled = self.settle(approximation, target)
            excess = self.measure()
            if excess <= 1:
                return Status.CONVERGED
            if stop := self.stop:
                return stop
            residuals = self.history[-1].residuals
            lasting = self.excess(residuals._replace(rise=0.0, fall=0.0))
            if settled and lasting < 0.95 and target > 1e-3:
                target = min(target, 1 - lasting) / 2
                continue
            error = residuals.below + residuals.above
            best, futile = min(best, error), 0 if error < 0.9 * best else futile + 1
            finer = self.old.stages(self.operator, self.new.approximation.nodes).cost
            inexact = abs(finer - self.new.values).max()
            if inexact <= 0.75 * error:
                approximation = approximation.refined(2)
            if len(approximation.nodes) > max_nodes or futile >= 2:
                return Status.STALLED
            if inexact > 0.25 * error:
                self.refine_operator()
            target = max(0.25, lasting / 32) if lasting < math.inf else 0.25

    def solution(self, status: Status) -> ContinuousSolution:
        """Keep what is proven apart from what is estimated."""
        last, history = self.evidence[-1], tuple(self.history)
        common = {"iterations": self.iterations, "history": history, "_last": last}
        if isinstance(self.errors, Monotone):
            return ContinuousSolution(
                self.operator,
                tuple(self.evidence),
                float(self.errors.operator_error or 0),
                width=min(check.margins.width for check in history),
                policy_loss=last.margins.policy_loss,
                status=status,
                estimate=None,
                **common,  # type: ignore[arg-type]
            )
        met, margins = status == Status.CONVERGED, last.margins
        return ContinuousSolution(
            self.operator,
            (),
            0.0 if self.model.exact else math.inf,
            width=self.terms.high - self.terms.low,
            policy_loss=math.inf,
            status=None if met else status,
            estimate=Estimate(
                self.operator,
                (last,),
                width=margins.width,
                policy_loss=margins.policy_loss,
                met=met,
            ),
            **common,  # type: ignore[arg-type]
        )


def _checked_schedule(approximation: Approximation | Schedule) -> Schedule:
    if isinstance(approximation, Approximation):
        return [(approximation, 1)]
    if not isinstance(approximation, list | tuple) or not approximation:
        raise TypeError("give an approximation, or a list of (approximation, sweeps)")
    for stage in approximation:
        if not (isinstance(stage, list | tuple) and len(stage) == 2 and stage[1] >= 1):
            raise TypeError(f"the schedule holds {stage!r}; expected (approximation, sweeps >= 1)")
    return approximation


def solve_continuous(
    model: Process,
    approximation: Approximation | Schedule,
    *,
    errors: Monotone | FinerGrid | None = None,
    tol: float | None = None,
    policy_tol: float | None = None,
    max_iterations: int = 10_000,
    max_nodes: int = 100_000,
    initial: float | None = None,
    eliminate: bool = True,
    progress: bool | None = None,
    time_limit: float | None = None,
    checkpoint: Any = None,
) -> ContinuousSolution:
    """Value iteration on a continuous state space, with bounds on both kinds of error.

    This is the algorithm of Haurie and L'Ecuyer (1986). The backups are compiled and vectorised,
    in float64. The call itself is concrete. At the time limit or Ctrl-C it stops between two
    backups, and then measures its errors once more.

    Args:
        model: a `ContinuousModel` or a `RenewalModel`.
        approximation: an `Approximation`, which is refined as needed; or a schedule, a list of
            `(approximation, backups)` to follow, with the errors measured after each.
        errors: `Monotone()` proves bounds. `FinerGrid()`, the default, estimates them.
        tol: stop when the bounds are this close in every state. With neither tolerance it is 1e-2,
            unless there is a schedule.
        policy_tol: stop when the policy loses no more than this. Either tolerance suffices.
        max_iterations: stop after this many backups.
        max_nodes: refine no further than this many nodes.
        initial: the first value, a constant. By default it is the favourable a priori bound.
        eliminate: whether later backups leave out the actions that the bounds rule out.
        progress: as for `solve`.
        time_limit: seconds, as for `solve`.
        checkpoint: a path or a `Checkpoint`, as for `solve`.

    Returns:
        A `ContinuousSolution`, whose value, bounds and policy are functions of the state. It warns
        if it misses a tolerance.

    Raises:
        ModelError: if the model breaks its assumption at a node, or `errors` does not cover the
            model or the approximation.
        ValueError: if a tolerance or a limit is not positive.

    Examples:
        The state x is the reward, and then halves, so its value is 4 x / 3.

        >>> decay = jm.infinite.ContinuousModel(
        ...     low=0.0,
        ...     high=1.0,
        ...     step=lambda x, action: (x, x / 2, 0.5),
        ...     actions=[0],
        ...     assumption=jm.infinite.Contracting(discount=0.5, low=0.0, high=1.0),
        ... )
        >>> grid, proof = jm.infinite.Multilinear(np.linspace(0, 1, 33)), jm.infinite.Monotone()
        >>> solution = jm.infinite.solve_continuous(decay, grid, errors=proof, tol=0.5)
        >>> solution.converged, bool(solution.lower(0.75) <= 1 <= solution.upper(0.75))
        (True, True)
    """
    if not isinstance(model, Process):
        raise TypeError(f"model is {model!r}; give a ContinuousModel or a RenewalModel")
    errors = FinerGrid() if errors is None else errors
    if not isinstance(errors, Monotone | FinerGrid):
        raise TypeError(f"errors is {errors!r}; give Monotone() or FinerGrid()")
    if is_traced():
        raise ModelError("solve_continuous chooses its grids as it goes; call it outside jit")
    limits = {"tol": tol, "policy_tol": policy_tol, "max_iterations": max_iterations}
    for name, limit in limits.items():
        if limit is not None and not limit > 0:
            raise ValueError(f"{name} is {limit!r}; give a positive number")
    if initial is not None and not math.isfinite(initial):
        raise ModelError(f"initial is {initial}; give a finite number")
    schedule, adaptive = _checked_schedule(approximation), isinstance(approximation, Approximation)
    goal = _Goal(1e-2 if adaptive and tol is None and policy_tol is None else tol, policy_tol)
    options = checked_options(
        eliminate=eliminate, progress=progress, time_limit=time_limit, checkpoint=checkpoint
    )
    with jax.enable_x64(True), Watch(options) as watch:
        model, orders = model.snapshot(), {is_ordered(grid) for grid, _ in schedule}
        if errors.proven and len(orders) > 1:
            raise ModelError("a proof needs the same states throughout; order all grids or none")
        for grid, _ in schedule:
            check_model(model, grid, ordered=errors.proven and is_ordered(grid))
            errors.check(model, grid)
        level = model.assumption.terms(model.sign).low if initial is None else model.sign * initial
        first = Iterate.first(model, schedule[0][0], level)
        run = _Run(first, errors, goal, max_iterations, watch)
        run.resume(schedule, adaptive)
        status = run.adapt(max_nodes) if adaptive else run.follow(schedule)
    if status != Status.CONVERGED and (any(goal) or status not in _REASONS):
        reason, width = _REASONS.get(status, status.message), run.history[-1].margins.width
        if not errors.proven:
            reason += f". The estimated bounds are up to {width:.3g} apart."
        warn_unconverged(f"{run.iterations} iterations", reason, width if errors.proven else None)
    return run.solution(status)
