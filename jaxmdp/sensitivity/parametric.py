"""The values of a parameter at which the optimal policy changes, if rewards are affine in it.

A policy's value is then a line in the parameter, in every state, and the optimum is their upper
envelope. So a policy that is optimal at both ends of an interval is optimal within it. Otherwise
the problem is solved where the lines of the two ends' policies cross, which either confirms a
breakpoint or finds a better policy (Eisner and Severance 1976).
"""

import contextlib
import dataclasses
import numbers
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmdp.backend.arrays import is_traced
from jaxmdp.backend.precision import precision_scope
from jaxmdp.criteria.base import Criterion
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.driver.status import LEADING_DIGITS
from jaxmdp.driver.watch import Watch
from jaxmdp.errors import ModelError, warn_unconverged
from jaxmdp.models.base import Model
from jaxmdp.sensitivity.affine import Affine
from jaxmdp.solve import checked_options, solve_quietly, warn_unless_converged

_FINISHED = (Status.CONVERGED, Status.PRECISION)


@dataclasses.dataclass(frozen=True, eq=False)
class Ranging:
    """The optimal policies over an interval of one parameter.

    Attributes:
        breakpoints: `[n]`, rising, strictly between `low` and `high`.
        policies: `[n + 1, S]`, or `[n + 1, steps, S]` under `FiniteHorizon`. Row i is optimal
            from breakpoint i - 1, or `low`, to breakpoint i, or `high`. Over a horizon that
            speaks of the first step, so a later choice in a state that it never reaches may be any.
        low: the start of the interval.
        high: its end, or as far as a search came that was cut short.
    """

    breakpoints: np.ndarray
    policies: np.ndarray
    low: float
    high: float


def ranging(
    problem: Callable[[float], tuple[Model, Criterion]],
    low: float,
    high: float,
    *,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Ranging:
    """Find every change of the optimal policy as one parameter of the rewards moves.

    Problems are solved to the floor of their precision. Policies whose values cannot be told apart
    within those bounds count as tied, and a tie is no breakpoint.

    Args:
        problem: a function from one number to `(mdp, criterion)`. Only the rewards and a terminal
            value may depend on the number, and they must be affine in it.
        low: the least value of the parameter.
        high: the greatest.
        progress: as for `solve`.
        time_limit: seconds. At the limit, or at Ctrl-C, it warns, and the result's `high` is as
            far as the search has come from `low`. There may be no policy yet.

    Returns:
        A `Ranging`, with the breakpoints and the policy between each two.

    Raises:
        ModelError: if the interval is empty or infinite, the call is traced, or the problem is
            seen to depend on the parameter in any other way.

    Examples:
        >>> def problem(price):
        ...     return jm.from_dense(np.ones((1, 2, 1)), [[1.0, price]]), jm.Discounted(0.9)
        >>> path = jm.sensitivity.ranging(problem, 0, 3)
        >>> path.breakpoints.round(2).tolist(), path.policies.tolist()
        ([1.0], [[0], [1]])
    """
    if is_traced(low, high):
        raise ModelError("ranging needs a concrete call; use it outside jit, vmap and grad")
    ends = [np.asarray(end)[()] for end in (low, high)]
    if not all(isinstance(end, numbers.Real) for end in ends) or not -np.inf < low < high < np.inf:
        raise ModelError(f"low is {low!r} and high is {high!r}; give finite numbers, low the less")
    options = checked_options(tol=0, progress=progress, time_limit=time_limit)
    with precision_scope(), Watch(options) as watch:
        search = _Search(Affine(problem, float(low), float(high)), watch)
        pieces = search.pieces()
    if search.vague is not None:
        warn_unless_converged(search.vague, "a breakpoint may be misplaced or missing")
    if search.reached < high and (stop := watch.stop):
        warn_unconverged(f"the interval up to {search.reached:g}", stop.message)
    breakpoints = np.array([start for start, _ in pieces[1:]], np.float64)
    policies = np.array([line.policy for _, line in pieces], np.int32).reshape(-1, *search.shape)
    return Ranging(breakpoints, policies, float(low), search.reached)


class _CutShortError(Exception):
    """The budget ended within a solve, from which nothing may then be concluded."""


class _Line(NamedTuple):
    """A policy, with its maximised values `[2, S]` at the two ends and bounds on their errors."""

    policy: np.ndarray
    values: np.ndarray
    errors: np.ndarray


class _Search:
    """The search for the envelope. `vague` is a solution that fell short, if there was one."""

    def __init__(self, problem: Affine, watch: Watch) -> None:
        self._problem, self._watch, self.reached = problem, watch, problem.low
        self.shape: tuple[int, ...] = ()
        self._lines: dict[bytes, _Line] = {}
        self._infinite: np.ndarray | None = None
        self.vague: Solution | None = None

    def _solved(self, model: Model, criterion: Criterion, at: float) -> Solution:
        solution = solve_quietly(model, criterion, self._watch.inner)
        self.shape = np.shape(solution.policy)
        if self._watch.stop:
            raise _CutShortError
        if solution.status == Status.INVALID:
            raise ModelError(f"at {at:g}: {Status.INVALID.message}")
        infinite = np.where(np.isinf(solution.value), solution.value, 0)
        self._infinite = infinite if self._infinite is None else self._infinite
        if (changed := infinite != self._infinite).any():
            raise ModelError(
                f"state {np.argmax(changed)}: a policy's value is infinite for some values of the "
                "parameter and not for others, so it is no line; narrow the interval, or use sweep"
            )
        finite = infinite == 0
        width = (solution.upper[finite] - solution.lower[finite]).max(initial=0)
        size = np.abs(solution.value[finite]).max(initial=0)
        widest = max(LEADING_DIGITS * size, 1e-6) if solution.status in _FINISHED else 1e-6 * size
        if not width <= widest:
            self.vague = solution
        return solution

    def _optimal(self, at: float) -> _Line:
        policy = np.asarray(self._solved(*self._problem.at(at), at).policy)
        if policy.tobytes() not in self._lines:
            self._lines[policy.tobytes()] = self._line(policy)
        return self._lines[policy.tobytes()]

    def _line(self, policy: np.ndarray) -> _Line:
        values, errors = [], []
        for at, (model, criterion) in self._problem.ends.items():
            own = self._solved(*criterion.following(model.for_solving(), policy)[:2], at)
            finite = np.isfinite(own.value)
            value, lower, upper = (
                np.where(finite, x, 0).astype(np.float64) for x in (own.value, own.lower, own.upper)
            )
            values.append(model.sign * value)
            rounding = 4 * np.finfo(float).eps * np.abs(value)
            errors.append(np.maximum(upper - value, value - lower) + rounding)
        return _Line(policy, np.array(values), np.array(errors))

    def _lead(self, first: _Line, second: _Line, at: float) -> tuple[np.ndarray, np.ndarray]:
        """By how much the first policy is better in each state, and the error of that."""
        weights = self._problem.weights(at)
        with np.errstate(invalid="ignore"):
            lead = weights @ (first.values - second.values)
            return lead, weights @ (first.errors + second.errors)

    def _beats(self, first: _Line, second: _Line, at: float) -> bool:
        lead, error = self._lead(first, second, at)
        return bool((lead > error).any())

    def _crossing(self, left: _Line, right: _Line, start: float, end: float) -> float:
        """Where the lines cross, in the state that locates it best. Each wins at its own end."""
        (before, doubt), (after, later) = (self._lead(left, right, at) for at in (start, end))
        with np.errstate(invalid="ignore", over="ignore"):
            clarity = (before - after) / (doubt + later + np.finfo(float).tiny)
        clarity = np.where((before > doubt) & (-after > later), clarity, 0)
        if not clarity.any():
            return (start + end) / 2
        state, problem = np.argmax(clarity), self._problem
        first, last = (left.values - right.values)[:, state]
        crossing = problem.low + (problem.high - problem.low) * (first / (first - last))
        return float(np.clip(crossing, start, end))

    def pieces(self) -> list[tuple[float, _Line]]:
        """Each optimal policy, with the value of the parameter from which it is so."""
        found: list[tuple[float, float, _Line]] = []
        with contextlib.suppress(_CutShortError):
            self._cover(found)
        found = [piece for piece in found if piece[0] < piece[1]]
        self.reached = found[-1][1] if found else self.reached
        return self._merged(found) if found else []

    def _cover(self, found: list[tuple[float, float, _Line]]) -> None:
        """Add intervals and their optimal policies, from the low end upwards."""
        low, high = self._problem.low, self._problem.high
        waiting = [(low, self._optimal(low), high, self._optimal(high))]
        while waiting:
            start, left, end, right = waiting.pop()
            self._watch.note(f"up to {start:g}", done=(start - low) / (high - low))
            if not self._beats(right, left, end):
                found.append((start, end, left))
            elif not self._beats(left, right, start):
                found.append((start, end, right))
            else:
                at = self._crossing(left, right, start, end)
                best = self._optimal(at)
                if start < at < end and any(self._beats(best, x, at) for x in (left, right)):
                    waiting += [(at, best, end, right), (start, left, at, best)]
                else:
                    found += [(start, at, left), (at, end, right)]

    def _merged(self, found: list[tuple[float, float, _Line]]) -> list[tuple[float, _Line]]:
        """Join the neighbours for which one policy is as good as the other."""
        pieces = [(found[0][0], found[0][2])]
        for start, end, line in found[1:]:
            if self._beats(line, pieces[-1][1], end):
                pieces.append((start, line))
        return pieces
