"""Control of a queue's service rate: a long chain that mixes slowly."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmdp.models.generated.dynamics import from_function
from jaxmdp.models.generated.grid import Grid
from jaxmdp.models.generated.model import Generated


def _moment(state: Any, action: Any, event: Any, params: Any) -> tuple[Any, Any, Any]:
    length = jnp.clip(state.length + event.change, 0, params["longest"])
    law = jnp.array([action.service, 1 - action.service - params["arrival"], params["arrival"]])
    waiting = params["waiting_cost"] * jnp.sqrt(state.length)
    cost = waiting + params["service_cost"] * action.service**2
    return {"length": length}, law[event.change + 1], -cost


def queue(
    *,
    lengths: int = 20_000,
    rates: int = 12,
    arrival: float = 0.3,
    waiting_cost: float = 0.1,
    service_cost: float = 4.0,
    **options: Any,
) -> Generated:
    """Choose the probability of a service for each length of a queue. Rewards are negated costs.

    In each step a customer arrives, one leaves, or nothing happens.

    Args:
        lengths: the number of states. An arrival at the longest queue is lost.
        rates: the number of actions, which are even probabilities from 0.05 to 0.6.
        arrival: the probability of an arrival, at most 0.4.
        waiting_cost: a step costs this times the square root of the length.
        service_cost: a step also costs this times the square of the probability of a service.
        **options: keywords for `from_function`.

    Returns:
        A generated model with the state axis `length` and the action axis `service`.

    Raises:
        ModelError: if `arrival` is out of range.

    Examples:
        >>> jm.problems.queue(lengths=50, rates=4).pair_shape
        (50, 4)
    """
    params = {
        "longest": lengths - 1,
        "arrival": arrival,
        "waiting_cost": waiting_cost,
        "service_cost": service_cost,
    }
    states, actions = Grid(length=lengths), Grid(service=np.linspace(0.05, 0.6, rates))
    events = Grid(change=range(-1, 2))
    return from_function(states, actions, events, _moment, params=params, **options)
