"""Lost-sales inventory with a set-up cost. All orders that reach one level share its demand."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxmdp.models.generated.dynamics import Chance, Decision, from_afterstates
from jaxmdp.models.generated.grid import Grid
from jaxmdp.models.generated.model import Generated


def _fits(state: Any, action: Any, params: Any) -> Any:
    return state.stock + action.order <= params["capacity"]


def _order(state: Any, action: Any, params: Any) -> tuple[Any, Any]:
    cost = params["unit_cost"] * action.order + params["setup_cost"] * (action.order > 0)
    return {"stock": state.stock + action.order}, -cost


def _sell(shelf: Any, event: Any, params: Any) -> tuple[Any, Any, Any]:
    sold = jnp.minimum(shelf.stock, event.demand)
    left = shelf.stock - sold
    profit = params["price"] * sold - params["holding_cost"] * left
    return {"stock": left}, params["demand"][event.demand], profit


def inventory(
    *,
    capacity: int = 1999,
    max_order: int = 199,
    max_demand: int = 29,
    mean_demand: float = 10.0,
    price: float = 4.0,
    unit_cost: float = 2.0,
    setup_cost: float = 40.0,
    holding_cost: float = 0.02,
    **options: Any,
) -> Generated:
    """Order, receive at once, then sell to a Poisson demand. Demand that is not met is lost.

    Args:
        capacity: the most stock, counted after the order.
        max_order: the largest order.
        max_demand: where the Poisson law is cut off. What is left is normalised.
        mean_demand: the mean of the law before it is cut off.
        price: the revenue for each unit sold.
        unit_cost: the cost of each unit ordered.
        setup_cost: the cost of placing an order.
        holding_cost: the cost of each unit left after the sales.
        **options: keywords for `from_afterstates`.

    Returns:
        A generated model with the state axis `stock` and the action axis `order`.

    Raises:
        ModelError: if a size is no whole number from 0 upwards, or `mean_demand` is negative.

    Examples:
        >>> jm.problems.inventory(capacity=20, max_order=10).pair_shape
        (21, 11)
    """
    demand = np.arange(max_demand + 1)
    law = special.softmax(special.xlogy(demand, mean_demand) - special.gammaln(demand + 1))
    params = {
        "capacity": capacity,
        "demand": law,
        "price": price,
        "unit_cost": unit_cost,
        "setup_cost": setup_cost,
        "holding_cost": holding_cost,
    }
    states, actions = Grid(stock=capacity + 1), Grid(order=max_order + 1)
    steps = (Decision(_order), Chance(_sell, Grid(demand=max_demand + 1)))
    return from_afterstates(states, actions, steps, params=params, admissible=_fits, **options)
