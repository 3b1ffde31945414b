"""The one rule by which bounds count as converged."""

from typing import Any, NamedTuple

import numpy as np

from jaxmdp.backend.arrays import Array, Scalar, namespace
from jaxmdp.backend.rounding import distance, underflow
from jaxmdp.backend.tangents import frozen
from jaxmdp.criteria.base import Evidence, proven_size
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.driver.budget import Budget

LEADING_DIGITS = 0.01
"""Bounds share their leading digits if they are within this share of the values' size."""


class Goal(NamedTuple):
    """A budget's tolerances and limit as arrays, so that new values compile nothing."""

    tol: Array
    rtol: Array
    max_iterations: Array
    no_tolerance: Array
    only_relative: Array

    @classmethod
    def of(cls, budget: Budget, dtype: Any) -> "Goal":
        """The goal that a budget states."""
        tol, rtol = budget.tolerances(dtype)
        return cls(
            tol=tol,
            rtol=rtol,
            max_iterations=budget.iteration_limit,
            no_tolerance=np.asarray(not budget.states_tolerance),
            only_relative=np.asarray(budget.tol is None and budget.rtol is not None),
        )

    def asked(self, size: Array) -> Array:
        """The width that is allowed where the value is at least so large."""
        return self.tol + self.rtol * size

    def lenient(self, size: Array) -> Array:
        """Where the floor of the precision may stand in. No bounds around zero can meet `rtol`."""
        return self.no_tolerance | (self.only_relative & (size == 0))


def share_digits(found: Evidence, share: Scalar = LEADING_DIGITS, least: Scalar = 0) -> Array:
    """The states whose bounds are within `share` of the largest value, or of `least`.

    One huge value must not excuse the rest. So the states whose bounds share no digit at all
    fail if those bounds are further apart than any of their rewards is large.
    """
    xp, size = namespace(found, share, least), proven_size(found.lower, found.upper)
    scale = xp.maximum(xp.where(size < np.inf, size, 0).max(), least)
    widest = share * scale + underflow(size.dtype) ** 0.75
    blank = found.width > size
    paid = xp.where(blank, xp.abs(found.rewards), 0).max()
    swamped = blank & (paid > 0) & (found.width > paid)
    return (found.width <= widest) & ~swamped


def meets(goal: Goal, found: Evidence, at_floor: Array | bool) -> Array:
    """The states that are finished. `at_floor` marks those whose width is all rounding."""
    xp, size = namespace(goal, found), proven_size(found.lower, found.upper)
    share = xp.where(goal.only_relative, xp.minimum(goal.rtol, LEADING_DIGITS), LEADING_DIGITS)
    with np.errstate(invalid="ignore", over="ignore"):
        met = (found.width <= goal.asked(size)) | (found.width == 0)
        excused = goal.lenient(size) & at_floor
        if xp is np and not excused.any():
            return met
        return met | (excused & share_digits(found, share.astype(size.dtype)))


def decide(goal: Goal, found: Evidence, ended: Scalar, at_floor: Array | None = None) -> Array:
    """The status of a result. `ended` says why the work stopped, or is `RUNNING`.

    Work that ended as converged or at the floor has done all it can, and only the bounds say
    which of the two it is. Invalid numbers stay invalid.
    """
    xp, code = namespace(goal, found, ended, at_floor), np.int32
    finished = (ended == code(Status.CONVERGED)) | (ended == code(Status.PRECISION))
    met = meets(goal, found, finished if at_floor is None else at_floor).all()
    status = xp.where(finished, code(Status.PRECISION), ended)
    return xp.where(met & (ended != code(Status.INVALID)), code(Status.CONVERGED), status)


def is_near(solution: Solution, rewards: Array) -> Array:
    """Whether a solve came close enough to the optimum for its policy's derivative to be right.

    At the floor of the precision that takes bounds which share their leading digits, or which are
    narrow beside every one of the policy's `rewards`, or else that no other action is left.
    """
    lower, upper, loss, rewards = frozen(
        (solution.lower, solution.upper, solution.policy_loss, rewards)
    )
    xp, sizes = namespace(solution, rewards), abs(rewards)
    least = xp.where(sizes > 0, sizes, np.inf).min()
    least = xp.where(least < np.inf, least, 0)
    width = distance(upper, lower)
    near = share_digits(Evidence(lower, upper, width, rewards), least=least).all()
    near &= share_digits(Evidence(lower, upper, loss + 0 * sizes, 0 * sizes), least=least).all()
    if solution._active is not None:
        near |= (solution._active.sum() == len(sizes)) & (loss < np.inf)
    return solution.converged | ((solution.status == int(Status.PRECISION)) & near)
