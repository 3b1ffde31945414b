"""Choosing a design: the least design cost plus optimal operating cost.

The objective is `design_cost(design) + start . value(design)`. For a model that maximises
rewards the value is subtracted. Both methods are local: they certify nothing about designs that
they did not visit.
"""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxmdp.backend.arrays import Array, has_tracer, namespace
from jaxmdp.backend.rounding import allowance
from jaxmdp.criteria.base import Criterion
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.driver.budget import DEFAULT_TOLERANCE, Options
from jaxmdp.errors import ConvergenceWarning, ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Model
from jaxmdp.solve import checked_options, solve_quietly

Problem = Callable[[Array], tuple[Model, Criterion]]

_ANY_WIDTH = 1e30


class Trial(NamedTuple):
    """A design that was visited, bounds on its objective, and the certified sweeps spent on it."""

    design: Array
    lower: float
    upper: float
    sweeps: int


@dataclasses.dataclass(frozen=True)
class Design:
    """The best design found.

    Attributes:
        cost, lower, upper: its objective, design cost included, and bounds on that.
        solution: how to operate it.
        trials: every design visited, in order.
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
        """The certified sweeps spent on all designs."""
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

    def bounds(self, solution: Solution) -> tuple[float, float]:
        """Bounds on the objective from a concrete solution, rounding included."""
        ends = (solution.upper, solution.lower)[:: self.mdp.sign]
        sizes = [
            np.abs(np.where(self.start > 0, end, 0)) @ self.start + abs(self.cost) for end in ends
        ]
        slack = allowance(2 * np.count_nonzero(self.start) + 4, np.float64)
        with np.errstate(invalid="ignore"):
            low, high = (self.objective(end) for end in ends)
            below, above = (slack * size if size < np.inf else 0 for size in sizes)
        return float(np.fmax(low - below, -np.inf)), float(np.fmin(high + above, np.inf))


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
    if start is None:
        start = (
            np.full(mdp.n_states, 1 / mdp.n_states)
            if mdp.initial_state is None
            else mdp.initial_state
        )
    start = validation.numbers(start, "start")
    if not start.shape and start.dtype.kind in "iu":
        start = np.arange(mdp.n_states, dtype=start.dtype) == start
    start = start.astype(np.float64)
    if start.shape != (mdp.n_states,) or not (
        has_tracer(start)
        or ((start >= 0).all() and abs(start.sum() - 1) <= validation.ROW_SUM_TOLERANCE)
    ):
        raise ModelError(
            f"start must be a state below {mdp.n_states}, or a probability for each that sum to 1"
        )
    return start / start.sum()


def read_box(limits: Any, initial: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lowest and highest design, and the first: by default the middle."""
    if len(limits) != 2:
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


def conclude(
    case: Case, best: Trial, solution: Solution, trials: list[Trial], unfinished: str | None
) -> Design:
    """The result, with a warning if the method or the best design's solve did not finish."""
    if not solution.converged:
        unfinished = f"at the best design {Status(int(solution.status)).message}"
    if unfinished:
        message = f"not converged after {len(trials)} designs: {unfinished}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    cost = float(np.clip(case.objective(solution.value), best.lower, best.upper))
    bounds = (best.lower, best.upper)
    return Design(best.design, cost, *bounds, solution, tuple(trials), not unfinished)


class _Search:
    """Compares designs with the incumbent, solving each only as far as the comparison needs."""

    def __init__(self, objective: Objective, options: Options) -> None:
        self.objective, self.options = objective, options
        self.trials: list[Trial] = []
        self.seen: set[bytes] = set()
        self.best: tuple[Case, Trial, Solution] | None = None

    def improves(self, design: np.ndarray) -> bool:
        """Try a design. It wins if its upper bound is below the incumbent's."""
        if design.tobytes() in self.seen:
            return False
        self.seen.add(design.tobytes())
        case, options = self.objective.case(design.copy()[()]), self.options
        record, vector = np.inf, None
        if self.best is not None:
            record = self.best[1].upper
            same = self.best[0].mdp.n_states == case.mdp.n_states
            vector = warm_start(self.best[2]) if same else None
        finest = DEFAULT_TOLERANCE if options.tol is None else options.tol
        lower, upper, sweeps, aim = -np.inf, np.inf, 0, _ANY_WIDTH if record < np.inf else 0.0
        while True:
            last = not aim > finest
            changes: dict[str, Any] = {"initial": vector} | ({} if last else {"tol": aim})
            solution = solve_quietly(
                case.mdp, case.criterion, dataclasses.replace(options, **changes)
            )
            low, high = case.bounds(solution)
            lower, upper, sweeps = (
                max(lower, low),
                min(upper, high),
                sweeps + int(solution.iterations),
            )
            if last or lower > record:
                break
            # Bounds as wide as the estimated distance from the record will usually decide.
            width, vector = min(aim, high - low), warm_start(solution)
            aim = float(np.clip((low + high) / 2 - record, width / 32, width / 2))
            aim = aim if solution.converged and upper >= record else 0.0
        self.trials.append(Trial(design[()], lower, upper, sweeps))
        if won := self.best is None or upper < record:
            self.best = (case, self.trials[-1], solution)
        return won


def search_design(
    problem: Problem,
    limits: tuple[Any, Any] | None = None,
    *,
    design_cost: Callable[[Array], Array] | None = None,
    start: Any = None,
    initial: Any = None,
    candidates: Iterable[Any] = (),
    resolution: float = 1e-3,
    max_designs: int = 10_000,
    solver: Any = None,
    tol: float | None = None,
) -> Design:
    """Minimise by direct search, with warm starts and early rejection. It needs no derivative.

    A design is dropped as soon as its lower bound exceeds the least upper bound so far
    (Federgruen and Schweitzer 1978, appendix, corrected). The winner is within `tol` of the best
    design visited. The search steps along each axis in turn, and halves its step when none wins.

    Args:
        problem: from a design to `(mdp, criterion)`.
        limits: the lowest and the highest design, each a number or an array.
        design_cost: from a design to a number; by default 0.
        start: the first state, its distribution `[S]`, or a function from a design to either.
            By default the model's `initial_state`, or else every state alike.
        initial: the first design; by default the middle of the limits.
        candidates: designs to try first. Without `limits`, they are the only ones.
        resolution: stop when the step is below this share of the distance between the limits.
        solver, tol: as for `solve`.
    """
    if not resolution > 0:
        raise ValueError(f"resolution is {resolution!r}; give a positive number")
    options = checked_options(solver, tol=tol, progress=False)
    search = _Search(Objective(problem, design_cost, start), options)
    box = None if limits is None else read_box(limits, initial)
    for design in candidates:
        search.improves(np.array(design) if box is None else read_box(limits, design)[2])
    step = 0.0
    if box is not None:
        low, high, first = box
        search.improves(first)
        axes = np.eye(low.size).reshape(low.size, *low.shape) * (high - low)
        moves, step = [*axes, *-axes], 0.25
    if search.best is None:
        raise ValueError("there is no design to try; give limits or candidates")
    while step >= resolution and len(search.trials) < max_designs:
        for turn, move in enumerate(moves):
            # Rounding to a lattice lets a design that was already tried be recognised.
            trial = np.round((search.best[1].design + step * move - low) / _unit(low, high))
            if search.improves(np.asarray(np.clip(low + trial * _unit(low, high), low, high))):
                moves.insert(0, moves.pop(turn))
                break
            if len(search.trials) >= max_designs:
                break
        else:
            step /= 2
    unfinished = "the limit was reached; raise max_designs" if step >= resolution else None
    return conclude(*search.best, search.trials, unfinished)


def _unit(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.where(high > low, high - low, 1) * 2.0**-44
