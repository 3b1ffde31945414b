"""Controlling the service rate of a queue that has no limit."""

from collections.abc import Sequence

import numpy as np

from jaxmdp.errors import ModelError
from jaxmdp.infinite.truncation import CountableModel


def countable_queue(
    *,
    arrival: float = 0.35,
    services: Sequence[float] = (0.2, 0.4, 0.6),
    service_costs: Sequence[float] = (0.0, 10.0, 40.0),
    holding_cost: float = 1.0,
    power: int = 2,
    discount: float = 0.95,
) -> CountableModel:
    """A queue with no limit. In each step a customer arrives, one leaves, or nothing happens.

    The weights of its norm are `(i + c) ** n`, with c = n / (2 - 2 discount) rounded up and
    n = max(power, 2), or a larger c where that is needed.

    Args:
        arrival: the probability of an arrival.
        services: `[A]`, the probability of a service under each action.
        service_costs: `[A]`, what each action costs for a step.
        holding_cost: with i customers a step also costs `holding_cost * i ** power`.
        power: a whole number from 1 upwards.
        discount: the discount for each step.

    Returns:
        A `CountableModel` of costs, for `infinite.solve_countable`.

    Raises:
        ModelError: if the lists differ in length, or a number is out of range.

    Examples:
        >>> jm.infinite.solve_countable(jm.problems.countable_queue(), [0, 20]).policy.tolist()
        [0, 2]
    """
    speeds, prices = np.asarray(services, float), np.asarray(service_costs, float)
    if speeds.ndim != 1 or speeds.shape != prices.shape or not speeds.size:
        raise ModelError("services and service_costs must be lists of one length")
    if not (arrival >= 0 and speeds.min() >= 0 and arrival + speeds.max() <= 1):
        raise ModelError("arrival and services must be probabilities whose sum is at most 1")
    if not (0 <= discount < 1 and power >= 1 and power % 1 == 0 and holding_cost >= 0):
        raise ModelError("need 0 <= discount < 1, a whole power >= 1, and holding_cost >= 0")
    degree = max(power, 2)
    offset = np.ceil(degree / (2 - 2 * discount) - 1e-9)
    # The weights grow fastest in the empty queue, where nobody leaves.
    fastest = (3 + discount) / 4
    while (rate := discount * (1 - arrival + arrival * (1 + 1 / offset) ** degree)) > fastest:
        offset *= 2
    # i^power / (i + c)^n tends to 1 if power is n, and else peaks at i = c.
    holding = holding_cost * (1 if power == degree else offset ** (power - degree) / 4)
    fixed = prices.min() / offset**degree

    def dynamics(states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        successors = np.maximum(states[:, None, None] + np.array([1, -1, 0]), 0)
        chances = np.stack([np.full_like(speeds, arrival), speeds, 1 - (arrival + speeds)], -1)
        return successors, chances, holding_cost * states[:, None].astype(float) ** power + prices

    return CountableModel(
        dynamics=dynamics,
        discount=discount,
        weights=lambda states: (states + offset) ** degree,
        rate=float(rate),
        reward_bounds=(min(fixed, 0.0), holding + max(fixed, 0.0)),
        sense="min",
    )
