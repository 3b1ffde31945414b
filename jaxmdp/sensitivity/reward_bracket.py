"""Bounds on a gain that differs between states, when only rewards are still uncertain.

The gain is monotone in the rewards and in the action sets. So the limit's lies between those of
the worst and the best problem that a term allows. With inexact probabilities there is no such
bound, since an arbitrarily small one can join two recurrent classes.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxmdp.backend.arrays import Array
from jaxmdp.backend.rounding import allowance, down
from jaxmdp.criteria.average.criterion import Average
from jaxmdp.driver.budget import Options
from jaxmdp.models.base import Model
from jaxmdp.sensitivity.terms import Doubts
from jaxmdp.solve import solve_quietly


class Bracket(NamedTuple):
    """Maximised bounds on the gain and on a policy's, and the width that rounding leaves."""

    lower: Array
    upper: Array
    policy_lower: Array
    policy: Array
    floor: float


def bracket_gain(
    model: Model, criterion: Average, doubts: Doubts, options: Options
) -> Bracket | None:
    """The bracket, or None if more than the rewards is uncertain or the time is up."""
    if (model := model.table) is None:
        return None
    rewards, accuracy = np.asarray(model.slot_rewards), jax.tree.map(np.asarray, model.accuracy)
    possible = (rewards > -np.inf) & doubts.active & (doubts.current | doubts.undecided)
    inexact = (doubts.transition > 0) | (doubts.duration > 0) | (doubts.reward == np.inf)
    if (possible & inexact).any():
        return None
    rewards, stated = np.where(possible, rewards, 0), np.where(possible, doubts.reward, 0)
    error = stated + accuracy.reward_error
    error += allowance(accuracy.reward + 4, model.dtype) * (np.abs(rewards) + error)
    worst = np.where(possible & ~doubts.undecided, rewards - error, -np.inf)
    best = np.where(possible, rewards + error, -np.inf)
    tables = [dataclasses.replace(model, slot_rewards=r, sense="max") for r in (worst, best)]
    if not tables[0].valid():
        return None
    tol, rtol = options.tolerances(np.float64)
    tighter = dataclasses.replace(options, tol=tol / 8, rtol=rtol / 8, initial=None, progress=False)
    low, high = (solve_quietly(table, criterion, tighter) for table in tables)
    if options.expired:
        return None
    floor = sum(float(each.policy_loss) for each in (low, high) if not each.converged)
    floor += 2 * float(model.pick(error - stated, model.to_choice(low.policy)).max())
    return Bracket(low.lower, high.upper, down(low.lower - low.policy_loss), low.policy, floor)
