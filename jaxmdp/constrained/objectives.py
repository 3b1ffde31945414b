"""Several objectives from one start: bounds for a policy, and for the best weighted sum.

Everything here is maximised, so a cost is negated.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmdp.analysis.starts import start_distribution
from jaxmdp.backend.arrays import is_traced
from jaxmdp.backend.rounding import allowance, distance, underflow, up
from jaxmdp.constrained.paths import sure_total
from jaxmdp.constrained.payoffs import Payoff, weighted
from jaxmdp.criteria.average.criterion import Average
from jaxmdp.criteria.base import Criterion
from jaxmdp.criteria.discounted.criterion import Discounted
from jaxmdp.criteria.horizon.criterion import FiniteHorizon
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.criteria.total.criterion import Total
from jaxmdp.driver.fingerprint import Fingerprint
from jaxmdp.driver.watch import Watch
from jaxmdp.errors import ModelError
from jaxmdp.models.base import Model
from jaxmdp.models.mixed import Randomized
from jaxmdp.models.policies import admissible_slots
from jaxmdp.models.table.model import Table
from jaxmdp.solve import check_problem, solve_quietly

_TILT = 1e-6
"""The weight that an objective gets if a policy which ignores it lets it be infinite."""
_FLOOR_WIDTHS = 64
"""A gap is at the floor of the precision if it is within this many widths of a solve's bounds."""


class Point(NamedTuple):
    """A policy, with bounds `[k]` on what it earns in each objective."""

    policy: Any
    lower: np.ndarray
    upper: np.ndarray

    @property
    def middle(self) -> np.ndarray:
        """An estimate of what it earns."""
        with np.errstate(invalid="ignore"):
            return self.lower / 2 + self.upper / 2

    @property
    def width(self) -> np.ndarray:
        """How far apart its bounds are."""
        return np.asarray(distance(self.upper, self.lower))

    @property
    def finite(self) -> bool:
        """Whether all its bounds are."""
        return bool(np.isfinite([self.lower, self.upper]).all())


class Best(NamedTuple):
    """What solving for a weighted sum gave.

    Attributes:
        upper: a bound on the best weighted sum.
        rounding: the width that a finished solve left, and otherwise 0.
        point: a policy that comes near the bound, if one was found.
    """

    upper: float = np.inf
    rounding: float = 0.0
    point: Point | None = None


def floor_or_stall(gap: float, rounding: float) -> Status:
    """Why a search can narrow its gap no further. Only rounding may excuse a default tolerance."""
    return Status.PRECISION if gap <= _FLOOR_WIDTHS * rounding else Status.STALLED


def checked_model(mdp: Model, criterion: Criterion, tool: str, *numbers: Any) -> Model:
    """The model for solving, if a policy's value is linear in its rewards and its occupancy."""
    check_problem(mdp, criterion)
    if is_traced(mdp, criterion, numbers):
        raise ModelError(f"{tool} needs a concrete call; use it outside jit, vmap and grad")
    if type(criterion) not in (Discounted, Total, FiniteHorizon, Average):
        raise ModelError(
            f"{tool} does not take {type(criterion).__name__}; use Discounted, Total, "
            "FiniteHorizon or Average. A probability of arriving is the Total of the chances of "
            "entering the target"
        )
    if getattr(criterion, "temperature", None) is not None:
        raise ModelError(f"{tool} takes no temperature; leave it out")
    if set(getattr(criterion, "by_step", None) or ()) - {"discount"}:
        raise ModelError(f"{tool} needs one model for all steps; by_step may hold only a discount")
    mdp.require_linear(tool)
    model = mdp.for_solving()
    if model.partition is not None or not model.holds_pairs:
        raise ModelError(
            f"{tool} stores numbers for all pairs, and this model is sharded or has too many; "
            "give it one device and more memory"
        )
    return model


class Objectives:
    """The payoffs of one problem, and the deterministic policies that have been found for it.

    `shares` says how much of a terminal value each objective counts: 1 or 0.
    """

    def __init__(
        self,
        model: Model,
        criterion: Criterion,
        payoffs: Sequence[Payoff],
        shares: np.ndarray,
        start: Any,
        watch: Watch,
    ) -> None:
        self.model, self.criterion, self.payoffs, self.watch = model, criterion, payoffs, watch
        self.start, self._shares = np.asarray(start_distribution(model, start)[0]), shares
        self._allowed = np.asarray(admissible_slots(model))
        self._points: dict[bytes, Point] = {}
        self._vectors: dict[Any, np.ndarray] = {}

    def resume(self, tool: str, settings: Any = None) -> list[Point]:
        """The policies in the checkpoint, evaluated anew."""

        def describe(fingerprint: Fingerprint) -> None:
            fingerprint.add_problem(self.model, self.criterion)
            fingerprint.add("objectives", {str(i): x.data for i, x in enumerate(self.payoffs)})
            fingerprint.add("start", self.start)
            fingerprint.add("limits", settings)

        saved = self.watch.resume(tool, describe)
        policies = () if saved is None else saved["policies"]
        points = [self._point(policy) for policy in policies if not self.watch.stop]
        return [point for point in points if point.finite]

    def note(self, text: str, excess: float) -> None:
        """Show the progress, and offer the policies to the checkpoint."""
        policies = [point.policy for point in self._points.values()]
        state = None if self.watch.stop else {"policies": policies}
        self.watch.note(text, excess=excess if excess < np.inf else None, state=state)

    def best(self, weights: np.ndarray, tol: float = 0) -> Best:
        """Solve for a weighted sum. The point is finite, if there is one."""
        found = self._best(weights, tol)
        if (point := found.point) is not None and not point.finite:
            tilted = np.where(np.isfinite(point.middle), 0, _TILT * weights.max()) + weights
            point = self._best(tilted, 0).point
        return found._replace(point=point if point is not None and point.finite else None)

    def _best(self, weights: np.ndarray, tol: float) -> Best:
        payoff = weighted(self.payoffs, weights, self.model.dtype)
        criterion = self._ending_with(weights * self._shares)
        if self.watch.stop or criterion is None or not np.isfinite(payoff.data).all():
            return Best()
        model = payoff.paid_by(self.model, self._allowed)
        solution = self._solve(model, criterion, tol, (weights > 0).tobytes())
        lower, upper = self._at_start(solution)
        if lower == np.inf or upper == -np.inf:
            raise ModelError(_UNBOUNDED if lower == np.inf else _HOPELESS)
        if self.watch.stop or solution.status == Status.INVALID:
            return Best(upper)
        finished = solution.status in (Status.CONVERGED, Status.PRECISION)
        rounding = upper - lower if finished and upper - lower < np.inf else 0.0
        return Best(upper, rounding, self._point(np.asarray(solution.policy)))

    def _point(self, policy: np.ndarray) -> Point:
        policy = policy.astype(np.min_scalar_type(-1 - int(policy.max(initial=0))))
        if (key := policy.tobytes()) not in self._points:
            self._points[key] = self.evaluate(policy)
        return self._points[key]

    def evaluate(self, policy: Any) -> Point:
        """Bounds for any policy, at the floor of the precision."""
        bounds = np.tile([-np.inf, np.inf], (len(self.payoffs), 1))
        for i, (payoff, share) in enumerate(zip(self.payoffs, self._shares, strict=True)):
            criterion = self.criterion if share else self._ending_with(np.zeros(1))
            if criterion is not None and not self.watch.stop:
                model = payoff.paid_by(self.model, self._allowed)
                model, criterion, _ = criterion.following(model, policy)
                model = _multiplied_out(model) if isinstance(policy, Randomized) else model
                bounds[i] = self._at_start(self._solve(model, criterion, 0, i))
        return Point(policy, *bounds.T)

    def sharpened(self, point: Point, goals: np.ndarray) -> Point:
        """The point, with what every single path earns where rounding leaves a goal in doubt."""
        doubtful = (point.lower < goals) & (goals <= point.upper)
        lower = point.lower.copy()
        for i in np.flatnonzero(doubtful).tolist():
            if not self.payoffs[i].error and self._pairs is not None:
                problem = (self.model, self.criterion, self._pairs, self.start > 0)
                lower[i] = max(lower[i], sure_total(*problem, point.policy, self.payoffs[i]))
        return point._replace(lower=lower)

    @functools.cached_property
    def _pairs(self) -> Any:
        return self.model.pairs()

    def _solve(self, model: Model, criterion: Criterion, tol: float, kind: Any) -> Solution:
        """Solve from the last vector of the same `kind`."""
        changes: dict[str, Any] = {"tol": tol, "rtol": None, "max_iterations": None}
        options = dataclasses.replace(self.watch.inner, initial=self._vectors.get(kind), **changes)
        solution = solve_quietly(model, criterion, options)
        vector = solution.value if solution.bias is None else solution.bias
        self._vectors[kind] = np.where(np.isfinite(vector), vector, 0)
        return solution

    def _ending_with(self, weights: np.ndarray) -> Criterion | None:
        """The criterion with its terminal value times the sum of the weights, rounded up.

        A barred ending stays barred. None if the product overflows.
        """
        if getattr(self.criterion, "terminal", None) is None:
            return self.criterion
        assert isinstance(self.criterion, FiniteHorizon)
        last = np.asarray(self.criterion.last_value(self.model))
        barred, rounded = last == -np.inf, 2 * (self.model.dtype != np.float64)
        terms = [Payoff(np.where(barred, 0, last), rounded)] * len(weights)
        last = np.where(barred, last, weighted(terms, weights, self.model.dtype).data)
        if not (last < np.inf).all():
            return None
        return dataclasses.replace(self.criterion, terminal=self.model.sign * last)

    def _at_start(self, solution: Solution) -> tuple[float, float]:
        """Maximised bounds on the mean over the start."""
        lower, upper = (np.asarray(x, np.float64) for x in (solution.lower, solution.upper))
        lower, upper = (lower, upper) if self.model.sign > 0 else (-upper, -lower)
        return 0 - _mean_above(self.start, -lower), _mean_above(self.start, upper)


def _multiplied_out(model: Model) -> Model:
    """A mixture of stored rows as a table of its own, whose products skip the unused pairs."""
    if model.chooses or not model.stores_transitions or (pairs := model.pairs()) is None:
        return model
    table = Table.from_lists(pairs, model.accuracy, model.stochastic)
    return dataclasses.replace(table, sense=model.sense, description=model.description)


def _mean_above(chances: np.ndarray, values: np.ndarray) -> float:
    """An upper bound on the mean under `chances`, each divided by their sum."""
    chances, values = chances[chances > 0], values[chances > 0]
    most = float(values.max())
    if not most < np.inf:
        return np.inf
    if (values == -np.inf).any():
        return -np.inf
    terms = chances / (2 * math.fsum(chances)) * values
    lost = len(terms) * underflow(np.float64) * (1 + np.abs(values).max())
    half = math.fsum(terms) + allowance(6, np.float64) * math.fsum(np.abs(terms)) + lost
    return min(2 * float(up(np.asarray(half))), most)


_UNBOUNDED = (
    "from the start, a policy can gain without limit in a weighted sum of the objectives, so its "
    "total is infinite; give a target that breaks the loop, or use Discounted or Average"
)
_HOPELESS = (
    "from the start, every policy has an infinitely bad value in some objective; start from a "
    "state whose values are finite, or use Discounted or Average"
)
