"""Choosing a design by direct search (Federgruen and Schweitzer 1978, appendix)."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxmdp.backend.arrays import Array
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.driver.budget import DEFAULT_TOLERANCE
from jaxmdp.driver.watch import Watch
from jaxmdp.sensitivity.design import (
    Case,
    Design,
    Objective,
    Problem,
    Trial,
    Trials,
    read_box,
    warm_start,
)
from jaxmdp.solve import checked_options, solve_quietly

_ANY_WIDTH = 1e30
_FIRST_STEP = 0.25


class _Search:
    """Compares designs with the incumbent, solving each only as far as the comparison needs."""

    def __init__(self, objective: Objective, watch: Watch, resolution: float) -> None:
        self.objective, self.watch, self.trials = objective, watch, Trials(watch)
        self.resolution, self.step, self.decided = resolution, _FIRST_STEP, True
        self.seen: set[bytes] = set()
        self.best: tuple[Case, Trial, Solution] | None = None

    def resume(self, first: np.ndarray, box: Any) -> None:
        """Solve a checkpoint's best design again, and pass over the others."""
        if saved := self.trials.resume("search_design", self.objective, first, box):
            self.step = float(saved["step"])
            self.improves(saved.shaped("best", first.shape))
            self.seen |= {np.asarray(trial.design).tobytes() for trial in self.trials}

    def improves(self, design: np.ndarray) -> bool:
        """Try a design. It wins if its upper bound is below the incumbent's."""
        if design.tobytes() in self.seen:
            return False
        self.seen.add(design.tobytes())
        case, options = self.objective.case(design.copy()[()]), self.watch.inner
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
            low, high = map(float, case.bounds(solution))
            lower, upper = max(lower, low), min(upper, high)
            sweeps += int(solution.iterations)
            if last or lower > record or self.watch.stop:
                break
            # Bounds as wide as the estimated distance from the record will usually decide.
            width, vector = min(aim, high - low), warm_start(solution)
            aim = float(np.clip((low + high) / 2 - record, width / 32, width / 2))
            aim = aim if solution.converged and upper >= record else 0.0
        self.trials.append(Trial(design[()], lower, upper, sweeps))
        if won := self.best is None or upper < record:
            self.best = (case, self.trials[-1], solution)
        # A comparison that was cut short is not saved, and so is made again.
        state = {"best": self.best[1].design, "step": self.step} if self.best else None
        self.decided &= lower > record or (last and solution.status != Status.TIME_LIMIT)
        self.trials.note(self.step / self.resolution, state if self.decided else None)
        return won

    def explore(self, low: np.ndarray, high: np.ndarray, max_designs: int) -> bool:
        """Step along each axis, and halve the step when none wins. True if that is finished."""
        axes = np.eye(low.size).reshape(low.size, *low.shape) * (high - low)
        # Rounding to a lattice lets a design that was already tried be recognised.
        moves, unit = [*axes, *-axes], np.where(high > low, high - low, 1) * 2.0**-44
        while self.step >= self.resolution:
            for turn, move in enumerate(moves):
                if self.best is None or len(self.trials) >= max_designs or self.watch.stop:
                    return False
                places = np.round((self.best[1].design + self.step * move - low) / unit)
                if self.improves(np.asarray(np.clip(low + places * unit, low, high))):
                    moves.insert(0, moves.pop(turn))
                    break
            else:
                self.step /= 2
        return True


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
    progress: bool | None = None,
    time_limit: float | None = None,
    checkpoint: Any = None,
) -> Design:
    """Minimise a design's cost plus its optimal operating cost, by a local direct search.

    The objective is `design_cost(design) + start @ value(design)`. For a model that maximises
    rewards the value is subtracted. The search needs no derivative: it steps along each axis in
    turn, and halves its step when none wins. A design is dropped as soon as its lower bound
    exceeds the least upper bound so far (Federgruen and Schweitzer 1978, appendix, corrected).
    Ctrl-C returns the best design so far.

    Args:
        problem: a function from a design to `(mdp, criterion)`.
        limits: the lowest and the highest design, each a number or an array.
        design_cost: a function from a design to a number; by default 0.
        start: the first state, its distribution `[S]`, or a function from a design to either.
            By default the model's `initial_state`, or else every state alike.
        initial: the first design; by default the middle of the limits.
        candidates: designs to try first. Without `limits`, they are the only ones.
        resolution: stop when the step is below this share of the distance between the limits.
        max_designs: take no further step once so many have been tried. All candidates are tried.
        solver: the method, as for `solve`.
        tol: the absolute tolerance, as for `solve`.
        progress: as for `solve`.
        time_limit: seconds, as for `solve`.
        checkpoint: a path or a `Checkpoint`, as for `solve`.

    Returns:
        A `Design` within `tol` of the best one visited. It warns unless it has converged.

    Raises:
        TypeError: if `problem` does not return a model and a criterion.
        ValueError: if there is no design to try, or the limits, a design, `resolution` or
            `max_designs` are out of range.

    Examples:
        Spending x squared makes each step cost 1 - x.

        >>> def problem(x):
        ...     return jm.from_dense([[[1.0]]], [1 - x], sense="min"), jm.Discounted(0.5)
        >>> best = jm.sensitivity.search_design(problem, (0, 3), design_cost=np.square)
        >>> round(float(best.design), 1), round(best.cost, 2)
        (1.0, 1.0)
    """
    if not resolution > 0:
        raise ValueError(f"resolution is {resolution!r}; give a positive number")
    if not max_designs >= 0:
        raise ValueError(f"max_designs is {max_designs!r}; give a number from 0 upwards")
    if limits is None and initial is not None:
        raise ValueError("initial needs limits; without them, put it first among the candidates")
    options = checked_options(
        solver, tol=tol, progress=progress, time_limit=time_limit, checkpoint=checkpoint
    )
    box = None if limits is None else read_box(limits, initial)
    listed = (np.array(x) if box is None else read_box(limits, x)[2] for x in candidates)
    designs = itertools.chain(listed, [] if box is None else [box[2]])
    if (first := next(designs, None)) is None:
        raise ValueError("there is no design to try; give limits or candidates")
    with Watch(options) as watch:
        search = _Search(Objective(problem, design_cost, start), watch, resolution)
        search.resume(first, box and box[:2])
        search.improves(first)
        finished = True
        for design in designs:
            if not (finished := not watch.stop):
                break
            search.improves(design)
        if box is not None:
            finished = finished and search.explore(*box[:2], max_designs)
    assert search.best is not None
    unfinished = None if finished and search.decided else "the limit was reached; raise max_designs"
    return search.trials.conclude(*search.best, unfinished)
