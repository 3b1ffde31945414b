"""The best policy whose expected costs stay within limits, by column generation.

For multipliers l >= 0, no policy that meets the limits d earns more than l . d plus the optimum of
the rewards r - l . c. If even the least l . c exceeds l . d, no policy meets them. And any policy
whose costs are proven to meet them bounds the optimum from below (Altman 1999). A small linear
program mixes the policies found so far, and its prices are the next l (Dantzig and Wolfe 1960).
"""

import dataclasses
from typing import Any

import numpy as np

from jaxmdp.backend.precision import precision_scope
from jaxmdp.backend.rounding import checked_accuracy, distance
from jaxmdp.constrained import master
from jaxmdp.constrained.objectives import Objectives, Point, checked_model, floor_or_stall
from jaxmdp.constrained.payoffs import Payoff
from jaxmdp.constrained.rational import above, below, exactly
from jaxmdp.constrained.results import ConstrainedSolution, Mixture
from jaxmdp.constrained.stationary import Blender
from jaxmdp.criteria.base import Criterion, Evidence
from jaxmdp.criteria.solution import Status
from jaxmdp.driver.status import Goal, decide
from jaxmdp.driver.watch import Watch
from jaxmdp.errors import ModelError, warn_unconverged
from jaxmdp.models import validation
from jaxmdp.models.base import Model, naming
from jaxmdp.solve import checked_options

_CORRECTIONS = 5
"""How often a randomised policy that just misses a limit is aimed further inside it."""


def solve_constrained(
    mdp: Model,
    criterion: Criterion,
    costs: Any,
    limits: Any,
    start: Any = None,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    max_iterations: int | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
    checkpoint: Any = None,
    engine: str | None = None,
) -> ConstrainedSolution:
    """Optimise from one start, among the policies whose expected costs are at most their limits.

    Args:
        mdp: the model.
        criterion: `Discounted`, `Total`, `FiniteHorizon` or `Average`. It adds up the costs as it
            does the rewards, except that a terminal value is no cost.
        costs: m arrays, each shaped like the pair rewards or `[S]`. To keep something above a
            level, negate it and its limit.
        limits: `[m]`, or one number for a single array of costs.
        start: a state or a distribution `[S]`; by default the model's initial state, or else 0.
        tol: stop when the bounds are within `tol + rtol * abs(value)`, as for `solve`.
        rtol: the relative tolerance in that test.
        max_iterations: the most solves of a weighted sum of the rewards and costs.
        progress: as for `solve`.
        time_limit: seconds, as for `solve`.
        checkpoint: a path or a `Checkpoint`, as for `solve`.
        engine: "host" or "xla", as for `solve`.

    Returns:
        A `ConstrainedSolution`, whose bounds hold however the run ends. It warns unless its status
        is `CONVERGED` or `INFEASIBLE`.

    Raises:
        ModelError: for bad input, a traced call, or a total that is infinite.

    Examples:
        Action 1 earns 3 and uses a unit of fuel. There is fuel to take it a quarter of the time.

        >>> mdp, fuel = jm.from_dense(np.ones((1, 2, 1)), [[1.0, 3.0]]), np.array([[0.0, 1.0]])
        >>> best = jm.solve_constrained(mdp, jm.Discounted(0.5), fuel, 0.5)
        >>> round(best.value, 2), best.policy.probabilities.round(2).tolist()
        (3.0, [[0.75, 0.25]])
    """
    options = checked_options(
        tol=tol,
        rtol=rtol,
        max_iterations=max_iterations,
        time_limit=time_limit,
        progress=progress,
        checkpoint=checkpoint,
        engine=engine,
    )
    with precision_scope(), Watch(options) as watch:
        model = checked_model(mdp, criterion, "solve_constrained", costs, limits, start)
        with naming(model.place):
            named, limits = _checked(model, costs, limits)
            payoffs = [Payoff.given(model, cost, -1, name) for name, cost in named.items()]
            shares = np.eye(1, 1 + len(limits))[0]
            problem = Objectives(
                model, criterion, [Payoff.own(model), *payoffs], shares, start, watch
            )
            found = _Search(problem, -limits, Goal.of(options, np.float64)).solve()
    if found.status not in (Status.CONVERGED, Status.INFEASIBLE):
        width = found.upper - found.lower
        warn_unconverged(f"{found.iterations} iterations", found.status.message, width)
    return found


def _checked(model: Model, costs: Any, limits: Any) -> tuple[dict[str, Any], np.ndarray]:
    """The costs by their names in messages, and the limits `[m]`."""
    limits = np.array(validation.numbers(limits, "limits"), np.float64)
    if limits.ndim > 1 or not limits.size or not np.isfinite(limits).all():
        raise ModelError(f"limits is {limits}; give one finite number for each cost")
    if not limits.ndim or (len(limits) == 1 and getattr(costs, "shape", ()) == model.pair_shape):
        wrapped = isinstance(costs, list | tuple) and len(costs) == 1 < model.n_states
        return {"the cost": costs[0] if wrapped else costs}, limits.reshape(1)
    listed = isinstance(costs, list | tuple) or np.ndim(costs) > 1
    if not listed or len(costs) != len(limits):
        raise ModelError(
            f"there are {len(limits)} limits; give costs as a list of as many arrays, each of "
            f"shape {model.pair_shape}"
        )
    return {f"costs[{i}]": cost for i, cost in enumerate(costs)}, limits


class _Search:
    """Everything is maximised: objective 0 is the value, and the others must reach their `goals`.

    Attributes:
        points: the deterministic policies that have been found, with their bounds.
        chances: of the best mixture of them that is proven to meet the goals, if there is one.
        upper, prices: the best upper bound, and the multipliers that gave it.
        rounding: the width that the last solve for the value left.
    """

    def __init__(self, problem: Objectives, goals: np.ndarray, goal: Goal) -> None:
        self.problem, self.goals, self.goal = problem, goals, goal
        self.points = [self._sharpened(x) for x in problem.resume("solve_constrained", -goals)]
        self.chances: np.ndarray | None = None
        self.lower, self.upper, self.prices = -np.inf, np.inf, np.zeros(len(goals))
        self.iterations, self.rounding, self.blend = 0, 0.0, Blender(problem)

    def _sharpened(self, point: Point) -> Point:
        return self.problem.sharpened(point, np.append(-np.inf, self.goals))

    def _table(self, field: str) -> np.ndarray:
        return np.array([getattr(point, field) for point in self.points])

    @property
    def _asked(self) -> float:
        return float(self.goal.asked(np.asarray(max(self.lower, -self.upper, 0.0))))

    def solve(self) -> ConstrainedSolution:
        """Generate policies until the bounds meet, and then settle on one."""
        ended = self._generate()
        if ended is Status.INFEASIBLE:
            return self._result(None, None, ended)
        chances = self.chances
        if chances is None and ended is Status.PRECISION:
            nearly = self._planned("upper")
            chances, ended = None if nearly is None else nearly.chances, Status.UNDECIDED
        if chances is None:
            return self._result(None, None, ended)
        chances = np.pad(chances, (0, len(self.points) - len(chances)))
        point, chances = self._stationary(chances) or (self._mixed(chances), chances)
        if ended is not Status.UNDECIDED:
            bounds = np.array([[point.lower[0]], [self.upper]])
            size = np.abs(self.problem.payoffs[0].data).max(keepdims=True)[0]
            evidence = Evidence(bounds[0], bounds[1], distance(bounds[1], bounds[0]), size)
            ended = Status(int(decide(self.goal, evidence, np.int32(ended))))
        return self._result(point, chances, ended)

    def _generate(self) -> Status:
        """Why the search ended. `PRECISION` and `STALLED` mean that no policy is left to find."""
        self._certify()
        while not (gap := self.upper - self.lower) <= self._asked / 2:
            excess = gap / self._asked if self._asked else np.inf
            self.problem.note(f"{len(self.points)} policies, width {gap:.2g}", excess)
            if self.problem.watch.stop or self.iterations >= self.goal.max_iterations:
                return self.problem.watch.stop or Status.MAX_ITERATIONS
            if not self.points:
                grew = self._price(1, self.prices)
            elif self.chances is None:
                grew = self._seek_room()
            else:
                mix = self._planned("lower") or self._planned("upper")
                grew = mix is not None and self._price(1, mix.prices)
            if self.upper == -np.inf:
                return Status.INFEASIBLE
            if not grew:
                return self.problem.watch.stop or self._exhausted()
            self._certify()
        return Status.CONVERGED

    def _exhausted(self) -> Status:
        if self.chances is None:
            return Status.PRECISION
        used = self._table("width")[np.flatnonzero(self.chances)]
        rounding = self.rounding + (used @ np.append(1, self.prices)).max()
        return floor_or_stall(self.upper - self.lower, rounding)

    def _planned(self, field: str) -> master.Mix | None:
        table = self._table(field)
        return master.best(table[:, 0], table[:, 1:] - self.goals) if self.points else None

    def _seek_room(self) -> bool:
        """Look for a policy that helps to meet the goals, or else to meet them within rounding."""
        room = master.roomiest(self._table("lower")[:, 1:] - self.goals)
        if room is not None and self._price(0, room.prices / room.prices.sum()):
            return True
        mix = self._planned("upper") if self.upper > -np.inf else None
        return mix is not None and self._price(1, mix.prices)

    def _price(self, share: int, prices: np.ndarray) -> bool:
        """Solve for `share` of the value and the priced costs. Returns whether a policy was new."""
        self.iterations, weights = self.iterations + 1, np.append(share, prices)
        upper, rounding, point = self.problem.best(weights, share * self._asked / 8)
        self.rounding = rounding if share else self.rounding
        if upper < np.inf:
            bound = exactly(np.array([upper, *-self.goals])) @ exactly(np.append(1.0, prices))
            bound = above(bound) if share else -np.inf if bound < 0 else np.inf
            if bound < self.upper:
                self.upper, self.prices = bound, prices
        if point is None:
            return False
        point = self._sharpened(point)
        if self.points:
            lead = (point.middle - self._table("middle")) @ weights
            meets = (point.lower[1:] >= self.goals).all() and point.lower[0] > self.lower
            known = any(point.policy is other.policy for other in self.points)
            if known or not (meets or lead.min() > 0):
                return False
        self.points.append(point)
        return True

    def _certify(self) -> None:
        chances = master.proven(self._table("lower"), self.goals) if self.points else None
        if chances is not None and (lower := self._mixed(chances).lower[0]) > self.lower:
            self.lower, self.chances = lower, chances

    def _mixed(self, chances: np.ndarray) -> Point:
        """The point of a draw at the start."""
        lower = map(below, master.means(chances, self._table("lower")))
        upper = map(above, master.means(chances, self._table("upper")))
        return Point(None, np.array([*lower]), np.array([*upper]))

    def _stationary(self, chances: np.ndarray) -> tuple[Point, np.ndarray] | None:
        """A randomised policy as good as the mixture, and the chances from which it was made.

        If the mixture is proven to meet the goals, then so is this policy.
        """
        policies = [point.policy for point in self.points]
        table, goals, transient = self._table("lower"), self.goals.copy(), False
        sizes = chances @ np.abs(table)
        for _ in range(_CORRECTIONS + 1):
            planned = self._mixed(chances)
            if np.count_nonzero(chances) == 1:
                return planned._replace(policy=self.blend(policies, chances)), chances
            if self.problem.watch.stop:
                return None
            point = self._sharpened(self.problem.evaluate(self.blend(policies, chances, transient)))
            slight = checked_accuracy(self.problem.model.dtype) * sizes
            if not (point.finite and (point.upper >= planned.lower - slight).all()):
                if transient or self.problem.criterion.policy_steps is not None:
                    return None
                transient = True
                continue
            short = np.maximum(self.goals - point.lower[1:], 0)
            if self.chances is None or not short.any():
                return point, chances
            goals += np.where(short > 0, 1.5 * short + np.spacing(sizes[1:]), 0)
            if (inside := master.proven(table, goals)) is None:
                return None
            chances = inside
        return None

    def _result(
        self, point: Point | None, chances: np.ndarray | None, status: Status
    ) -> ConstrainedSolution:
        sign, unknown = self.problem.model.sign, np.full(len(self.goals), np.nan)
        lower = -np.inf if point is None or self.chances is None else float(point.lower[0])
        value = self.upper if status is Status.INFEASIBLE else np.nan
        least, most = sorted((sign * lower + 0.0, sign * self.upper + 0.0))
        found = ConstrainedSolution(
            value=sign * value,
            lower=least,
            upper=most,
            policy=None,
            costs=unknown,
            multipliers=self.prices,
            status=status,
            iterations=self.iterations,
            mixture=None,
        )
        if point is None or chances is None:
            return found
        used = np.flatnonzero(chances)
        mixture = Mixture(np.array([self.points[i].policy for i in used], np.int32), chances[used])
        return dataclasses.replace(
            found,
            value=sign * float(np.clip(point.middle[0], lower, self.upper)) + 0.0,
            policy=mixture if point.policy is None else point.policy,
            costs=0 - point.lower[1:],
            mixture=mixture,
        )
