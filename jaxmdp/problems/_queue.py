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
    """Choose among `rates` probabilities of a service, from 0.05 to 0.6, for each queue length.

    A step costs `waiting_cost` times the root of the length, and `service_cost` times the square
    of the rate. `options` go to `from_function`.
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
