"""A problem in continuous time as the semi-Markov problem of its jumps.

A pair with the total rate q waits an exponential time of mean 1 / q. Under the interest
a = -log b, all that it earns up to and at its jump, and all that follows, is worth q / (q + a) of
its undiscounted mean (Puterman 1994, section 11.5). `Total` and `Reach` do not see the clock.

These durations and discounts are rounded. Their relative error is added to the jump chain's
counts of roundings, so the bounds hold for the rates as they were given.
"""

import dataclasses
from typing import Any, overload

import numpy as np

from jaxmdp.backend import signs
from jaxmdp.backend.arrays import Array, as_array, has_tracer, namespace
from jaxmdp.backend.precision import in_current_precision, precision_scope
from jaxmdp.backend.rounding import FUNCTION_ROUNDINGS, Accuracy, divide, log
from jaxmdp.criteria.average.criterion import Average
from jaxmdp.criteria.base import Criterion
from jaxmdp.criteria.discounted.criterion import Discounted
from jaxmdp.criteria.total.criterion import Total
from jaxmdp.criteria.total.reach import Reach
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Model
from jaxmdp.models.continuous.model import ContinuousTime
from jaxmdp.models.mixed import Randomized, checked_chances
from jaxmdp.models.table.assembly import on_device
from jaxmdp.models.table.model import Table


@overload
def in_jumps(mdp: Model, criterion: Average) -> tuple[Model, Average]: ...
@overload
def in_jumps(mdp: Model, criterion: Criterion) -> tuple[Model, Criterion]: ...
def in_jumps(mdp: Model, criterion: Criterion) -> tuple[Model, Criterion]:
    """The same problem on a model with steps. One that has steps is returned as it is."""
    if not isinstance(mdp, ContinuousTime):
        return mdp, criterion
    if type(criterion) in (Total, Reach):
        if criterion.policy_steps is not None:
            raise ModelError(
                "within counts steps, and a model from from_rates runs in continuous time; leave "
                "it out for the probability of ever arriving"
            )
        return mdp.jumps, criterion
    with precision_scope(mdp, criterion):
        jumps, totals = in_current_precision((mdp.jumps, mdp.totals))
        if type(criterion) is Average:
            return _average(jumps, as_array(totals), criterion)
        if type(criterion) is Discounted:
            return _discounted(jumps, as_array(totals), criterion)
    raise ModelError(
        f"{type(criterion).__name__} is not defined for a model from from_rates, which runs in "
        "continuous time; use Average, Discounted, Total or Reach"
    )


def paces(mdp: Model, criterion: Criterion) -> Array | None:
    """`[S, A]`: one over the expected discounted time of a sojourn. None for a model with steps."""
    if not isinstance(mdp, ContinuousTime):
        return None
    totals = as_array(in_current_precision(mdp.totals))
    if type(criterion) is not Discounted:
        return totals
    return totals + as_array(_interest(criterion.discount), totals.dtype)


def policy_in_jumps(mdp: Model, criterion: Criterion, policy: Any) -> tuple[Model, Any, Any]:
    """`in_jumps`, with the policy that is drawn at each jump.

    In continuous time a randomised policy mixes the rates, so its probabilities are shares of time.
    An action is then drawn in proportion to its probability and its pace.
    """
    stepped, jumping = in_jumps(mdp, criterion)
    if not isinstance(policy, Randomized) or (pace := paces(mdp, criterion)) is None:
        return stepped, jumping, policy
    table = stepped.table.for_solving()
    known = checked_chances(table, policy.probabilities)[1]
    shares = signs.lifted(signs.narrowed(policy.probabilities, table.dtype))
    xp = namespace(shares, pace, known)
    chances = shares * divide(pace, (shares * pace).sum(1, keepdims=True))
    chances = xp.where(known, signs.keep_sign(chances, shares > 0), np.nan)
    expectation, reward, error = map(as_array, table.errors)
    added = 2 * (expectation + 5)
    errors = on_device(Accuracy(expectation + added, reward + added, error))
    return dataclasses.replace(table, errors=errors), jumping, Randomized(chances)


def _average(jumps: Table, totals: Array, criterion: Average) -> tuple[Table, Average]:
    """A relative error in a duration is the same relative error in the reward per unit of time."""
    if criterion.durations is not None:
        raise ModelError("a model from from_rates has its own durations; use Average() without any")
    expectation, reward, error = map(as_array, jumps.errors)
    errors = on_device(Accuracy(expectation, reward + expectation + 3, error))
    return dataclasses.replace(jumps, errors=errors), Average(divide(1, totals))


def _discounted(jumps: Table, totals: Array, criterion: Discounted) -> tuple[Table, Discounted]:
    if criterion.temperature is not None:
        raise ModelError("a temperature is not defined for a model from from_rates; leave it out")
    interest = as_array(_interest(criterion.discount), jumps.dtype)
    discounts = divide(totals, totals + interest)
    rewards, factors = as_array(jumps.slot_rewards), jumps.to_pair_data(discounts)
    xp = namespace(rewards, factors)
    finite = xp.isfinite(rewards)
    amounts = xp.where(finite, rewards, 0)
    rewards = xp.where(
        finite, signs.keep_sign(amounts * factors, amounts > 0, amounts < 0), rewards
    )
    expectation, reward, error = map(as_array, jumps.errors)
    added = expectation + FUNCTION_ROUNDINGS + 6
    fields = {
        "slot_rewards": rewards,
        "errors": Accuracy(expectation + added, reward + added, error),
    }
    # Only a model that is not stochastic has the error of an expectation in its rates.
    jumps = dataclasses.replace(jumps, **on_device(fields), entry_rewards=None, stochastic=False)
    return jumps, Discounted(discounts, weights=criterion.weights, per="pair")


def _interest(discount: Array) -> Array:
    """Minus the logarithm of the discount, which is taken before anything is narrowed."""
    if callable(discount) or np.shape(discount):
        raise ModelError("a model from from_rates takes one discount, for each unit of time")
    discount = validation.numbers(discount, "the discount")
    inside = (discount > 0) & (discount < 1)
    if has_tracer(discount):
        xp = namespace(discount)
        return xp.where(inside, -log(discount), np.nan)
    if not inside:
        raise ModelError(
            f"the discount is {discount}; for each unit of time give one between 0 and 1, such as "
            "exp(-interest), or use Average() or Total()"
        )
    return -np.log(as_array(discount, np.float64))
