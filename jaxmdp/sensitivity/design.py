"""Choosing a design: the least design cost plus optimal operating cost.

The objective is `design_cost(design) + start . value(design)`. For a model that maximises
rewards the value is subtracted. Both methods are local: they certify nothing about designs that
they did not visit.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmdp.analysis.starts import start_distribution
from jaxmdp.backend.arrays import Array, as_array, has_tracer, namespace
from jaxmdp.backend.precision import precision_scope
from jaxmdp.backend.rounding import allowance
from jaxmdp.criteria.base import Criterion
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.driver.fingerprint import Fingerprint
from jaxmdp.driver.watch import Saved, Watch
from jaxmdp.errors import ModelError, warn_unconverged
from jaxmdp.models import validation
from jaxmdp.models.base import Model

Problem = Callable[[Array], tuple[Model, Criterion]]


class Trial(NamedTuple):
    """A design that was visited.

    Attributes:
        design: a number or an array, shaped like the limits.
        lower: a lower bound on its objective.
        upper: an upper bound on its objective.
        sweeps: the certified Bellman backups that were spent on it.
    """

    design: Array
    lower: float
    upper: float
    sweeps: int


@dataclasses.dataclass(frozen=True)
class Design:
    """The best design found. Nothing is proven about designs that were not visited.

    Attributes:
        design: a number or an array, shaped like the limits.
        cost: its objective, design cost included.
        lower: a lower bound on that objective.
        upper: an upper bound on that objective.
        solution: the `Solution` that says how to operate it.
        trials: a `Trial` for every design visited, in order. Those from a checkpoint have
            infinite bounds.
        converged: whether the method met its own stopping rule and `solution` converged.
    """

    design: Array
    cost: float
    lower: float
    upper: float
    solution: Solution = dataclasses.field(repr=False)
    trials: tuple[Trial, ...] = dataclasses.field(repr=False)
    converged: bool

    @property
    def sweeps(self) -> int:
        """The certified Bellman backups spent on all designs."""
        return sum(trial.sweeps for trial in self.trials)


class Case(NamedTuple):
    """One design's problem, with the probability of each first state and the design cost."""

    mdp: Model
    criterion: Criterion
    start: Array
    cost: Array

    def objective(self, value: Array) -> Array:
        """The objective if the problem has this value. A state never started in does not count."""
        xp = namespace(self, value)
        value = xp.where(self.start > 0, value, 0).astype(self.start.dtype)
        return self.cost - self.mdp.sign * (self.start * value).sum()

    def bounds(self, solution: Solution) -> tuple[Array, Array]:
        """Bounds on the objective, rounding included."""
        xp, ends = namespace(self, solution), (solution.upper, solution.lower)[:: self.mdp.sign]
        slack = allowance(2 * xp.count_nonzero(self.start) + 4, np.float64)

        def error(end: Array) -> Array:
            sizes = xp.abs(xp.where(self.start > 0, end, 0)).astype(self.start.dtype)
            size = (sizes * self.start).sum() + xp.abs(self.cost)
            return xp.where(size < np.inf, slack * size, 0)

        with np.errstate(invalid="ignore"):
            low = self.objective(ends[0]) - error(ends[0])
            high = self.objective(ends[1]) + error(ends[1])
        return xp.fmax(low, -np.inf), xp.fmin(high, np.inf)


@dataclasses.dataclass(frozen=True)
class Objective:
    """The caller's functions of the design."""

    problem: Problem
    design_cost: Callable[[Array], Array] | None
    start: Any

    def case(self, design: Array) -> Case:
        """Call and check them."""
        built = self.problem(design)
        if not (isinstance(built, tuple) and len(built) == 2 and isinstance(built[0], Model)):
            raise TypeError("problem must return a model and a criterion, as (mdp, criterion)")
        cost = validation.numbers(self.design_cost(design) if self.design_cost else 0, "the cost")
        if cost.shape or not (has_tracer(cost) or np.isfinite(cost)):
            raise ModelError(f"design_cost({design}) is {cost}; it must be one finite number")
        start = self.start(design) if callable(self.start) else self.start
        return Case(*built, _distribution(built[0], start), cost.astype(np.float64))


def _distribution(mdp: Model, start: Any) -> Array:
    """As `start_distribution`, in float64, and by default even if there is no initial state."""
    if start is None and mdp.initial_state is None:
        start = np.full(mdp.n_states, 1 / mdp.n_states)
    first, _ = start_distribution(mdp, start)
    start = as_array(validation.numbers(start, "start") if np.ndim(start) else first, np.float64)
    return start / start.sum()


def read_box(limits: Any, initial: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lowest and highest design, and the first: by default the middle."""
    if np.isscalar(limits) or len(limits) != 2:
        raise ValueError("give limits as (lowest, highest), each a number or an array")
    parts = [np.asarray(part, float) for part in (*limits, *([] if initial is None else [initial]))]
    low, high, *first = (np.array(part) for part in np.broadcast_arrays(*parts))
    if not (np.isfinite(high - low).all() and (low <= high).all()):
        raise ValueError(f"limits are {low} and {high}; give finite ones, the lowest first")
    if first and not ((low <= first[0]) & (first[0] <= high)).all():
        raise ValueError(f"initial is {first[0]}; it must lie within the limits")
    return low, high, first[0] if first else np.asarray((low + high) / 2)


def warm_start(solution: Solution) -> Array:
    """The vector from which to solve a similar problem."""
    vector = solution.value if solution.bias is None else solution.bias
    return namespace(vector).nan_to_num(vector, nan=0, posinf=0, neginf=0)


class Trials(list[Trial]):
    """The designs that one run has visited, and its budget."""

    def __init__(self, watch: Watch) -> None:
        super().__init__()
        self.watch, self._saves = watch, False

    def resume(self, tool: str, objective: Objective, first: Array, box: Any) -> Saved | None:
        """Take up a checkpoint's trials. A problem is known by its first design and its limits."""

        def describe(problem: Fingerprint) -> None:
            case, self._saves = objective.case(first.copy()[()]), True
            with precision_scope():
                problem.add_problem(case.mdp.for_solving(), case.criterion)
            problem.add("design", {"limits": box, "cost": case.cost, "start": case.start})

        if saved := self.watch.resume(tool, describe):
            rows = zip(saved["designs"], saved["sweeps"], strict=True)
            self.extend(Trial(design, -np.inf, np.inf, int(sweeps)) for design, sweeps in rows)
        return saved

    def note(self, excess: float, state: dict[str, Any] | None) -> None:
        """Show the progress, and keep the trials with the method's own state."""
        if state and self._saves:
            designs, _, _, sweeps = zip(*self, strict=True)
            state = state | {"designs": np.array(designs), "sweeps": np.array(sweeps)}
        self.watch.note(f"design {len(self)}", excess=excess, state=state)

    def conclude(
        self, case: Case, best: Trial, solution: Solution, unfinished: str | None
    ) -> Design:
        """The result, with a warning if the method or the best design's solve did not finish."""
        if not solution.converged:
            unfinished = f"at the best design {Status(int(solution.status)).message}"
        if unfinished:
            stop = self.watch.stop
            warn_unconverged(f"{len(self)} designs", stop.message if stop else unfinished, depth=2)
        cost = float(np.clip(case.objective(solution.value), best.lower, best.upper))
        bounds = (best.lower, best.upper)
        return Design(best.design, cost, *bounds, solution, tuple(self), not unfinished)
